"""One site's stream of forecasts, as the engine keeps it: its place among others, and its steps from a feed."""

import math
import time as clock
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND
from solarnets.datamodules.windows import Windows
from solarnets.deploy._bank import RUN_LENGTH as RUN_LENGTH
from solarnets.deploy._bank import STATISTICS as STATISTICS
from solarnets.deploy._bank import Bank, Step, Steps
from solarnets.deploy._judge import SPELL_SHOWS, spells_at
from solarnets.deploy._output import SLOT, Output
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import SPARE_ROWS, Feed, Span
from solarnets.devices import CPU, moved
from solarnets.predictors.decisions import Request
from solarnets.solar.faults import _is_draw
from solarnets.solar.index import MIN_ELEVATION

_WARM_UP_DAYS = 21  # of 1-minute rows, by default: four times the conformal correction's memory
_LONGEST_SILENCE = DAY  # after which a site's rows are taken for an archive, and get no fallbacks


class Work(NamedTuple):
    """Consecutive issue times that wait for the model.

    Attributes:
        feed: The data that they were cut from.
        inputs: The model's, each ``(issue, ...)``.
        status: Of each, before the model has run.
        can_run: Whether the model has what it needs for each.
        reached: The time up to which nothing is left to do after them.
        spells: The condition at each, if the model reads measurements.
    """

    feed: Feed
    inputs: dict[str, Tensor]
    status: np.ndarray
    can_run: np.ndarray
    reached: int
    spells: np.ndarray | None = None


