"""The main job: train, score, export and report."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from lightning import Trainer
from omegaconf import DictConfig, OmegaConf

from solarnets._moved import forward
from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.horizons import in_minutes
from solarnets.datamodules.module import Data, FoldData
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.splits import DayFolds, Fold
from solarnets.deploy.export import _export_obstacle, export_torchscript
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.memory import give_back_freed
from solarnets.metrics._rows import REFERENCE, scores_of
from solarnets.metrics.table import plain
from solarnets.models._contract import ROWS, check_replay, compiling
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import build_model, save_checkpoint
from solarnets.models.training import Iterative
from solarnets.report.tables import Scores
from solarnets.runs._incumbent import with_incumbent
from solarnets.runs._setup import Job, check_trainable, operation_of
from solarnets.runs.data import folds_for, load_data
from solarnets.runs.decisions import _check_scorable, decision_scores, request_of
from solarnets.runs.fitting import Fitter, Outcome, quiet_lightning
from solarnets.runs.fleet import _is_fleet, train_fleet
from solarnets.runs.folder import PROGRESS, check_free, run_folder
from solarnets.runs.illustration import illustrate
from solarnets.runs.processes import in_processes, own_rank, process_count
from solarnets.runs.results import heading, overlap_notes, plant_notes, with_model_tables, write_results
from solarnets.runs.scoring import table_of
from solarnets.runs.settings import Settings, changed
from solarnets.runs.start import Start, _as_curve, start_of
from solarnets.runs.termination import stopping_on_signals
from solarnets.runs.tracking import log_results, run_logger

__getattr__ = forward(__name__)

_DAY_FOLDS = 10  # of the second cross-validation that a classifier gets
_SEED_LIMIT = 2**31  # leaves room under NumPy's limit of 2**32 for the seeds of repeated folds


class Run(NamedTuple):
    """A finished run: its folder, and what its ``metrics.json`` holds. That is empty in all ranks but the first."""

    folder: Path
    metrics: Scores


class _Comparison(NamedTuple):
    """What is scored beside the model, and on which folds."""

    model: ModelConfig
    folds: list[Fold]


class _Baselines(NamedTuple):
    """The comparisons, once they are scored.

    Attributes:
        scores: By the baseline's name.
        reference: For estimates, the columns that every table takes from the cloud-fraction baseline.
    """

    scores: dict[str, Scores]
    reference: dict[str, pd.Series]


class _Kept(NamedTuple):
    """The run's own model.

    Attributes:
        model: Of the last fit, which is the one to save.
        trainer: Of that fit.
        data: As that fit saw it, with any plant that was learned for it.
        outcome: Of all folds.
        fold: The last one that was tested.
    """

    model: Model
    trainer: Trainer
    data: Data
    outcome: Outcome
    fold: Fold


def _scored(outcome: Outcome, table: pd.DataFrame, layout: Layout, model: Model) -> Scores:
    """The test scores of one kind of model, with its validation scores and the time of a fit."""
    validation = {name: plain(value) for name, value in outcome.validation.items()}
    return {**scores_of(table, layout, model), "validation": validation, "fit_seconds": outcome.fit_seconds}


def _may_share_days(pictures: Pictures, folds: list[Fold]) -> bool:
    """Whether a classifier's folds follow the pictures' names, although their days are known and differ."""
    by_name = not pictures.store.info.details.get("timed")
    return pictures.layout.target == "class" and len(folds) > 1 and by_name and pictures.day.std() > 0


def _comparisons(config: DictConfig, own: ModelConfig, data: Data, folds: list[Fold]) -> dict[str, _Comparison]:
    """What is scored beside the model. The cloud fraction is a reference, so it stays when baselines are off."""
    comparisons = {}
    for name, changes in build_model(own, data.layout).baselines().items():
        is_whole_config = "_target_" in changes
        shared = {"calibrate_quantiles": config.calibrate_quantiles} if is_whole_config else own
        comparisons[name] = _Comparison({**shared, **changes}, folds)
    if isinstance(data, Pictures) and _may_share_days(data, folds):
        comparisons["model_in_folds_by_day"] = _Comparison(own, data.folds(DayFolds(_DAY_FOLDS)))
    return {name: other for name, other in comparisons.items() if config.baselines or name == REFERENCE}


def _fit_baselines(fitter: Fitter, own: ModelConfig, folds: list[Fold]) -> _Baselines:
    data = fitter.data
    scores = {}
    reference: dict[str, pd.Series] = {}
    for name, comparison in _comparisons(fitter.config, own, data, folds).items():
        outcome = fitter.over_folds(name, comparison.model, comparison.folds)
        unfitted = build_model(comparison.model, data.layout)  # a resumed run has the rows but not the fitted model
        table = table_of(outcome.columns, unfitted, data)
        if name == REFERENCE:
            reference = {REFERENCE: table["forecast"], "sky": table["sky"]}
        scores[name] = _scored(outcome, table.assign(**reference), data.layout, unfitted)
    return _Baselines(scores, reference)


def _fit_model(job: Job, fitter: Fitter, start: Start, folds: list[Fold]) -> _Kept:
    outcome = fitter.over_folds("the model", start.model, folds, keep=True)
    trainer = cast(Trainer, outcome.trainer)  # a fit that is kept is never skipped
    model = cast(Model, trainer.lightning_module)
    model.notes += start.notes
    last_fold = folds[-1]
    data = fitter.data_for(last_fold)
    model.operation |= operation_of(job, data, last_fold)
    return _Kept(model, trainer, data, outcome, [fold for fold in folds if len(fold.test)][-1])


def _save(kept: _Kept, folder: Path) -> None:
    """Write ``model.ckpt``. Every rank must call this."""
    if not own_rank():  # an older run's scores go first and the new come last, so a folder that has scores is whole
        (folder / "metrics.json").unlink(missing_ok=True)
        (folder / "maps.nc").unlink(missing_ok=True)
    save_checkpoint(kept.trainer, folder / "model.ckpt")


def _say_notes(kept: _Kept, start: Model | None, folds: list[Fold]) -> list[str]:
    """Tell the user what they should know of the fit, and return it."""
    notes = plant_notes(kept.data.layout) + kept.model.notes
    if start:
        tested = np.concatenate([fold.test for fold in folds])
        notes += overlap_notes(start, kept.data, tested)
    for note in notes:
        say(note)
    return notes


def _settings(config: DictConfig, folder: Path, layout: Layout) -> str:
    """The text of ``config.yaml``, with the folder and the horizons that were taken."""
    taken: Settings = {"run_dir": str(folder)}
    if config.horizons and sorted(in_minutes(config.horizons)) != layout.horizons:
        taken["horizons"] = layout.horizons
    return OmegaConf.to_yaml(changed(config, taken), resolve=True)


class _Results(NamedTuple):
    """The test rows of the run's own model, and what ``metrics.json`` holds."""

    table: pd.DataFrame
    metrics: Scores


