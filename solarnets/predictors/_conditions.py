"""The condition of a plant or a sensor, judged from its own past rows, and what its meter will read in that condition.

Nothing is remembered, and no later row is read. The engine gives the rows that it holds, and an export its history.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.predictors.history import _row_times
from solarnets.solar._site_inputs import saved_plant
from solarnets.solar.array import stated_array
from solarnets.solar.site import Site
from solarnets.tensors import last_where

CONDITIONS = ("normal", "outage", "capped", "stuck", "implausible", "changed")
NORMAL, OUTAGE, CAPPED, STUCK, IMPLAUSIBLE, CHANGED = range(len(CONDITIONS))
OLDEST = 1440.0  # minutes; an older spell counts as so old, so that two days of rows always show the age

# Shares are of the *peak*, which is the most of a bright day.
_PEAK_IRRADIANCE = 1000.0  # W/m2
_PEAK_OF_CAPACITY = 0.7  # where a small inverter clips, if no limit is stated
_LIT = 0.12  # the clear sky from which even an overcast one wakes an inverter
_DEAD = 0.001  # up to which a meter shows only its own offset
_DEAD_INDEX = 0.005  # the clear-sky index that no cloud gives
_DARKEST_INDEX = 0.1  # of an ordinary dark day, which a coarse meter may round to 0
_TRIP_MINUTES = 30.0  # without power, if it went at once
_FADE_MINUTES = 150.0  # if it faded or never came, as under a thunderstorm
_BRIGHT_INDEX = 0.2  # from which no cloud takes all light within two rows
_FLAT_MINUTES = 60.0
_LEAST_FLAT_ROWS = 4
_LEAST_FLAT = 0.02
_CAP_WOBBLE = 0.01  # of its own level, within which a controller holds a plant
_EVIDENCE = 5.0  # times the wobble or the meter's resolution, by which the Sun alone would have moved a flat value
_CLIPPING = 0.95  # from which a flat value is the inverter's limit
_BRIGHTEST_INDEX = 1.2  # that can last for an hour
_LEAP = 3.0  # times the row before
_RESOLUTION_ROWS = 96
_LONGEST_BREAK = 2880.0  # minutes without a row, across which a spell goes on

# A spell that is a minutes old lasts for h more with the chance (a / (a + h)) ** _PERSISTENCE, as in a Pareto law.
_PERSISTENCE = 0.5


class _Plausible(NamedTuple):
    """Values lie from ``lowest`` to ``highest`` peaks, and so many times the clear sky above that."""

    lowest: float
    highest: float
    most_index: float


_PLAUSIBLE = {
    "ghi": _Plausible(-0.1, 0.25, 2.2),
    "dni": _Plausible(-0.1, 1.5, 0.0),
    "power": _Plausible(-0.5, 6.0, 0.0),
}


class Past(NamedTuple):
    """Rows in time order, each ``(batch, row)``. One line may hold several sites, if days lie between their times.

    Attributes:
        minutes: The time of each, in float64.
        measured: NaN where there is none.
        clear_sky: 0 or NaN at night.
        peak: The site's.
    """

    minutes: Tensor
    measured: Tensor
    clear_sky: Tensor
    peak: Tensor


class Spells(NamedTuple):
    """The ``condition`` as in ``CONDITIONS``, the ``level`` that the meter keeps, and the ``age`` in minutes."""

    condition: Tensor
    level: Tensor
    age: Tensor


class Operated(NamedTuple):
    """What the meter will read, the ``condition`` ``(batch,)``, and the mean that is ``possible`` for a sound plant."""

    mean: Tensor
    quantiles: Tensor
    condition: Tensor
    possible: Tensor


def peak_of(layout: Layout) -> float:
    """The most of a bright day in the target's unit, or NaN if only a column of clear-sky values can tell."""
    if layout.target != "power":
        return _PEAK_IRRADIANCE
    if layout.ac_limit:
        return float(layout.ac_limit)
    if plant := saved_plant(layout):
        return plant.peak
    array = stated_array(Site(**layout.site))
    return _PEAK_OF_CAPACITY * array.capacity if array else torch.nan


