"""One stream of forecasts from an export. A batch run and a live one both go through here."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import DAY, SECOND
from solarnets.datamodules.splits import solar_day, solar_time_offset
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import Feed, Span, model_clear_sky
from solarnets.devices import CPU, moved
from solarnets.predictors.ceiling import ceiling_for
from solarnets.predictors.copula import Copula
from solarnets.predictors.decisions import Request, decide
from solarnets.predictors.paths import Outlook, Paths
from solarnets.solar.index import MIN_ELEVATION, _persistence
from solarnets.solar.site import Site, sun_angles, utc_index

# Forecasts are held as ``(issue, horizon, statistic)``, with these statistics. A model of maps has only the first.
STATISTICS = ("forecast", *QUANTILE_COLUMNS)
_MEAN = 0
_TABLE_INPUTS = ("time", "clear_sky", "history", "history_clear_sky")  # which the output needs too
_WARM_UP_DAYS = 21  # of 1-minute rows, by default: four times the conformal correction's memory
RUN_LENGTH = 256  # steps in one call; running sums cost the square of it


class Step(NamedTuple):
    """What a model was given at one issue time."""

    inputs: dict[str, Tensor]
    state: dict[str, Tensor]


class Work(NamedTuple):
    """Consecutive issue times that wait for the model.

    Attributes:
        feed: The data that they were cut from.
        inputs: The model's, each ``(issue, ...)``.
        status: Of each, before the model has run.
        can_run: Whether the model has what it needs for each.
        reached: The time up to which nothing is left to do after them.
    """

    feed: Feed
    inputs: dict[str, Tensor]
    status: np.ndarray
    can_run: np.ndarray
    reached: int


class Stream:
    """Feeds a model one issue time after another. All times are UTC nanoseconds.

    Args:
        model: An export, or the pretrained model.
        request: The drop and the energy that the rows are to hold, if any.

    Attributes:
        state: What the model remembers.
        cursor: The last issue time that it has been fed.
        written: Rows up to this time are not given again.
        last: The inputs and the state that went into the last step.
        climate: The mean and the quantiles of the clear-sky index in the training data.
    """

    def __init__(self, model: Deployed, request: Request | None = None) -> None:
        self.model = model
        self.request = request
        self.layout = model.layout
        self.climate = np.array(model.metadata["operation"]["climate"])
        self.state: dict[str, Tensor] = model.module.initial_state(1)
        self.cursor = 0
        self.written = 0
        self.last: Step | None = None
        self._takes_runs = hasattr(model.module, "run") and not self.layout.cameras

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.layout, Copula(**self.model.metadata["operation"].get("copula", {})))

    def begin(self, start: int, warm_up: float | None = None) -> None:
        """Give rows from ``start`` on. A model with a state is first fed that whole solar day, and some before it.

        Args:
            start: The first issue time that is wanted.
            warm_up: How many days before. By default it is 21 or more for a model with the conformal correction and
                without frames, which take long, and else none. The days on which the model was fitted are left out,
                since it does too well on them.
        """
        if warm_up is None:
            learns_over_days = "conformal_counts" in self.state
            usual_days = _WARM_UP_DAYS * math.sqrt(max(1.0, self.layout.step / 60))  # as that memory grows
            warm_up = usual_days if learns_over_days and self._takes_runs else 0
        today = self._midnight(start)
        first_fed = today - round(warm_up * DAY)
        if fitted := self.model.metadata["operation"].get("fitted"):
            first_unseen = self._midnight(fitted[-1]) + DAY
            first_fed = min(max(first_fed, first_unseen), today)
        self.cursor = (first_fed if self.state else start) - 1
        self.written = start - 1

    def progress(self) -> dict[str, Any]:
        """All that the stream needs to go on, as plain values and tensors on the CPU, so that any device can."""
        return {"state": moved(self.state, CPU), "cursor": self.cursor, "written": self.written}

    def resume(self, progress: dict[str, Any]) -> None:
        """Go on from what :meth:`progress` gave."""
        self.cursor = progress["cursor"]
        self.written = progress["written"]
        self.state = moved(progress["state"], self.model.device)

    def _midnight(self, time: int) -> int:
        """The start of the solar day of ``time``."""
        longitude = self.layout.site["longitude"] or 0.0
        day = int(solar_day(np.array(time), longitude))
        return day * DAY - solar_time_offset(longitude)

    def advance(self, feed: Feed, until: int, settled: int) -> Iterator[pd.DataFrame]:
        """Forecast at the issue times after the cursor.

        Args:
            feed: The site's data.
            until: The last issue time that is wanted.
            settled: A bad frame up to this time is skipped, and a later one is waited for.

        Yields:
            The new rows of the output, in parts. The cursor has moved past a part by the time that it is given.
        """
        for work in self.work(feed, until, settled):
            yield self.rows(work, self._run_model(work.inputs, work.can_run))

    def work(self, feed: Feed, until: int, settled: int) -> Iterator[Work]:
        """The first half of :meth:`advance`, for whoever runs the model. Give each part to :meth:`rows` in turn."""
        for span in feed.spans(self.cursor, until, settled):
            rows = self._needed(span.windows, span.rows)
            if len(rows):
                yield self._work(feed, span._replace(rows=rows))
            else:
                self._move_to(span.reached)

    def rows(self, work: Work, forecasts: np.ndarray) -> pd.DataFrame:
        """The new rows of the output, from the model's mean and quantiles ``(issue, horizon, statistic)``."""
        is_wanted = work.inputs["time"].numpy() > self.written
        self._move_to(work.reached)
        if not is_wanted.any():
            return pd.DataFrame()
        wanted = slice(is_wanted.argmax(), None)  # the warm-up comes first
        inputs = {name: value[wanted] for name, value in work.inputs.items() if name in _TABLE_INPUTS}
        return self._forecasts(work.feed, inputs, work.status[wanted], forecasts[wanted])

    def _move_to(self, reached: int) -> None:
        self.cursor = max(self.cursor, reached)
        self.written = max(self.written, self.cursor)

    def stale(self, now: int) -> pd.DataFrame:
        """The rows for a time at which nothing has come: the fallback, with the status ``stale``."""
        self.written = now
        time = np.array([now])
        status = np.array(["stale"])
        clear = model_clear_sky(self.layout, time[:, None] + in_nanoseconds(self.layout.horizons))
        unknown = np.full_like(clear, np.nan)
        if self.layout.target == "map":
            return self._table(time, {"cover": unknown}, status)
        fallback = self._fallback(time, clear, persistence=unknown)
        table = self._irradiance_table(time, fallback, unknown, clear, status)
        if not self.request:
            return table
        clear_ahead = model_clear_sky(self.layout, time[:, None] + in_nanoseconds(self._paths.leads.minutes))
        return self._with_decisions(table, self.request, unknown[:, 0], clear_ahead)

    def _needed(self, windows: Windows, rows: np.ndarray) -> np.ndarray:
        """Without the nights of the warm-up days, which teach nothing."""
        is_wanted = windows.time[rows] >= self._midnight(self.written + 1)
        is_daytime = windows.sun[rows, 0] > 0
        return rows[is_wanted | is_daytime]

    def _work(self, feed: Feed, span: Span) -> Work:
        windows, rows, reached = span
        time = windows.time[rows]
        inputs = windows.batch(rows, frames=True).inputs
        if "clear_sky" in inputs:  # the windows know it only at rows that have been measured
            inputs["clear_sky"] = torch.from_numpy(feed.clear_sky(time))
        lacks_frame = self._lacks_frame(windows, time)
        can_run = ~lacks_frame | self.layout.held  # a model that holds its frames does without new ones
        return Work(feed, inputs, self._status(windows, rows, lacks_frame), can_run, reached)

    def _forecasts(
        self, feed: Feed, inputs: dict[str, Tensor], status: np.ndarray, forecasts: np.ndarray
    ) -> pd.DataFrame:
        """The output for these issue times, with the fallback wherever the model's own forecast cannot be used."""
        time = inputs["time"].numpy()
        if self.layout.target == "map":
            return self._table(time, {"cover": forecasts[..., _MEAN]}, status)

        clear = inputs["clear_sky"].numpy() if "clear_sky" in inputs else feed.clear_sky(time)
        is_finite = np.isfinite(forecasts).all(2)  # (issue, horizon)
        status[(status == "ok") & ~is_finite.all(1)] = "no_measurement"
        has_inputs = np.isin(status, ["ok", "no_frame"])
        usable = has_inputs[:, None] & is_finite
        persistence = _persistence(inputs, torch.tensor(clear)).numpy()
        if not usable.all():
            forecasts = np.where(usable[..., None], forecasts, self._fallback(time, clear, persistence))
        table = self._irradiance_table(time, forecasts, persistence, clear, status)
        if not self.request:
            return table
        present = np.where(has_inputs, inputs["history"][:, -1], np.nan)
        clear_ahead = feed.clear_sky(time, self._paths.leads.minutes)
        return self._with_decisions(table, self.request, present, clear_ahead)

    def _with_decisions(
        self, table: pd.DataFrame, request: Request, present: np.ndarray, clear_ahead: np.ndarray
    ) -> pd.DataFrame:
        """The rows with the columns of the request.

        Args:
            table: The rows of some issue times.
            request: What is wanted.
            present: The last measurement at each of them, or NaN, ``(issue,)``.
            clear_ahead: The clear sky at each lead of the paths, ``(issue, lead)``.
        """
        shape = (len(present), len(self.layout.horizons), -1)
        forecasts = table[list(STATISTICS)].to_numpy().reshape(shape)
        clear = table["clear_sky"].to_numpy().reshape(shape)
        usual = np.broadcast_to(self.climate, forecasts.shape).copy()  # for a horizon in the dark, which has no index
        index = np.divide(forecasts, clear, out=usual, where=clear > 0)
        arrays = (present, clear_ahead, index[..., _MEAN], index[..., _MEAN + 1 :])
        outlook = Outlook(*(torch.tensor(values, dtype=torch.float32) for values in arrays))
        columns = decide(request, self._paths, outlook)
        return table.assign(**{name: values.flatten().numpy() for name, values in columns.items()})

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
        shape = (len(can_run), len(self.layout.horizons), len(STATISTICS))
        forecasts = np.full(shape, np.nan, "float32")
        inputs = moved(inputs, self.model.device)
        in_runs = len(can_run) - 1 if self._takes_runs else 0  # the last is a step of its own, which sets ``last``
        for first in range(0, in_runs, RUN_LENGTH):
            run = slice(first, min(first + RUN_LENGTH, in_runs))
            forecasts[run] = self._run({name: value[None, run] for name, value in inputs.items()}).cpu()
        for row in in_runs + np.flatnonzero(can_run[in_runs:]):  # each step needs the state of the one before
            own_inputs = {name: value[row : row + 1] for name, value in inputs.items()}
            self.last = Step(own_inputs, self.state)
            with torch.jit.optimized_execution(False):  # the optimiser costs seconds, and gains little at batch 1
                answer, self.state = self.model.module.step(own_inputs, self.state)
            forecasts[row] = self._statistics(answer).cpu()
        return forecasts

    def _run(self, inputs: dict[str, Tensor]) -> Tensor:
        """Feed many steps in one call. Returns their forecasts, ``(issue, horizon, statistic)``."""
        with torch.jit.optimized_execution(False):
            (mean, quantiles, _), self.state = self.model.module.run(inputs, self.state)
        return torch.cat([mean[0, ..., None], quantiles[0]], 2)

    def _statistics(self, answer: tuple[Tensor, ...]) -> Tensor:
        """One stream's answer as ``(horizon, statistic)``. For a model of maps it is the cloud cover alone."""
        if self.layout.target == "map":
            _, cover, *_ = answer
            return cover[0, :, None]
        mean, quantiles, *_ = answer
        return torch.cat([mean[0, :, None], quantiles[0]], 1)

    def _fallback(self, time: np.ndarray, clear: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The climate's forecast, ``(issue, horizon, statistic)``, with smart persistence as its mean where known."""
        forecasts = clear[..., None] * self.climate
        is_known = ~np.isnan(persistence)
        forecasts[is_known, _MEAN] = persistence[is_known].clip(min=0)
        return np.minimum(forecasts, self._ceiling(time, clear)[..., None])

    def _ceiling(self, time: np.ndarray, clear: np.ndarray) -> np.ndarray:
        """The most that the sky or the plant can give at each horizon, ``(issue, horizon)``."""
        to_middle = 0 if self.layout.cameras else round(self.layout.interval * SECOND) // 2
        sun = sun_angles(time - to_middle, Site(**self.layout.site)).astype("float32")
        inputs = {"time": time, "sun": sun, "clear_sky": clear}
        return ceiling_for(self.layout)({name: torch.tensor(values) for name, values in inputs.items()}).numpy()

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
