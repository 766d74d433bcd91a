"""One stream of forecasts from an export. A batch run and a live one both go through here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import DAY
from solarnets.datamodules.splits import solar_day, solar_time_offset
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed, model_clear_sky
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import utc_index

# Forecasts are held as ``(issue, horizon, statistic)``, with these statistics. A model of maps has only the first.
_STATISTICS = ("forecast", *QUANTILE_COLUMNS)
_MEAN = 0


class Step(NamedTuple):
    """What a model was given at one issue time."""

    inputs: dict[str, Tensor]
    state: dict[str, Tensor]


def _smart_persistence(inputs: dict[str, Tensor], clear: np.ndarray) -> np.ndarray:
    """The last clear-sky index, held, ``(issue, horizon)``. It is NaN for a model that reads no table."""
    if "history" not in inputs:
        return np.full_like(clear, np.nan)
    last_index = inputs["history"][:, -1:] / inputs["history_clear_sky"][:, -1:]
    return last_index.numpy() * clear


class Stream:
    """Feeds a model one issue time after another. All times are UTC nanoseconds.

    Args:
        model: The export.

    Attributes:
        state: What the model remembers.
        cursor: The last issue time that it has been fed.
        written: Rows up to this time are not given again.
        last: The inputs and the state that went into the last step.
        climate: The mean and the quantiles of the clear-sky index in the training data.
    """

    def __init__(self, model: Exported) -> None:
        self.model = model
        self.layout = model.layout
        self.climate = np.array(model.metadata["operation"]["climate"])
        self.state: dict[str, Tensor] = model.module.initial_state(1)
        self.cursor = 0
        self.written = 0
        self.last: Step | None = None

    def begin(self, start: int) -> None:
        """Give rows from ``start`` on. A model with a state is first fed that whole solar day."""
        longitude = self.layout.site["longitude"] or 0.0
        day = int(solar_day(np.array(start), longitude))
        midnight = day * DAY - solar_time_offset(longitude)
        first_fed = midnight if self.state else start
        self.cursor = first_fed - 1
        self.written = start - 1

    def advance(self, feed: Feed, until: int, settled: int) -> Iterator[pd.DataFrame]:
        """Forecast at the issue times after the cursor.

        Args:
            feed: The site's data.
            until: The last issue time that is wanted.
            settled: A bad frame up to this time is skipped, and a later one is waited for.

        Yields:
            The new rows of the output, in parts. The cursor has moved past a part by the time that it is given.
        """
        for span in feed.spans(self.cursor, until, settled):
            table = self._forecasts(feed, span.windows, span.rows) if len(span.rows) else None
            written_before = pd.Timestamp(self.written, tz="UTC")
            self.cursor = max(self.cursor, span.reached)
            self.written = max(self.written, self.cursor)
            if table is not None:
                yield table[table["issue_time"] > written_before]

    def stale(self, now: int) -> pd.DataFrame:
        """The rows for a time at which nothing has come: the fallback, with the status ``stale``."""
        self.written = now
        time = np.array([now])
        status = np.array(["stale"])
        clear = model_clear_sky(self.layout, time[:, None] + in_nanoseconds(self.layout.horizons))
        unknown = np.full_like(clear, np.nan)
        if self.layout.target == "map":
            return self._table(time, {"cover": unknown}, status)
        fallback = self._fallback(clear, persistence=unknown)
        return self._irradiance_table(time, fallback, unknown, clear, status)

    def _forecasts(self, feed: Feed, windows: Windows, rows: np.ndarray) -> pd.DataFrame:
        """The output for these windows, with the fallback wherever the model's own forecast cannot be used."""
        time = windows.time[rows]
        inputs = windows.batch(rows, frames=True).inputs
        clear = feed.clear_sky(time)
        if "clear_sky" in inputs:  # the windows know it only at rows that have been measured
            inputs["clear_sky"] = torch.from_numpy(clear)
        lacks_frame = self._lacks_frame(windows, time)
        status = self._status(windows, rows, lacks_frame)
        can_run = ~lacks_frame | self.layout.held  # a model that holds its frames does without new ones
        forecasts = self._run_model(inputs, can_run)
        if self.layout.target == "map":
            return self._table(time, {"cover": forecasts[..., _MEAN]}, status)

        is_finite = np.isfinite(forecasts).all(2)  # (issue, horizon)
        status[(status == "ok") & ~is_finite.all(1)] = "no_measurement"
        has_inputs = np.isin(status, ["ok", "no_frame"])
        usable = has_inputs[:, None] & is_finite
        persistence = _smart_persistence(inputs, clear)
        forecasts = np.where(usable[..., None], forecasts, self._fallback(clear, persistence))
        return self._irradiance_table(time, forecasts, persistence, clear, status)

    def _lacks_frame(self, windows: Windows, time: np.ndarray) -> np.ndarray:
        """At which issue times any camera has no current frame."""
        lacking = np.zeros(len(time), bool)
        for camera in windows.cameras.values():
            oldest_allowed = camera.max_gap if self.layout.held else 0
            lacking |= camera.age(time) > oldest_allowed
        return lacking

    def _status(self, windows: Windows, rows: np.ndarray, lacks_frame: np.ndarray) -> np.ndarray:
        """Each issue time's status. Of several that apply, the one that is set last here stands."""
        status = np.full(len(rows), "ok", object)
        status[lacks_frame] = "no_frame"
        if self.layout.history:
            status[~windows.measured[rows]] = "no_measurement"
        elevation = windows.sun[rows, 0]
        status[elevation < MIN_ELEVATION] = "night"
        return status

    @torch.no_grad()
    def _run_model(self, inputs: dict[str, Tensor], can_run: np.ndarray) -> np.ndarray:
        """The model's forecasts, ``(issue, horizon, statistic)``; NaN where it cannot run."""
        shape = (len(can_run), len(self.layout.horizons), len(_STATISTICS))
        forecasts = np.full(shape, np.nan, "float32")
        for row in np.flatnonzero(can_run):  # each step needs the state of the one before
            own_inputs = {name: value[row : row + 1] for name, value in inputs.items()}
            self.last = Step(own_inputs, self.state)
            with torch.jit.optimized_execution(False):  # the optimiser costs seconds, and gains little at batch 1
                answer, self.state = self.model.module.step(own_inputs, self.state)
            forecasts[row] = self._statistics(answer)
        return forecasts

    def _statistics(self, answer: tuple[Tensor, ...]) -> Tensor:
        """One stream's answer as ``(horizon, statistic)``. For a model of maps it is the cloud cover alone."""
        if self.layout.target == "map":
            _, cover, *_ = answer
            return cover[0, :, None]
        mean, quantiles, *_ = answer
        return torch.cat([mean[0, :, None], quantiles[0]], 1)

    def _fallback(self, clear: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The climate's forecast, ``(issue, horizon, statistic)``, with smart persistence as its mean where known."""
        forecasts = clear[..., None] * self.climate
        is_known = ~np.isnan(persistence)
        forecasts[is_known, _MEAN] = persistence[is_known].clip(min=0)
        return forecasts

    def _irradiance_table(
        self, time: np.ndarray, forecasts: np.ndarray, persistence: np.ndarray, clear: np.ndarray, status: np.ndarray
    ) -> pd.DataFrame:
        mean, *quantiles = np.moveaxis(forecasts, 2, 0)
        columns = {"forecast": mean, "persistence": persistence, "clear_sky": clear}
        columns.update(zip(QUANTILE_COLUMNS, quantiles, strict=True))
        return self._table(time, columns, status)

    def _table(self, time: np.ndarray, columns: dict[str, np.ndarray], status: np.ndarray) -> pd.DataFrame:
        """One row for each issue time and horizon. The columns come as ``(issue, horizon)``."""
        horizons = self.layout.horizons
        issue = time.repeat(len(horizons))
        minutes = np.tile(horizons, len(time))
        valid = issue + in_nanoseconds(minutes)
        table = {"issue_time": utc_index(issue), "valid_time": utc_index(valid), "horizon_min": minutes}
        for name, values in columns.items():
            table[name] = values.ravel().astype("float32")
        table["status"] = status.repeat(len(horizons))
        return pd.DataFrame(table)