def _before(values: Tensor, rows: int, first: float) -> Tensor:
    """Each row's value of so many rows earlier."""
    return nn.functional.pad(values, [rows, 0], value=first)[:, : values.shape[1]]


def _least(values: Tensor, rows: int, place: Tensor) -> Tensor:
    """The least of so many rows up to each, of which only the last ``place + 1`` count. Each pass doubles the span."""
    span = 1
    while span < rows:
        shift = min(span, rows - span)
        values = torch.where(place >= shift, values.minimum(_before(values, shift, 0.0)), values)
        span += shift
    return values


def _at_level(quantiles: Tensor, levels: Tensor, wanted: Tensor) -> Tensor:
    """The quantile function, by straight lines. Under level 0 it is minus infinity, and over 1 infinity."""
    upper = torch.bucketize(wanted, levels).clamp(1, levels.shape[0] - 1)
    share = ((wanted - levels[upper - 1]) / (levels[upper] - levels[upper - 1])).clamp(0.0, 1.0)
    values = quantiles.gather(-1, upper - 1).lerp(quantiles.gather(-1, upper), share)
    return torch.where(wanted <= 0, -torch.inf, torch.where(wanted >= 1, torch.inf, values))


class Conditions(nn.Module):
    """Judges rows, and turns the forecast of a sound plant into that of its meter.

    Args:
        layout: The data. Without it, nothing can be judged.
        climate: The mean and the quantiles of the clear-sky index, for :meth:`or_climate`.

    Attributes:
        peak: That of the layout's own site.
        look_back: The rows that it needs before a spell.
    """

    levels: Tensor
    leads: Tensor
    climate: Tensor

    def __init__(self, layout: Layout | None = None, climate: Sequence[float] = ()) -> None:
        super().__init__()
        layout = layout or Layout("")
        self.is_power = layout.target == "power"
        self.is_beam = layout.target == "dni"
        self.peak = float(peak_of(layout))
        self.step = float(layout.step or 60) / 60
        self.flat_rows = max(_LEAST_FLAT_ROWS, round(_FLAT_MINUTES / self.step))
        self.look_back = max(self.flat_rows, _RESOLUTION_ROWS) + 1
        self.wobble = _CAP_WOBBLE if self.is_power else 0.0
        self.outage, self.capped, self.stuck, self.implausible = OUTAGE, CAPPED, STUCK, IMPLAUSIBLE
        self.oldest = OLDEST
        self.lit = _LIT
        self.dead = _DEAD
        self.brightest_index = _BRIGHTEST_INDEX
        self.lowest, self.highest, self.most_index = _PLAUSIBLE.get(layout.target, _PLAUSIBLE["ghi"])
        self.leap = _LEAP
        self.dead_index = _DEAD_INDEX
        self.darkest_index = _DARKEST_INDEX
        self.trip_minutes = _TRIP_MINUTES
        self.fade_minutes = _FADE_MINUTES
        if self.is_beam:  # any cloud takes all of it
            self.trip_minutes = self.fade_minutes = torch.inf
        self.bright_index = _BRIGHT_INDEX
        self.least_flat = _LEAST_FLAT
        self.evidence = _EVIDENCE
        self.clipping = _CLIPPING if self.is_power else torch.inf
        self.resolution_rows = _RESOLUTION_ROWS
        self.longest_break = _LONGEST_BREAK
        self.persistence = _PERSISTENCE
        self.issues_at_frames = bool(layout.cameras)
        self.register_buffer("climate", torch.tensor(climate, dtype=torch.float32), persistent=False)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        self.register_buffer("leads", torch.tensor(layout.horizons, dtype=torch.float32), persistent=False)

    def _is_implausible(self, past: Past) -> Tensor:
        """A plant may have grown, so well under its highest value only a leap counts."""
        _, measured, clear_sky, peak = past
        is_outside = (measured < self.lowest * peak) | (measured > self.highest * peak + self.most_index * clear_sky)
        leaps = (measured > self.highest / self.leap * peak) & (measured > self.leap * _before(measured, 1, torch.inf))
        return is_outside | leaps if self.is_power else is_outside

    def _is_dead(self, past: Past) -> Tensor:
        return past.measured <= (self.dead * past.peak).maximum(self.dead_index * past.clear_sky)

    def is_odd(self, past: Past) -> Tensor:
        """Rows that may be part of a spell. It is quick, and a site without any is sound."""
        measured = past.measured
        stands = (measured - _before(measured, 1, torch.nan)).abs() <= self.wobble * measured
        is_flat = stands & (measured > self.least_flat * past.peak)
        return is_flat | self._is_implausible(past) | (self._is_dead(past) & (past.clear_sky > self.lit * past.peak))

    def _outages(self, past: Past, starts: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
        """Where one is evident, and the age of any run of dead rows. Nights neither end one nor count for it."""
        minutes, measured, clear_sky, peak = past
        is_dead = self._is_dead(past)
        shows = is_dead & (clear_sky > self.lit * peak) & (self.darkest_index * clear_sky > resolution)
        is_alive = ~is_dead & ~measured.isnan()
        first = last_where(is_alive | starts) - 1
        shown = shows.long().cumsum(1)
        shown_in_run = shown - (shown - shows.long()).gather(1, first)
        began = (last_where(shows & (shown_in_run == 1)) - 1).clamp(min=0)
        age = torch.where(shown_in_run > 0, minutes - minutes.gather(1, began) + self.step, 0.0)
        is_bright = (measured > self.bright_index * clear_sky) & (clear_sky > self.lit * peak)
        tripped = (is_bright | (_before(is_bright.long(), 1, 0.0) > 0)).gather(1, first) & ~starts.gather(1, first)
        evident_after = torch.where(tripped, self.trip_minutes, self.fade_minutes)
        return shown_in_run * self.step >= evident_after, age

    def _flats(self, past: Past, place: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
        """Where a value evidently stands still although the Sun moves, and the age of any run of flat rows."""
        minutes, measured, clear_sky, peak = past
        lowest = _least(measured, self.flat_rows, place)
        highest = -_least(-measured, self.flat_rows, place)
        is_whole = place >= self.flat_rows - 1
        is_flat = is_whole & (highest - lowest <= self.wobble * measured) & (measured > self.least_flat * peak)
        before_run = last_where(~is_flat) - 1
        first = (before_run + 2 - self.flat_rows).clamp(0, measured.shape[1] - 1)

        sun = clear_sky.maximum(self.least_flat * peak).log().nan_to_num()
        course = (sun - _before(sun, 1, 0.0)).abs().double().cumsum(1)
        expected = measured * (course - course.gather(1, first))
        unseen = resolution.maximum(self.wobble * measured).maximum(self.dead * peak)
        is_clipped = (measured >= self.clipping * peak) & (clear_sky > self.lit * peak)
        shows = is_flat & (expected > self.evidence * unseen) & ~is_clipped
        age = torch.where(is_flat, minutes - minutes.gather(1, first) + self.step, 0.0)
        return is_flat & (last_where(shows) - 1 > before_run), age

    def forward(self, past: Past) -> Spells:
        """Each row's. The age is also that of a spell which is not evident yet."""
        past = Past(past.minutes, past.measured, past.clear_sky.nan_to_num(), past.peak)
        since_last = past.minutes - _before(past.minutes, 1, -torch.inf)
        starts = (since_last > self.longest_break) | (since_last < 0)
        place = torch.arange(starts.shape[1], device=starts.device) + 1 - last_where(starts)

        # The least change between two bright rows. Dim ones say nothing of how a meter rounds.
        earlier = _before(past.measured, 1, torch.nan)
        change = (past.measured - earlier).abs()
        is_telling = (change > 0) & ~starts & (past.measured.minimum(earlier) > self.least_flat * past.peak)
        resolution = _least(torch.where(is_telling, change, torch.inf), self.resolution_rows, place)
        resolution = torch.where(resolution < self.lit * past.peak / 2, resolution, 0.0)

        is_out, outage_age = self._outages(past, starts, resolution)
        is_flat, flat_age = self._flats(past, place, resolution)
        exceeds_sky = past.measured > self.brightest_index * past.clear_sky + self.least_flat * past.peak
        of_flat = torch.where(exceeds_sky, self.stuck, self.capped if self.is_power else self.stuck)
        condition = torch.where(is_out, self.outage, is_flat * of_flat)
        condition = torch.where(self._is_implausible(past), self.implausible, condition)
        level = torch.where(is_flat, past.measured, 0.0)
        return Spells(condition, level, outage_age.maximum(flat_age).clamp(max=self.oldest).float())

    def of_history(self, inputs: dict[str, Tensor]) -> Spells:
        """Of each row of a predictor's history. Streams of other plants bring their ``peak``."""
        measured = inputs["history"]
        clear_sky = inputs["history_clear_sky"].nan_to_num()
        peak = clear_sky.new_full([measured.shape[0], 1], self.peak)
        if "peak" in inputs:
            peak = inputs["peak"][:, None]
        elif "site" in inputs and self.is_power:
            peak = peak * torch.nan
        peak = torch.where(peak.isnan(), torch.cat([clear_sky, inputs["clear_sky"]], 1).amax(1, True), peak)
        minutes = _row_times(inputs, int(60e9 * self.step), self.issues_at_frames).double() / 60e9
        return self.forward(Past(minutes, measured, clear_sky, torch.where(peak > 0, peak, torch.nan)))

    def or_climate(self, mean: Tensor, quantiles: Tensor, clear_sky: Tensor, spells: Spells) -> tuple[Tensor, Tensor]:
        """The climate's forecast stands in where a model gives none without the rows of a spell."""
        lacks = (spells.condition != 0)[:, None] & ~mean.isfinite()
        usual = clear_sky[..., None] * self.climate
        return torch.where(lacks, usual[..., 0], mean), torch.where(lacks[..., None], usual[..., 1:], quantiles)

    def goes_on(self, spells: Spells) -> Tensor:
        """The chance that each spell ``(batch,)`` lasts until each valid time, ``(batch, horizon)``."""
        age = spells.age[:, None].clamp(min=self.step)
        lasts = (spells.condition >= self.outage) & (spells.condition <= self.stuck)
        return lasts[:, None] * (age / (age + self.leads)) ** self.persistence

    def mixed(self, mean: Tensor, quantiles: Tensor, spells: Spells, goes_on: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture of going on and recovering. A stuck meter keeps its level, and any other is held under it.

        Args:
            mean: Of a sound plant, ``(batch, horizon)``.
            quantiles: Likewise, ``(batch, horizon, level)``.
            spells: At each issue time, ``(batch,)``.
            goes_on: From :meth:`goes_on`.
        """
        level = spells.level[:, None, None]
        is_stuck = (spells.condition == self.stuck)[:, None, None]
        chance = goes_on[..., None]
        recovers = (1 - chance).clamp(min=1e-6)
        under = torch.where(is_stuck, _at_level(quantiles, self.levels, self.levels / recovers), quantiles)
        over = _at_level(quantiles, self.levels, (self.levels - chance) / recovers)
        mixture = torch.where(chance > 0, under.minimum(over.maximum(level)), quantiles)

        kept_share = quantiles.minimum(level).sum(2) / quantiles.sum(2).clamp(min=1e-30)
        held = torch.where(is_stuck[..., 0], level[..., 0], (mean * kept_share).minimum(level[..., 0]))
        return mean.lerp(held, goes_on), mixture
