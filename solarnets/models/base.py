"""The contract of every model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, cast

import pandas as pd
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.trainer.states import TrainerFn
from matplotlib.figure import Figure
from torch import Tensor, nn

from solarnets.batch import QUANTILE_COLUMNS, Batch, Forecast, Layout, Operation, Reading, Source
from solarnets.errors import InputError
from solarnets.layers import FisheyeProjection
from solarnets.memory import give_back_freed
from solarnets.metrics._rows import numbers_in, rows_table, scores_of
from solarnets.metrics.point import PointScores
from solarnets.models._augment import Augment
from solarnets.models._callbacks import Supply
from solarnets.models._columns import Columns
from solarnets.models._description import KEY, ModelConfig, NotesArguments, described, is_plain
from solarnets.models._quantile_fit import HeldOut, _thinned, fit_calibration, held_out
from solarnets.predictors._anchored import conformal_for
from solarnets.predictors._quantile_stage import LearnedCalibration
from solarnets.predictors._residuals import ResidualQuantiles
from solarnets.predictors.base import Predictor, as_one_stream, in_runs
from solarnets.predictors.ceiling import ceiling_for
from solarnets.report.tables import Scores, Table
from solarnets.report.tested import Tested
from solarnets.solar.index import _persistence, clear_sky_index

_RUN_LENGTH = 256  # rows in one call of a predictor; running sums cost the square of it
_LOGGED_BY_HORIZON = ("rmse", "skill", "crps", "picp_95", "matching_error")
_RESIDUALS = "predictor._residuals."  # the start of those tensors' names

_Tensors = dict[str, Tensor]


def smart_persistence(batch: Batch) -> Tensor:
    """The last clear-sky index, held: the reference forecast, ``(batch, horizon)``. NaN without a history."""
    return _persistence(batch.inputs, batch.inputs.get("clear_sky", batch.observed))


def observed_index(batch: Batch) -> Tensor:
    """The clear-sky index at each horizon, NaN where it is not scored."""
    return clear_sky_index(batch.observed, batch.inputs["clear_sky"])


def _only_stream(run: Forecast) -> Forecast:
    """The forecast of one stream's run, as that of a batch."""
    return Forecast(run.mean[0], run.quantiles[0], run.sky[0])