def _score(fitter: Fitter, kept: _Kept, baselines: _Baselines, folds: list[Fold], overrides: Sequence[str]) -> _Results:
    data = kept.data
    if fitter.config.trainer.get("overfit_batches"):
        kept.model.notes.append("With trainer.overfit_batches it saw only a few batches, so this is no model to use.")
    notes = data.notes + _say_notes(kept, fitter.start, folds)
    table = table_of(kept.outcome.columns, kept.model, data).assign(**baselines.reference)
    metrics = {
        **heading(fitter.config.name, data.layout, data.store.info.source, notes),
        "overrides": list(overrides),
        **_scored(kept.outcome, table, data.layout, kept.model),
        **decision_scores(table, request_of(fitter.config, data.layout)),
        "training_rows": len(folds[-1].train),
        "baselines": baselines.scores,
    }
    return _Results(table, with_model_tables(metrics, kept.model))


def _export(kept: _Kept, folder: Path) -> None:
    """Write ``model.pt``, unless it gives other numbers on some test rows than the model that was scored."""
    model = kept.model.cpu()
    (folder / "model.pt").unlink(missing_ok=True)
    if _export_obstacle(model.predictor):
        return
    with atomic_path(folder / "model.pt") as scratch:
        with compiling("TorchScript"):
            export_torchscript(model.predictor, kept.data.layout, scratch, model.operation)
        check_replay(model, scratch, FoldData(kept.data, kept.fold, model.reading)._stretch(ROWS))


def _publish(fitter: Fitter, kept: _Kept, results: _Results, folder: Path) -> None:
    """Write the export and the results, and hand them to the logger."""
    model = kept.model
    layout = kept.data.layout
    give_back_freed()
    _export(kept, folder)
    give_back_freed()
    settings = _settings(fitter.config, folder, layout)
    illustrations = illustrate(model, kept.data, results.table, folder)
    figures = write_results(folder, results.metrics, results.table, layout, illustrations, settings)
    if fitter.logger:
        log_results(fitter.logger, folder, results.metrics, figures)


def fit_and_write(config: DictConfig, folder: Path, overrides: Sequence[str], data: Data | None = None) -> Scores:
    """Fit the baselines and the model, and fill the run folder. Every rank calls this, and the first writes.

    Args:
        config: Of ``conf/train.yaml``.
        folder: The run folder, which the caller has claimed.
        overrides: What the user typed.
        data: What the config describes, if it is loaded already.

    Returns:
        What ``metrics.json`` holds, or nothing in all ranks but the first.
    """
    return _fit_and_write(Job(config, overrides), folder, load_data(config) if data is None else data)


