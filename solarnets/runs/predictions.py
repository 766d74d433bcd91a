"""``predictions.csv``: one row per test forecast."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightning import Callback, Trainer

from solarnets.batch import QUANTILE_COLUMNS, Batch
from solarnets.files import atomic_path
from solarnets.models.base import smart_persistence
from solarnets.solar.site import utc_index


class CollectPredictions(Callback):
    """Gathers what ``Trainer.test`` forecasts into one long table."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        assert isinstance(outputs, Mapping)
        scored = batch.observed.isfinite()
        row, column = (index.cpu().numpy() for index in scored.nonzero().T)
        minutes = np.array(pl_module.layout.horizons)[column]
        issue = batch.inputs["time"].cpu().numpy()[row]
        values = {
            "observed": batch.observed,
            "forecast": outputs["mean"],
            "persistence": smart_persistence(batch.inputs),
            "clear_sky": batch.inputs["clear_sky"],
            **dict(zip(QUANTILE_COLUMNS, outputs["quantiles"].unbind(2), strict=True)),
        }
        part = {
            "issue_time": utc_index(issue),
            "valid_time": utc_index(issue + (minutes * 60e9).round().astype("int64")),
            "horizon_min": minutes,
            **{name: value[scored].cpu().numpy() for name, value in values.items()},
            "sky": np.array(pl_module.predictor.sky_names)[outputs["sky"].cpu().numpy()[row]],
        }
        self._parts.append(pd.DataFrame(part))

    def table(self) -> pd.DataFrame:
        """All rows so far."""
        return pd.concat(self._parts, ignore_index=True)


def write_predictions(table: pd.DataFrame, path: Path) -> None:
    """Write the table, with ISO 8601 times in UTC."""
    times = {name: table[name].dt.tz_localize(None).to_numpy() for name in ("issue_time", "valid_time")}
    whole = all((time == time.astype("datetime64[s]")).all() for time in times.values())
    text = {name: np.datetime_as_string(time, "s" if whole else "ms", "UTC") for name, time in times.items()}
    with atomic_path(path) as scratch:
        table.assign(**text).to_csv(scratch, index=False, float_format="%.7g", lineterminator="\n")
