"""One stream of forecasts from an export. A batch run and a live one both go through here."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.datamodules.splits import solar_day
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed, model_clear_sky
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import utc_index


class Stream:
    """Feeds a model one issue time after another.

    Attributes:
        state: The model's.
        cursor: The last issue time that it has been fed, in UTC nanoseconds.
        written: Rows up to this time are not given again.
        last: The inputs and the state of the last step.
    """

    def __init__(self, model: Exported) -> None:
        self.model, self.layout, self.climate = model, model.layout, np.array(model.metadata["operation"]["climate"])
        self.state: dict[str, Tensor] = model.module.initial_state(1)
        self.cursor = self.written = 0
        self.last: tuple[dict[str, Tensor], dict[str, Tensor]] | None = None

    def begin(self, start: int) -> None:
        """Give rows from ``start`` on. A model with a state is first fed that whole solar day."""
        longitude = self.layout.site["longitude"] or 0.0
        midnight = int(solar_day(np.array(start), longitude)) * DAY - int(longitude / 360 * DAY)
        self.cursor, self.written = (midnight if self.state else start) - 1, start - 1

    def advance(self, feed: Feed, until: int, settled: int) -> Iterator[pd.DataFrame]:
        """The rows up to ``until``, in parts. A frame that is bad but later than ``settled`` is waited for."""
        for windows, rows, reached in feed.spans(self.cursor, until, settled):
            table = self._forecasts(feed, windows, rows) if len(rows) else None
            self.cursor, written = max(self.cursor, reached), self.written
            self.written = max(written, self.cursor)
            if table is not None:
                yield table[table["issue_time"] > pd.Timestamp(written, tz="UTC")]

    def _status(self, windows: Windows, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's status, and whether the model is run on it."""
        time, late = windows.time[rows], np.zeros(len(rows), bool)
        for camera in windows.cameras.values():
            late |= time - camera.times(camera.latest(time)) > (camera.max_gap if self.layout.held else 0)
        unmeasured = ~windows.measured[rows] & bool(self.layout.history)
        status = np.select(
            [windows.sun[rows, 0] < MIN_ELEVATION, unmeasured, late], ["night", "no_measurement", "no_frame"], "ok"
        )
        return status.astype(object), ~late | self.layout.held

    @torch.no_grad()
    def _forecasts(self, feed: Feed, windows: Windows, rows: np.ndarray) -> pd.DataFrame:
        time, inputs = windows.time[rows], windows.batch(rows, frames=True).inputs
        (status, run), clear = self._status(windows, rows), feed.clear_sky(time)
        if "clear_sky" in inputs:
            inputs["clear_sky"] = torch.from_numpy(clear)
        values = np.full((*clear.shape, 1 + len(QUANTILE_COLUMNS)), np.nan, "float32")
        for row in np.flatnonzero(run):  # each step needs the state of the one before
            self.last = {name: value[row : row + 1] for name, value in inputs.items()}, self.state
            with torch.jit.optimized_execution(False):  # the optimiser costs seconds, and gains little at batch 1
                found, self.state = self.model.module.step(*self.last)
            values[row] = (
                found[1][0, :, None]
                if self.layout.target == "map"
                else torch.cat([found[0][0, :, None], found[1][0]], 1)
            )
        if self.layout.target == "map":
            return self._table(time, {"cover": values[..., 0]}, status)
        index = inputs["history"][:, -1:] / inputs["history_clear_sky"][:, -1:] if "history" in inputs else torch.nan
        held = np.broadcast_to(np.asarray(index) * clear, clear.shape)
        status[(status == "ok") & ~np.isfinite(values).all((1, 2))] = "no_measurement"
        usable = np.isin(status, ["ok", "no_frame"])[:, None, None] & np.isfinite(values).all(2, keepdims=True)
        return self._irradiance(time, np.where(usable, values, self._fallback(clear, held)), held, clear, status)

    def _fallback(self, clear: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Smart persistence if there is any, or else the mean, inside the quantiles of all training indices."""
        values = clear[..., None] * self.climate
        values[..., 0] = np.where(np.isnan(held), values[..., 0], held.clip(min=0))
        return values

    def _irradiance(
        self, time: np.ndarray, values: np.ndarray, held: np.ndarray, clear: np.ndarray, status: Any
    ) -> pd.DataFrame:
        quantiles = dict(zip(QUANTILE_COLUMNS, np.moveaxis(values[..., 1:], 2, 0), strict=True))
        return self._table(
            time, {"forecast": values[..., 0], "persistence": held, "clear_sky": clear, **quantiles}, status
        )

    def _table(self, time: np.ndarray, columns: dict[str, np.ndarray], status: Any) -> pd.DataFrame:
        minutes = np.array(self.layout.horizons)
        issue, ahead = time.repeat(len(minutes)), np.tile(minutes, len(time))
        times = {
            "issue_time": utc_index(issue),
            "valid_time": utc_index(issue + (ahead * MINUTE).round().astype("int64")),
        }
        values = {name: column.ravel().astype("float32") for name, column in columns.items()}
        return pd.DataFrame({**times, "horizon_min": ahead, **values, "status": np.repeat(status, len(minutes))})

    def stale(self, now: int) -> pd.DataFrame:
        """The fallback for a time at which nothing has come."""
        self.written, time = now, np.array([now])
        clear = model_clear_sky(self.layout, time[:, None] + (np.array(self.layout.horizons) * MINUTE).astype("int64"))
        if self.layout.target == "map":
            return self._table(time, {"cover": clear * np.nan}, ["stale"])
        return self._irradiance(time, self._fallback(clear, clear * np.nan), clear * np.nan, clear, ["stale"])
