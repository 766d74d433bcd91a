"""Holding a model to the contract: what is scored is what runs live, it knows no future, and it follows its device."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from solarnets.batch import Batch
from solarnets.deploy.export import export_program, export_torchscript
from solarnets.deploy.exported import Exported
from solarnets.errors import ContractError, InputError
from solarnets.models._loaders import LoaderSource, joined_batches, rows_of
from solarnets.models.base import Forecaster, Model

ROWS = 16  # consecutive ones that are checked: enough for a state to matter, and few enough to step through
_ROUNDING = 0.005  # of the largest answer
_MOST_DIFFERING = 0.1  # of the rows. Rounding can move a single one across a threshold, such as between two clusters.


@contextmanager
def _testing(model: Model, batches: list[Batch]) -> Iterator[None]:
    """Start a test on these batches, as a trainer would. The model is left as it was."""
    source = model._source
    tested = model.tested
    was_training = model.training
    model._source = LoaderSource({"test": batches}, model.layout, model.device)
    model.eval()
    try:
        model.before_test(model.source)
        model.on_test_start()
        yield
    finally:
        model.on_test_end()
        model._source = source
        model.tested = tested
        model.train(was_training)


def _scored(model: Model, *batches: Batch) -> Tensor:
    """What a test on these batches scores, ``(row, number)``."""
    with _testing(model, list(batches)):
        return torch.cat([model._scored_answer(batch).flatten(1) for batch in batches])


def _in_two_batches(model: Model, rows: Batch) -> Tensor:
    half = len(rows.row) // 2
    return _scored(model, rows_of(rows, slice(half)), rows_of(rows, slice(half, None)))


def _live(model: Model, predictor: Any, rows: Batch) -> Tensor:
    """The same numbers from a predictor or an export that is given one row after another."""
    state = predictor.initial_state(1)
    answers = []
    for number in range(len(rows.row)):
        with torch.jit.optimized_execution(False):
            answer, state = predictor.step(rows_of(rows, slice(number, number + 1)).inputs, state)
        answers.append(model._numbers_of(answer).flatten(1))
    return torch.cat(answers)


def _difference(found: Tensor, expected: Tensor, most_differing: float = _MOST_DIFFERING) -> str:
    """How two answers ``(row, number)`` differ by more than rounding, or nothing."""
    size = float(expected.nan_to_num().abs().max())
    is_close = torch.isclose(found.float(), expected.float(), rtol=0.0, atol=_ROUNDING * size, equal_nan=True)
    differing = int((~is_close).any(1).sum())
    if differing <= most_differing * len(expected):
        return ""
    largest = float((found - expected).nan_to_num().abs().max())
    return f"in {differing} of {len(expected)} rows, by up to {largest:.3g}"


@torch.no_grad()
def check_replay(model: Model, export: Path, rows: Batch) -> None:
    """Stop unless an export, fed these consecutive rows one by one, gives what a test of the model on them scores."""
    replayed = _live(model, Exported(export, model.device).module, rows)
    if difference := _difference(replayed, _in_two_batches(model, rows)):
        raise ContractError(
            f"The export differs from the model that is scored, {difference}. Let all that a forecast depends on "
            "pass through the predictor's inputs and state; solarnets.check_model tells more."
        )


def _altered(values: Tensor, start: int) -> Tensor:
    """A copy whose rows from ``start`` on are halved. Times, flags and labels stay as they are."""
    if values.dtype in (torch.int64, torch.bool, torch.int8):
        return values
    return torch.cat([values[:start], (values[start:] / 2).to(values.dtype)])


def _check_no_future(model: Model, rows: Batch) -> None:
    half = len(rows.row) // 2
    inputs = {name: _altered(values, half) for name, values in rows.inputs.items()}
    labels = {name: _altered(values, 0 if name == "future" else half) for name, values in rows.labels.items()}
    altered = Batch(inputs, rows.observed / 2, rows.row, labels)
    if difference := _difference(_scored(model, altered)[:half], _scored(model, rows)[:half], most_differing=0.0):
        raise ContractError(
            f"The model knows the future: other outcomes and later rows change its answers {difference}. "
            "Keep batch.observed out of the forecast, and take no statistic over the rows of a batch."
        )


def _check_live(model: Model, rows: Batch, live: Tensor) -> None:
    if difference := _difference(live, _in_two_batches(model, rows)):
        raise ContractError(
            f"The predictor's steps differ from the batches that are scored, {difference}. "
            "Keep what it remembers in its state, and let forecast() add nothing of its own."
        )


def _check_quantiles(model: Forecaster, live: Tensor) -> None:
    quantiles = live.unflatten(1, [len(model.layout.horizons), -1])[..., 1:]
    if (quantiles < 0).any() or (quantiles.diff(dim=2) < -_ROUNDING).any():
        raise ContractError("Its quantiles cross or fall below 0. solarnets.layers.ForecastHead gives ordered ones.")


def _check_device(model: Model, rows: Batch) -> None:
    """Under the meta device, a tensor that is made without its input's device fails, as it would on a GPU."""
    try:
        with torch.device("meta"):
            has_numbers = not _live(model, model.predictor, rows_of(rows, slice(2))).is_meta
    except (RuntimeError, NotImplementedError):
        has_numbers = False
    if not has_numbers:
        raise ContractError(
            "The predictor makes a tensor that is not on its inputs' device. Use new_zeros, zeros_like or a buffer."
        )


