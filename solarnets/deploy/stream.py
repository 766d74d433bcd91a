"""One site's stream of forecasts, as the engine keeps it: its state, its fallbacks and its rows of the output."""

import math
import time as clock
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.console import say
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import DAY, SECOND
from solarnets.datamodules.splits import solar_day, solar_time_offset
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import SPARE_ROWS, Feed, Span, model_clear_sky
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
_LONGEST_SILENCE = DAY  # after which a site's rows are taken for an archive, and get no fallbacks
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
        self.climate = np.array(model.operation["climate"])
        self.state: dict[str, Tensor] = model.module.initial_state(1)
        self.cursor = 0
        self.written = 0
        self.last: Step | None = None
        self._takes_runs = hasattr(model.module, "run") and not self.layout.cameras

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.layout, Copula(**self.model.operation.get("copula", {})))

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
        if fitted := self.model.operation.get("fitted"):
            first_unseen = self._midnight(fitted[-1]) + DAY
            first_fed = min(max(first_fed, first_unseen), today)
        self.cursor = (first_fed if self.state else start) - 1
        self.written = start - 1

    def progress(self) -> dict[str, Any]:
        """All that the stream needs to go on, as plain values and tensors on the CPU, so that any device can."""
        return {"state": moved(self.state, CPU), "cursor": self.cursor, "written": self.written}

    def quantity(self) -> str:
        """What it forecasts, in words."""
        return f"{self.layout.target} in {self.layout.unit}"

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
            (forecasts,) = _run_together([self], [work])
            yield self.rows(work, forecasts)
        while feed.notes:
            say(feed.notes.pop(0))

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

    def _model_inputs(self, work: Work) -> dict[str, Tensor]:
        """With what the physical limit would otherwise take from the site that the module was built for."""
        like_time = torch.ones(len(work.status))
        of_site = {"latitude": self.layout.site["latitude"], "ac_limit": self.layout.ac_limit or math.inf}
        return work.inputs | {name: value * like_time for name, value in of_site.items() if value is not None}

    def _statistics(self, answer: tuple[Tensor, ...]) -> Tensor:
        """The model's answer with a last axis of ``STATISTICS``. For a model of maps it is the cloud cover alone."""
        if self.layout.target == "map":
            _, cover, *_ = answer
            return cover[..., None]
        mean, quantiles, *_ = answer
        return torch.cat([mean[..., None], quantiles], -1)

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


@torch.no_grad()
def _run_together(streams: list[Stream], works: list[Work]) -> list[np.ndarray]:
    """Each stream's forecasts ``(issue, horizon, statistic)``, NaN where it cannot run. They must share one module.

    A call of the model takes all streams that have steps left: one step each, or a run as far as the first to finish.
    """
    first = streams[0]
    model = first.model
    inputs = [stream._model_inputs(work) for stream, work in zip(streams, works, strict=True)]
    lengths = np.array([len(work.status) for work in works])
    forecasts = [
        np.full((length, len(first.layout.horizons), len(STATISTICS)), np.nan, "float32") for length in lengths
    ]
    last_in_runs = lengths - 1 if len(streams) == 1 else lengths  # a last step of its own sets ``Stream.last``
    done = 0
    while len(running := np.flatnonzero(lengths > done)):
        stop = min(last_in_runs[running].min(), done + RUN_LENGTH)
        is_run = first._takes_runs and stop > done
        steps = slice(done, stop) if is_run else done
        if not is_run:
            running = running[[works[site].can_run[done] for site in running]]
        done = stop if is_run else done + 1
        if not len(running):
            continue
        batch = {name: torch.stack([inputs[site][name][steps] for site in running]) for name in inputs[0]}
        batch = moved(batch, model.device)
        before = {name: torch.cat([streams[site].state[name] for site in running]) for name in first.state}
        with torch.jit.optimized_execution(False):  # the optimiser costs seconds, and gains little
            answer, state = (model.module.run if is_run else model.module.step)(batch, before)
        statistics = first._statistics(answer).cpu().numpy()
        for row, site in enumerate(running):
            stream = streams[site]
            if not is_run:
                stream.last = Step({name: value[row : row + 1] for name, value in batch.items()}, stream.state)
            stream.state = {name: value[row : row + 1].clone() for name, value in state.items()}
            forecasts[site][steps] = statistics[row]
    return forecasts


def needed_since(stream: Stream) -> int:
    """The time from which a stream's next forecasts need rows."""
    layout = stream.layout
    look_back = round((layout.history + SPARE_ROWS) * layout.step * SECOND)
    for name, source in layout.sources.items():
        frames = source.look_back + layout.frames * layout.stride
        look_back += round(frames * layout.cameras[name]["step"] * SECOND)
    if layout.target == "power":
        look_back += DAY  # a fault shows by how long it has lasted
    return max(0, stream.cursor - look_back)


def _slowest_step(layout: Layout) -> int:
    """Nanoseconds between two deliveries of the slowest source that the model cannot do without."""
    seconds = [layout.step]
    if not layout.held:
        seconds += [camera["step"] for camera in layout.cameras.values()]
    return round(max(seconds) * SECOND)


def silent_issue(stream: Stream, newest: int, wait: float) -> int | None:
    """While a site that was live is silent, the issue time for which a flagged fallback is due.

    Args:
        stream: The site's.
        newest: The latest time that its data has shown.
        wait: Seconds for which a late source is waited for.
    """
    now = clock.time_ns()
    step = _slowest_step(stream.layout)
    max_gap = stream.model.operation["window"]["max_gap"]
    last_data = max(newest, stream.cursor)
    is_silent = now - last_data > max_gap * step + wait * SECOND
    was_live = now - max(last_data, stream.written) < _LONGEST_SILENCE
    issue = now // step * step
    is_due = issue > stream.written
    return issue if is_silent and was_live and is_due else None
