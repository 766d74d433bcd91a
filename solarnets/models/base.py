"""The contract of every model."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, cast

import pandas as pd
import torch
from lightning import LightningModule
from matplotlib.figure import Figure
from torch import Tensor, nn

from solarnets.batch import QUANTILE_COLUMNS, Batch, Forecast, Layout, Reading, Source
from solarnets.metrics.point import PointScores
from solarnets.models._columns import Columns
from solarnets.models.calibration import HeldOut, _thinned, fit_calibration, held_out
from solarnets.predictors.base import Predictor, as_one_stream, in_runs
from solarnets.predictors.calibration import LearnedCalibration
from solarnets.report.tables import Scores, Table
from solarnets.report.tested import Tested
from solarnets.solar.index import clear_sky_index

ModelConfig = dict[str, Any]


def smart_persistence(batch: Batch) -> Tensor:
    """The last clear-sky index, held: the reference forecast, ``(batch, horizon)``. NaN without a history."""
    inputs = batch.inputs
    if "history" not in inputs:
        return torch.full_like(batch.observed, torch.nan)
    index_now = clear_sky_index(inputs["history"][:, -1:], inputs["history_clear_sky"][:, -1:])
    return index_now * inputs["clear_sky"]


def observed_index(batch: Batch) -> Tensor:
    """The clear-sky index at each horizon, NaN where it is not scored."""
    return clear_sky_index(batch.observed, batch.inputs["clear_sky"])


class Model(LightningModule):
    """What ``Trainer.fit`` and ``Trainer.test`` drive.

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

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.reading = Reading()
        self.validation: dict[str, float] = {}
        self.tested: list[dict[str, Tensor]] = []
        self._columns = Columns(parts=1)
        self.notes: list[str] = []
        self.description: dict[str, Any] = {}
        self.operation: dict[str, Any] = {}

    @property
    def source(self) -> Source:
        """The trainer's data module."""
        return cast(Source, self.trainer.datamodule)  # type: ignore[attr-defined]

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

    def on_test_end(self) -> None:
        self._columns = Columns(parts=1)  # the rows then last only as long as ``tested`` holds them

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["solarnets"] = {**self.description, "operation": self.operation}

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        # The sizes of fitted tensors depend on the data, so they replace the blank ones instead of filling them.
        for name, blank in list(self.named_buffers()):
            if name in state_dict and state_dict[name].shape != blank.shape:
                owner, _, leaf = name.rpartition(".")
                setattr(self.get_submodule(owner), leaf, blank.new_empty(state_dict[name].shape))
        return super().load_state_dict(state_dict, strict, assign)


class Forecaster(Model):
    """A model of irradiance or power.

    Attributes:
        takes_calibration: False in a class that never calls :meth:`calibrate`, such as one that is not fitted.
    """

    predictor: Predictor
    takes_calibration = True

    def forecast(self, batch: Batch) -> Forecast:
        """The predictor's forecast, before calibration and correction, for rows of the trainer's data module."""
        forecast, _ = self.predictor.predict(batch.inputs, self.predictor.own_state(len(batch.row)))
        return forecast

    def calibrate(self) -> None:
        """Fit the predictor's calibration, if it has one, to its forecasts of rows that it was not fitted on.

        A model calls this once its own quantiles are complete, and before it is fitted on the validation rows too.
        """
        stage = self.predictor.calibration
        if not isinstance(stage, LearnedCalibration):
            return
        was_training = self.training
        self.eval()
        with torch.random.fork_rng(devices=[]):  # a loader draws a seed, which must not change a later fit
            parts = self._unseen_forecasts(stage)
        self.train(was_training)
        fit_calibration(stage, parts)

    def _unseen_forecasts(self, stage: LearnedCalibration) -> list[HeldOut]:
        """What the calibration is fitted to: here, the forecasts of the validation rows."""
        rows = self.source.count("validation")
        batches = (_thinned(batch, rows).moved(self.device) for batch in self.source.val_dataloader())
        return [held_out(stage, batch, self.forecast(batch)) for batch in batches]

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        """Whatever else is tested, each ``(batch, horizon)``."""
        return {}

    def on_test_start(self) -> None:
        super().on_test_start()
        self._correction_state = self.predictor.correction.initial_state(1)

    def _issued(self, batch: Batch) -> Forecast:
        """Test batches come in time order, so the predictor issues them as one stream, as it would live."""
        raw = in_runs(self.forecast(batch), streams=1)
        issued, self._correction_state = self.predictor.issue(as_one_stream(batch.inputs), raw, self._correction_state)
        return Forecast(issued.mean[0], issued.quantiles[0], issued.sky[0])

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