@contextmanager
def compiling(kind: str) -> Iterator[None]:
    """Turn a compiler's failure into one message."""
    try:
        yield
    except (InputError, OSError) as error:
        if isinstance(error, OSError) and "source code" not in str(error):
            raise
        raise ContractError(f"The predictor cannot be exported by {kind}: {error}") from error
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        where = [line for line in lines if line.startswith("File ")][:1]
        cause = " ".join([*lines[:1], *where])
        raise ContractError(f"The predictor cannot be exported by {kind}: {cause}") from error


def _rows_in(data: Any) -> Batch:
    """Some consecutive test rows of a data module, or the first rows of a loader."""
    if hasattr(data, "_stretch"):
        return data._stretch(ROWS)
    loader: Iterable[Batch] = data.test_dataloader() if hasattr(data, "test_dataloader") else data
    batches = []
    for batch in [loader] if isinstance(loader, Batch) else loader:
        batches.append(batch)
        if sum(len(each.row) for each in batches) >= ROWS:
            break
    return rows_of(joined_batches(batches), slice(ROWS))


@torch.no_grad()
def check_model(model: Model, data: object = None, program: bool = True) -> None:
    """Hold a model to the contract, on some consecutive test rows. A fitted one is checked more sharply.

    It must know no future, score what its predictor gives step by step, give ordered quantiles, make every tensor on
    its inputs' device, and export to the same numbers.

    Args:
        model: Any, also one of your own. It is not changed.
        data: A data module, a loader or a batch, with the frames; by default the data of its last fit or test.
        program: Whether ``torch.export`` is tried beside TorchScript. It takes most of the time.

    Raises:
        ContractError: With the first rule that the model breaks.
    """
    data = model._source if data is None else data
    if data is None:
        raise InputError("check_model needs data. Give it the data module from solarnets.build, or a loader.")
    if serve := getattr(data, "_read_as", None):
        serve(model.reading)
    rows = _rows_in(data).moved(model.device)
    _check_no_future(model, rows)
    with _testing(model, [rows]):
        live = _live(model, model.predictor, rows)
        _check_device(model, rows)
    _check_live(model, rows, live)
    if isinstance(model, Forecaster):
        _check_quantiles(model, live)
    with tempfile.TemporaryDirectory(prefix="solarnets-") as folder:
        with compiling("TorchScript"):
            export_torchscript(model.predictor, model.layout, Path(folder, "model.pt"), model.operation)
        check_replay(model, Path(folder, "model.pt"), rows)
        if program:
            with compiling("torch.export"):
                export_program(model.predictor, model.layout, Path(folder, "model.pt2"), model.operation)