class Model(NotesArguments, LightningModule):
    """A LightningModule that any ``Trainer`` can fit, validate, test and predict with, from any loaders of ``Batch``.

    Attributes:
        layout: The data that it is built for.
        predictor: The scriptable module that goes from raw inputs to the answer.
        reading: How it wants its batches.
        validation: After a fit, scores on the rows set aside. ``objective`` is what a sweep minimises.
        tested: After a test, its rows as columns.
        notes: What the user should know of the fit.
        description: What a checkpoint needs, beside the tensors, to build the model again.
        operation: What a saved model needs to read new data as it read the old.
        resumed: Whether this fit goes on from one that was interrupted.
        needs_float64: False if its fit and its test can run on a device without float64, such as Apple's MPS.
    """

    predictor: nn.Module
    resumed = False
    needs_float64 = True

    _fits_at_once = False  # whether one pass over the rows is the whole fit
    _is_finished = True  # False from the start of a fit to its end
    _logs_scores = True  # False where the caller scores the tested rows itself
    _source: Source | None = None
    _augment: Augment | None = None

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.reading = Reading()
        self.validation: dict[str, float] = {}
        self.tested: list[dict[str, Tensor]] = []
        self._columns = Columns(parts=1)
        self.notes: list[str] = []
        self.description: dict[str, Any] = {}
        self.operation = Operation()

    @property
    def source(self) -> Source:
        """The data of the trainer's latest call, which :meth:`before_fit` and its like are given."""
        return self._source or cast(Source, self.trainer.datamodule)  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_source": None}

    def _own_config(self) -> ModelConfig:
        """The config of a model that was built by hand."""
        kind = type(self)
        return {"_target_": f"{kind.__module__}.{kind.__qualname__}", **self._built_with, "calibrate_quantiles": True}

    def _equip(self, config: ModelConfig) -> None:
        """Add the stages that a config asks for after the model's own forecast, and describe the whole."""
        predictor = self.predictor
        conformal = config.get("conformal")
        if isinstance(predictor, Predictor):
            predictor.physical_limit = ceiling_for(self.layout)
            if getattr(self, "takes_calibration", False) and config.get("calibrate_quantiles"):
                predictor.calibration = LearnedCalibration(self.layout.horizons)
            if conformal:
                predictor.correction = conformal_for(predictor, self.layout, conformal["memory"], conformal["prior"])
                self.reading = self.reading._replace(continuous=True)
        elif conformal:
            raise InputError("This model gives no quantiles to correct. Use conformal.enabled=false.")
        self.description = described(config, asdict(self.layout))

    def _usual_callbacks(self) -> list[Callback]:
        """Those that it works with, in the order in which they must run."""
        return [self._augment, Supply()] if self._augment else [Supply()]

    def _lacking_callbacks(self) -> list[Callback]:
        given = self._trainer.callbacks if self._trainer else []  # type: ignore[attr-defined]
        usual = self._usual_callbacks()
        return [callback for callback in usual if not any(isinstance(other, type(callback)) for other in given)]

    def configure_callbacks(self) -> list[Callback]:
        """Its own callbacks, but for those of which the trainer has one already."""
        callbacks = self.trainer.callbacks if self._trainer else []  # type: ignore[attr-defined]
        callbacks[:] = [callback for callback in callbacks if not isinstance(callback, Supply)]  # it must come last
        return self._lacking_callbacks()

    def setup(self, stage: str) -> None:
        for callback in self._lacking_callbacks() if self._trainer else []:  # a subclass has its own in their place
            self.trainer.callbacks.append(callback)  # type: ignore[attr-defined]
            callback.setup(self.trainer, self, stage)

    def before_fit(self, source: Source) -> None:
        """Learn from the data whatever must be known before the first batch. Here, the layers' geometry is."""
        if not self.resumed:
            for layer in self.modules():
                if isinstance(layer, FisheyeProjection):
                    self.notes += layer.fit(source)

    def after_fit(self, source: Source) -> None:
        """Complete the predictor, and set ``validation``. It is called without gradients."""

    def before_test(self, source: Source) -> None:
        """Work out whatever the rows of a test or a prediction share."""

    def _restart(self) -> None:
        """Forget the stream of rows so far."""

    def _conclude(self) -> None:
        with torch.no_grad():
            self.after_fit(self.source)
        self._is_finished = True

    def forward(self, batch: Batch | _Tensors) -> Any:
        """What the predictor, and so the export, answers to a batch or its inputs. They must hold any frames."""
        inputs = batch.inputs if isinstance(batch, Batch) else batch
        try:
            return self._answer(inputs)
        except KeyError as error:
            if error.args[0] in self.layout.cameras:
                raise InputError(f"The batch has no {error.args[0]}. Take it from solarnets.build's data.") from error
            raise

    def _answer(self, inputs: _Tensors) -> Any:
        answer, _ = cast(Predictor, self.predictor).step(inputs, {})
        return answer

    def _numbers_of(self, answer: Any) -> Tensor:
        """The part of a predictor's answer by which it is compared with the test's, with a leading batch axis."""
        return answer if isinstance(answer, Tensor) else answer[0]

    def _scored_answer(self, batch: Batch) -> Tensor:
        """Those numbers as a test works them out."""
        return self._numbers_of(self(batch))

    def predict_step(self, batch: Batch, batch_index: int = 0) -> Any:
        """As :meth:`forward`, but a model that remembers goes on from the batch before."""
        return self(batch)

    def baselines(self) -> dict[str, ModelConfig]:
        """What a run scores beside it: changes to its own config, or whole configs with a ``_target_``."""
        return {}

    @abstractmethod
    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        """Columns of ``predictions.csv``. Those whose name starts with ``_`` are scored but not written."""

    def own_scores(self, table: pd.DataFrame) -> Scores:
        """Further entries of ``metrics.json``, in plain values, from the model's own columns of the test rows.

        It may be called on a model that is not fitted, so it reads only the table and the model's settings.
        """
        return {}

    def tables(self, metrics: Scores) -> list[Table]:
        """Further tables for the terminal and the top of the report, from what ``metrics.json`` holds."""
        return []

    def illustrations(self, tested: Tested) -> list[Figure]:
        """Figures for a training run's report that show the model at work. It is on the CPU, without gradients."""
        return []

    def long_rows(self, batch: Batch, columns: dict[str, Tensor]) -> dict[str, Tensor]:
        """One row for each issue time and horizon, from columns that broadcast to ``(batch, horizon)``."""
        columns = {
            "issue_time": batch.inputs["time"][:, None],
            "horizon_min": batch.observed.new_tensor(self.layout.horizons, dtype=torch.float64),
            **columns,
            "_scored": batch.labels.get("scored", batch.observed.isfinite()),
        }
        return {name: value.expand_as(batch.observed).flatten() for name, value in columns.items()}

    def on_test_start(self) -> None:
        self.tested = []
        batches = sum(self.trainer.num_test_batches) if self._trainer else 1
        self._columns = Columns(parts=int(batches))

    def test_step(self, batch: Batch, batch_index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):  # the export has no mixed precision either
            self._columns.add(self.test_rows(batch))
        self.tested = [self._columns.rows()]

    def _test_scores(self) -> Scores:
        """Those of the tested rows, as ``metrics.json`` has them, but only the main ones for each horizon."""
        (columns,) = self.tested
        scores = scores_of(rows_table(dict(columns), self.layout, self.predictor), self.layout, self)
        main = {name: value for name, value in scores.items() if not isinstance(value, dict)}
        for group in ("horizons", "cloud_maps"):
            for horizon, own in scores.get(group, {}).items():
                main[f"{group}/{horizon}"] = {name: own.get(name) for name in _LOGGED_BY_HORIZON}
        return {**main, "field_skill": scores.get("field_skill", {})}

    def _log_scores(self, prefix: str) -> None:
        if self._logs_scores and self.tested:
            numbers = numbers_in(self._test_scores(), prefix)
            self.log_dict({name: float(value) for name, value in numbers.items()})

    def _validates_alone(self) -> bool:
        """Whether this is ``Trainer.validate``, which scores as a test does."""
        return self.trainer.state.fn == TrainerFn.VALIDATING

    def on_validation_epoch_end(self) -> None:
        if self._validates_alone():
            self._log_scores("validation")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_test_end(self) -> None:
        self._columns = Columns(parts=1)  # the rows then last only as long as ``tested`` holds them

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {**self.description, "operation": self.operation, "finished": self._is_finished}
        if saved := checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY):  # such as the layout, which would need pickle
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {key: saved[key] for key in saved if is_plain(saved[key])}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._is_finished = checkpoint[KEY].get("finished", True)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: "str | Path | IO[bytes]",
        map_location: torch.device | str | None = None,
        hparams_file: None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """The model in a checkpoint, in evaluation mode. Only tensors and plain values are read.

        Args:
            checkpoint_path: A run's ``model.ckpt``, or one that any trainer has saved.
            map_location: Its device; by default the CPU.
            hparams_file: Not used, since the checkpoint describes its model.
            strict: False allows tensors to be missing or left over.
            weights_only: Not used, since nothing else is ever read.
            kwargs: Arguments of the constructor to change, and those that were no plain values.
                ``trusted=True`` allows the checkpoint to name classes other than this one and those of solarnets.
        """
        from solarnets.models.checkpoint import _load  # that module builds this one's classes

        trusted = kwargs.pop("trusted", False)
        model = _load(checkpoint_path, trusted, kind=cls, changes=kwargs, strict=strict is not False)
        if not isinstance(model, cls):
            raise InputError(f"{checkpoint_path} holds a {type(model).__name__}. Load it with that class.")
        return model.to(map_location or "cpu")

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        if any(name.startswith(_RESIDUALS) for name in state_dict):
            self.predictor._residuals = ResidualQuantiles(len(self.layout.horizons)).to(self.device)
        # The sizes of fitted tensors depend on the data, so they replace the blank ones instead of filling them.
        for name, blank in list(self.named_buffers()):
            if name in state_dict and state_dict[name].shape != blank.shape:
                owner, _, leaf = name.rpartition(".")
                setattr(self.get_submodule(owner), leaf, blank.new_empty(state_dict[name].shape))
        return super().load_state_dict(state_dict, strict, assign)