def _fit_and_write(job: Job, folder: Path, data: Data) -> Scores:
    config = job.config
    folds = folds_for(config, data)
    start = start_of(config.init, job.model(), data.layout, config.baselines, config.get("trusted", False))
    is_first_rank = not own_rank()
    with quiet_lightning(), run_logger(config, folder, is_first_rank) as logger:
        fitter = Fitter(config, data, folder / PROGRESS, logger, start.trained)
        baselines = _fit_baselines(fitter, start.compared, folds)
        kept = _fit_model(job, fitter, start, folds)
        _save(kept, folder)
        if not is_first_rank:
            return {}
        results = _score(fitter, kept, baselines, folds, job.overrides)
        for note in with_incumbent(config, results.metrics, start.incumbent, kept.data, results.table):
            results.metrics["notes"].append(note)
            say(note)
        _publish(fitter, kept, results, folder)
    return results.metrics


def _check_started_processes(config: DictConfig) -> None:
    """Stop unless the ranks that Slurm or torchrun started fit the trainer, and can agree on a folder."""
    started = int(os.environ.get("WORLD_SIZE") or os.environ["SLURM_STEP_NUM_TASKS"])
    wanted = process_count(config.trainer)
    if config.run_dir is None or started != wanted:
        raise InputError(
            f"{started} processes were started, and they need one run_dir=FOLDER and a trainer for as many, "
            f"not {wanted}. Use trainer=ddp with trainer.devices and trainer.num_nodes."
        )


def _check_seed(seed: object) -> None:
    if not isinstance(seed, int) or not 0 <= seed < _SEED_LIMIT:
        raise InputError(f"seed={seed} cannot be used. Give a whole number from 0.")


def _check_model(job: Job, layout: Layout) -> None:
    """Stop before any fit if the model cannot be built, or cannot be trained as the config asks."""
    config = job.config
    own = job.model()
    model = build_model(_as_curve(own, layout, config.init) or own, layout)
    if process_count(config.trainer) > 1 and not isinstance(model, Iterative):
        raise InputError(
            "This model is fitted in closed form, on one device. Use trainer=cpu or trainer=gpu, and fill more "
            "devices with a sweep."
        )
    for note in check_trainable(model, own, config.init):
        say(note)
    is_users = any(not type(part).__module__.startswith(("solarnets.", "torch.")) for part in model.predictor.modules())
    if is_users and not _export_obstacle(model.predictor):
        with compiling("TorchScript"):
            torch.jit.script(model.predictor)


def _try_out(job: Job, data: Data) -> Run:
    """``trainer.fast_dev_run``: some batches of one fit, its test and its export, of which nothing is kept."""
    config = job.config
    start = start_of(config.init, job.model(), data.layout, baselines=False, trusted=config.trusted)
    alone = changed(config, {"trainer": {"devices": 1, "num_nodes": 1}})
    with tempfile.TemporaryDirectory(prefix="solarnets-") as folder, quiet_lightning():
        fitter = Fitter(alone, data, Path(folder) / PROGRESS, start=start.trained)
        _export(_fit_model(job, fitter, start, folds_for(config, data)[:1]), Path(folder))
    say("The model trains, tests and exports. With fast_dev_run nothing is scored or written.")
    return Run(Path(), {})


def _named_folder(config: DictConfig) -> Path:
    return Path(str(config.run_dir)).expanduser()


def train(config: DictConfig, overrides: Sequence[str] = ()) -> Run:
    """Run the job that a composed config describes, and write its run folder.

    Args:
        config: Of ``conf/train.yaml``.
        overrides: What the user typed, by which leaderboards tell runs apart.

    Returns:
        The run folder and its scores.

    Raises:
        InputError: If the data or a setting cannot be used, or the folder is taken.
        SystemExit: With status 143 after SIGTERM, once there is a folder to resume from.
    """
    return _train(Job(config, overrides))


@stopping_on_signals()
def _train(job: Job) -> Run:
    config, overrides, reader, own, weather = job
    rank = own_rank()  # None unless something has started several processes already
    is_first_rank = not rank
    if rank is not None:
        _check_started_processes(config)
    if is_first_rank and config.run_dir is not None:
        check_free(_named_folder(config), config.overwrite)
    _check_seed(config.seed)
    if _is_fleet(config):
        return Run(*train_fleet(config, overrides))

    data = load_data(config, reader, weather)
    for note in data.notes:
        say(note)
    _check_model(job, data.layout)
    _check_scorable(config, data)

    if config.trainer.get("fast_dev_run"):
        return _try_out(job, data)
    if not is_first_rank:  # the first claims the folder for all
        folder = _named_folder(config)
        return Run(folder, _fit_and_write(job, folder, data))
    if rank is None and process_count(config.trainer) > 1 and (reader or own or weather):
        raise InputError("Several processes cannot share what is in memory. Use solarnets.build and your own Trainer.")
    with run_folder(config, data.store.path, overrides) as folder:
        if rank is None and process_count(config.trainer) > 1:
            metrics = in_processes(fit_and_write, config, folder, list(overrides))
        else:
            metrics = _fit_and_write(job, folder, data)
    return Run(folder, metrics)