class Stream:
    """Feeds a model one issue time after another. All times are UTC nanoseconds.

    Args:
        model: An export, or the pretrained model.
        request: The drop and the energy that the rows are to hold, if any.
        output: That of other sites which share the model's module, if there are any.

    Attributes:
        slot: Its place among those.
        climate: The mean and the quantiles of the clear-sky index in the training data.
    """

    def __init__(self, model: Deployed, request: Request | None = None, output: Output | None = None) -> None:
        self.model = model
        self.request = request
        self.layout = model.layout
        self._output = output or Output(Bank(model), request)
        self._bank = self._output.bank
        self.slot = self._bank.add(model.layout)
        self.climate = self._output.climate

    @property
    def state(self) -> dict[str, Tensor]:
        """What the model remembers."""
        return {name: held[self.slot, None].clone() for name, held in self._bank.state.items()}

    @state.setter
    def state(self, state: dict[str, Tensor]) -> None:
        for name, held in self._bank.state.items():
            held[self.slot] = state[name][0].to(held.device)

    @property
    def cursor(self) -> int:
        """The last issue time that it has been fed."""
        return int(self._bank.sites["cursor"][self.slot])

    @cursor.setter
    def cursor(self, time: int) -> None:
        self._bank.sites["cursor"][self.slot] = time

    @property
    def written(self) -> int:
        """Rows up to this time are not given again."""
        return int(self._bank.sites["written"][self.slot])

    @written.setter
    def written(self, time: int) -> None:
        self._bank.sites["written"][self.slot] = time

    @property
    def last(self) -> Step | None:
        """The inputs and the state that went into the last step."""
        return self._bank.last

    def begin(self, start: int, warm_up: float | None = None) -> None:
        """Give rows from ``start`` on. A model with a state is first fed that whole solar day, and some before it.

        Args:
            start: The first issue time that is wanted.
            warm_up: How many days before. By default it is 21 or more for a model with the conformal correction and
                without frames, which take long, and else none. The days on which the model was fitted are left out,
                since it does too well on them. Sources with a short ``memory`` need only that much of the day.
        """
        today = self._midnight(start)
        first_fed = today - round((self._usual_warm_up() if warm_up is None else warm_up) * DAY)
        memories = [source.memory or math.inf for source in self.layout.sources.values()]
        if warm_up is None and (minutes := max(memories, default=math.inf)) < math.inf:
            today = first_fed = max(today, start - round(minutes * MINUTE))
        if fitted := self.model.operation.get("fitted"):
            first_unseen = self._midnight(fitted[-1]) + DAY
            first_fed = min(max(first_fed, first_unseen), today)
        self.cursor = (first_fed if self._bank.remembers() else start) - 1
        self.written = start - 1

    def _usual_warm_up(self) -> float:
        learns_over_days = self._bank.remembers("conformal_counts") and self._bank.takes_runs
        return _warm_up_days(self.layout.step) if learns_over_days else 0

    def progress(self) -> dict[str, Any]:
        """All that the stream needs to go on, as plain values and tensors on the CPU, so that any device can."""
        site = self._bank.sites[self.slot]
        progress = {"state": moved(self.state, CPU), "cursor": self.cursor, "written": self.written}
        progress["stale"] = int(site["stale"])
        if self.slot in self._bank.growth.plants:
            progress["growth"] = self._bank.growth.progress(self.slot) | {"summed": int(site["summed"])}
        return progress

    def resume(self, progress: dict[str, Any]) -> None:
        """Go on from what :meth:`progress` gave."""
        self.cursor = progress["cursor"]
        self.written = progress["written"]
        self.state = progress["state"]
        bank = self._bank
        bank.sites["stale"][self.slot] = progress.get("stale", 0)
        if "growth" in progress and self.slot in bank.growth.plants:
            bank.sites["summed"][self.slot] = progress["growth"]["summed"]
            if change := bank.growth.resume(self.slot, progress["growth"]):
                bank.replant(change)

    def _midnight(self, time: int) -> int:
        return int(self._bank.midnight(self.slot, time))

    def advance(self, feed: Feed, until: int, settled: int) -> Iterator[pd.DataFrame]:
        """Forecast at the issue times after the cursor.

        Args:
            feed: The site's data.
            until: The last issue time that is wanted.
            settled: A bad frame up to this time is skipped, and a later one is waited for.

        Yields:
            The new rows of the output, in parts. The cursor has moved past a part by the time that it is given.
        """
        yield from self._forecasts(feed, until, settled)
        while feed.notes:
            say(feed.notes.pop(0))

    def _forecasts(self, feed: Feed, until: int, settled: int) -> Iterator[pd.DataFrame]:
        for work in self.work(feed, until, settled):
            yield self.rows(work, self._bank.run(self._steps(work)))

    def work(self, feed: Feed, until: int, settled: int) -> Iterator[Work]:
        """The first half of :meth:`advance`, for whoever runs the model. Give each part to :meth:`rows` in turn."""
        spells = self._judge(feed) if self.layout.history else None
        for span in feed.spans(self.cursor, until, settled):
            rows = self._needed(span.windows, span.rows)
            if not len(rows):
                self._bank.move_to(self.slot, span.reached)
                continue
            work = self._work(feed, span._replace(rows=rows))
            if spells is not None:
                issue = span.windows.time[rows]
                last = feed.series["time"].searchsorted(issue, "right") - 1
                work = work._replace(spells=spells_at(issue, spells[last], feed.series["time"][last], feed.step))
            yield work

    def _judge(self, feed: Feed) -> np.ndarray:
        """Hide the feed's rows that are part of a spell. Returns each row's."""
        series = feed.series
        site = self._bank.sites[self.slot]
        peak = np.fmax.accumulate(series["clear_sky"]) if np.isnan(site["peak"]) else site["peak"]
        slot = np.full(len(series["time"]), self.slot)
        observed, spells = self._bank.judge.judged(slot, series, np.full(len(slot), peak, "float32"))
        if self.layout.target != "power":
            observed[np.isnan(series["observed"])] = np.nan  # what the BSRN's limits have taken out
        elif site["screens"]:
            observed[_is_draw(observed, series["elevation"])] = 0.0
        series["observed"] = observed
        return spells

    def _steps(self, work: Work) -> Steps:
        return Steps(np.full(len(work.status), self.slot), work.inputs, work.status, work.can_run, spells=work.spells)

    def rows(self, work: Work, forecasts: np.ndarray) -> pd.DataFrame:
        """The new rows of the output, from the model's mean and quantiles ``(issue, horizon, statistic)``."""
        table = self._output.rows(self._steps(work), forecasts, lambda _, time, ahead: work.feed.clear_sky(time, ahead))
        self._bank.move_to(self.slot, work.reached)
        return table.drop(columns=SLOT, errors="ignore")

    def stale(self, now: int) -> pd.DataFrame:
        """The rows for a time at which nothing has come: the fallback, with the status ``stale``."""
        return self._output.stale(np.array([self.slot]), np.array([now])).drop(columns=SLOT)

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


def _warm_up_days(step_s: float) -> float:
    """They grow with the step, as the memory of the conformal correction does."""
    return _WARM_UP_DAYS * math.sqrt(max(1.0, step_s / 60))


def needed_since(stream: Stream) -> int:
    """The time from which a stream's next forecasts need rows."""
    layout = stream.layout
    look_back = round((layout.history + SPARE_ROWS) * layout.step * SECOND)
    for name, source in layout.sources.items():
        frames = source.look_back + layout.frames * layout.stride
        look_back += round(frames * layout.cameras[name]["step"] * SECOND)
    if layout.target == "power":
        look_back += DAY
    if layout.history:  # a spell shows by how long it has lasted
        judged = stream._bank.judge.conditions.look_back * round(layout.step * SECOND)
        look_back += judged + (0 if layout.cameras else SPELL_SHOWS)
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
    last_given = max(stream.written, int(stream._bank.sites["stale"][stream.slot]))
    was_live = now - max(last_data, last_given) < _LONGEST_SILENCE
    issue = now // step * step
    is_due = issue > last_given
    return issue if is_silent and was_live and is_due else None