class _Remembered(NamedTuple):
    """A predictor's own state ``before`` and ``after`` a batch, whose issue times run from ``first`` to ``last``."""

    first: int
    last: int
    before: _Tensors
    after: _Tensors


class Forecaster(Model):
    """A model of irradiance or power. Its quantiles are calibrated on the validation rows when its fit ends.

    Attributes:
        takes_calibration: False in a class whose quantiles are to stay its own, such as one that is not fitted.
    """

    predictor: Predictor
    takes_calibration = True

    _is_calibrated = False
    _remembered: _Remembered | None = None

    def _answer(self, inputs: _Tensors) -> Forecast:
        """Rows in time order are one stream that starts with them. In any other order, each stands alone."""
        time = inputs["time"]
        if not bool((time.diff() > 0).all()):
            forecast, _ = self.predictor.step(inputs, self.predictor.initial_state(len(time)))
            return forecast
        state = self.predictor.initial_state(1)
        runs = []
        for start in range(0, len(time), _RUN_LENGTH):
            rows = {name: value[None, start : start + _RUN_LENGTH] for name, value in inputs.items()}
            run, state = self.predictor.run(rows, state)
            runs.append(_only_stream(run))
        return Forecast(*map(torch.cat, zip(*runs, strict=True)))

    def _equip(self, config: ModelConfig) -> None:
        super()._equip(config)
        carries_state = type(self).forecast is Forecaster.forecast and self.predictor.own_state(0)
        if carries_state:  # a live stream would see the rows that cannot be scored too
            self.reading = self.reading._replace(continuous=True)

    def _restart(self) -> None:
        self._remembered = None

    def _state_at(self, first: int) -> _Tensors:
        """The own state for a batch that starts at this time: it goes on from the last batch, or repeats it."""
        remembered = self._remembered
        if remembered and first > remembered.last:
            return remembered.after
        if remembered and first == remembered.first:
            return remembered.before
        return self.predictor.own_state(1)

    def forecast(self, batch: Batch) -> Forecast:
        """The predictor's forecast, before calibration and correction, for a batch of the trainer.

        A predictor that remembers sees the batches as one stream, as it would live. Only the shuffled rows of a
        gradient step each get the initial state, so a network that learns from earlier frames should read clips.
        """
        is_shuffled = self.reading.shuffle and torch.is_grad_enabled()
        if is_shuffled or not self.predictor.own_state(0):
            forecast, _ = self.predictor.predict(batch.inputs, self.predictor.own_state(len(batch.row)))
            return forecast
        first, last = batch.inputs["time"][[0, -1]].tolist()
        before = self._state_at(first)
        run, after = self.predictor.predict_run(as_one_stream(batch.inputs), dict(before))
        self._remembered = _Remembered(first, last, before, {name: value.detach() for name, value in after.items()})
        return _only_stream(run)

    def _conclude(self) -> None:
        self._is_calibrated = False
        super()._conclude()
        if self.takes_calibration and not self._is_calibrated:
            self.calibrate()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        was_training = self.training
        self.eval()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):  # a loader draws a seed, which must change no fit
            yield
        self.train(was_training)

    def calibrate(self) -> None:
        """Fit the quantiles to the forecasts of rows that the model was not fitted on.

        This happens by itself when a fit ends. A model that is then fitted on the validation rows too calls it before.
        """
        self._is_calibrated = True
        source = self.source
        stage = self.predictor.calibration
        with self._evaluating():
            self._fit_residuals(source)
            parts = self._unseen_forecasts(stage, source) if isinstance(stage, LearnedCalibration) else []
        if isinstance(stage, LearnedCalibration):
            give_back_freed()
            fit_calibration(stage, parts)

    def _validation_forecasts(self, source: Source) -> Iterator[tuple[Batch, Forecast]]:
        """The validation rows with their forecasts. Of very many, a predictor that remembers nothing skips some."""
        self._restart()
        may_skip = type(self).forecast is not Forecaster.forecast or not self.predictor.own_state(0)
        rows = source.count("validation") if may_skip else 0
        for whole in source.val_dataloader():
            batch = _thinned(whole, rows).moved(self.device)
            yield batch, self.forecast(batch)

    def _fit_residuals(self, source: Source) -> None:
        """If the predictor's quantiles have no spread, give it those of its validation errors."""
        residuals = ResidualQuantiles(len(self.layout.horizons)).to(self.device)
        errors = []
        roughness = []
        for batch, forecast in self._validation_forecasts(source):
            if (forecast.quantiles[..., -1] > forecast.quantiles[..., 0]).any():
                return
            errors.append(clear_sky_index(batch.observed - forecast.mean, batch.inputs["clear_sky"]))
            roughness.append(residuals.roughness(batch.inputs))
        residuals.quantiles.fit(torch.cat(errors), torch.cat(roughness))
        self.predictor._residuals = residuals

    def _unseen_forecasts(self, stage: LearnedCalibration, source: Source) -> list[HeldOut]:
        """What the calibration is fitted to: here, the forecasts of the validation rows."""
        parts = []
        for batch, forecast in self._validation_forecasts(source):
            quantiles = self.predictor._residuals(batch.inputs, forecast.mean, forecast.quantiles)
            parts.append(held_out(stage, batch, forecast._replace(quantiles=quantiles)))
        return parts

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        """Whatever else is tested, each ``(batch, horizon)``."""
        return {}

    def on_test_start(self) -> None:
        super().on_test_start()
        self._restart()
        self._correction_state = self.predictor.correction.initial_state(1)

    def _issued(self, batch: Batch) -> Forecast:
        """Test batches come in time order, so the predictor issues them as one stream, as it would live."""
        raw = in_runs(self.forecast(batch), streams=1)
        issued, self._correction_state = self.predictor.issue(as_one_stream(batch.inputs), raw, self._correction_state)
        return _only_stream(issued)

    def _numbers_of(self, answer: Forecast) -> Tensor:
        mean, quantiles, _ = answer
        return torch.cat([mean[..., None], quantiles], 2)

    def _scored_answer(self, batch: Batch) -> Tensor:
        columns = self.test_rows(batch)
        return torch.stack([columns[name] for name in ("forecast", *QUANTILE_COLUMNS)], 1).view(len(batch.row), -1)

    def predict_step(self, batch: Batch, batch_index: int = 0) -> Forecast:
        """The forecast that a test scores. The batches must come in time order."""
        if not (self._trainer and self.trainer.predicting):
            return self(batch)
        with torch.autocast(self.device.type, enabled=False):
            return self._issued(batch)

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        forecast = self._issued(batch)
        columns = {
            "observed": batch.observed,
            "forecast": forecast.mean,
            "persistence": smart_persistence(batch),
            "clear_sky": batch.inputs["clear_sky"],
            **dict(zip(QUANTILE_COLUMNS, forecast.quantiles.unbind(2), strict=True)),
            "sky": batch.labels.get("sky_type", forecast.sky)[:, None],
            **self.further_columns(batch),
        }
        return self.long_rows(batch, columns)

    def score_validation(self, forecast: Tensor, observed: Tensor, reference: Tensor) -> None:
        """Set ``validation`` to the scores' means over the horizons.

        Args:
            forecast: The mean forecast of the validation rows, ``(n, horizon)``.
            observed: What came, NaN where it is not scored.
            reference: The forecast that skill is measured against.
        """
        horizons = observed.shape[1]
        metric = PointScores(horizons).to(observed.device)
        for horizon in range(horizons):
            group = torch.full((len(observed),), horizon, device=observed.device)
            metric.update(forecast[:, horizon], observed[:, horizon], reference[:, horizon], group)
        by_horizon = metric.compute()
        means = {name: float(by_horizon[name].double().nanmean()) for name in ("rmse", "rmae", "skill")}
        self.validation = {"objective": means["rmse"], **means}
