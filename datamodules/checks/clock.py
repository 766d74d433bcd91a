"""Whether a record's clock keeps the Sun's time, as a whole and from week to week."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from solarnets.datamodules.checks.measured import Measured
from solarnets.datamodules.checks.scale import PEAK_QUANTILE
from solarnets.datamodules.readers.interface import DAY, MINUTE

HOUR = 60 * MINUTE
LEAST_SHIFT = 45 * MINUTE  # a smaller one may be a hill, or a label
EXCESS = 0.01  # of the energy, that must lie clearly above the clear sky

_SHIFT_STEP = 15 * MINUTE
_SHIFTS = np.arange(-DAY // 2, DAY // 2 + 1, _SHIFT_STEP)
_PENALTY_PER_HOUR = 0.01  # of two shifts that fit alike, the smaller is taken
_ENHANCEMENT = 1.15  # times the clear sky, that cloud edges and a clean sky explain
_NOISE = 0.02  # of the clear sky's peak
_EXPLAINED = 0.3  # share of the excess that may remain under the right clock

_FIRST_LIGHT = 0.01  # of the usual peak; so dim a light is diffuse, and comes whichever way an array faces
_DIM = 0.1  # of the usual peak; a day whose rows start or end brighter than this was not seen whole
_EDGES = pd.Index(["dawn", "dusk"])
_PEAK_DAYS = 15
_WEEK = 7
_LEAST_DAYS = 3  # on either side of a jump
_LEAST_JUMP = 40 * MINUTE
_LEAST_JUMP_OF_EDGE = 20 * MINUTE  # clouds move dawn and dusk towards each other, and only a clock moves both alike
_MOST_SCATTER = 0.25  # of a jump, by which the days around it may typically miss their own side


class ShiftedSky(NamedTuple):
    """The clear sky under each of the shifts of a clock, ``(shift, time)``, and its highest value."""

    values: np.ndarray
    peak: float

    def unshifted(self) -> np.ndarray:
        """Under the clock as it is."""
        return self.values[len(_SHIFTS) // 2]


class _Envelope(NamedTuple):
    """The clear sky at every quarter of an hour that a shift of a record's clock can reach."""

    time: np.ndarray
    values: np.ndarray

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.time, self.values)

    def shifted(self, measured: Measured) -> ShiftedSky:
        return ShiftedSky(self.at(measured.time + _SHIFTS[:, None]), self.values.max())


def _envelope_times(measured: Measured) -> np.ndarray:
    half_day = DAY // 2
    own_halves = np.unique(measured.time // half_day)
    halves = np.unique(own_halves[:, None] + [-1, 0, 1])
    return np.unique(halves[:, None] * half_day + np.arange(0, half_day + 1, _SHIFT_STEP))


def shifted_sky(measured: Measured) -> ShiftedSky:
    """Interpolated between quarters of an hour."""
    time = _envelope_times(measured)
    return _Envelope(time, measured.clear_sky(time)).shifted(measured)


def _shift_message(measured: Measured, shift: float) -> str:
    """``shift`` is the nanoseconds that must be added to the stamps."""
    hours = round(shift / _SHIFT_STEP) * _SHIFT_STEP / HOUR
    longitude = measured.site.longitude or 0.0
    mend = "Check data.timezone and data.label"
    if measured.target == "power" and measured.has_clear_sky():
        mend += ", and site.azimuth"
    left_by_mirrored_site = (hours + 2 * longitude / 15 + 12) % 24 - 12
    if abs(left_by_mirrored_site) < LEAST_SHIFT / HOUR:
        mend = f"East is positive in site.longitude: try {-longitude:g}. Or check data.timezone"
    return f"its daylight comes about {abs(hours):g} h {'before' if hours > 0 else 'after'} the Sun's. {mend}"


def _excess(values: np.ndarray, clear: np.ndarray, clear_peak: float) -> float:
    """The share of the energy that lies clearly above this clear sky."""
    headroom = _ENHANCEMENT * max(1, np.quantile(values, PEAK_QUANTILE) / clear_peak)
    above = (values - headroom * clear - _NOISE * clear_peak).clip(min=0)
    return float(above.sum() / values.sum()) if above.any() else 0.0


def envelope_doubt(measured: Measured, sky: ShiftedSky) -> str | None:
    """Clouds only darken the sky, bar brief glints, so the data fits under the true clock's clear sky."""
    values = measured.values
    misfit = np.square((values - sky.values).clip(min=0)).sum(1)
    best = int(np.argmin(misfit * (1 + _PENALTY_PER_HOUR * np.abs(_SHIFTS) / HOUR)))
    now = _excess(values, sky.unshifted(), sky.peak)
    remaining = _excess(values, sky.values[best], sky.peak)
    if abs(_SHIFTS[best]) < LEAST_SHIFT or now < EXCESS or remaining > _EXPLAINED * now:
        return None
    return _shift_message(measured, _SHIFTS[best])


def _running_median(values: np.ndarray, length: int) -> np.ndarray:
    """Of the ``length`` values around each, or of as many of them as there are."""
    neighbour = np.arange(len(values))[:, None] + np.arange(length) - length // 2
    exists = (neighbour >= 0) & (neighbour < len(values))
    ordered = np.sort(np.where(exists, values.take(neighbour, mode="clip"), np.inf), axis=1)
    count = exists.sum(1)
    row = np.arange(len(values))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2


def _edge(time: np.ndarray, light: np.ndarray, lit: np.ndarray, dark: np.ndarray, step: int) -> np.ndarray:
    """When the light crosses ``_FIRST_LIGHT`` between rows ``lit`` and their neighbours ``dark``; NaN if unseen."""
    dark = dark.clip(0, len(time) - 1)
    is_seen = (dark != lit) & (np.abs(time[dark] - time[lit]) <= 1.5 * step)
    share = (light[lit] - _FIRST_LIGHT) / np.maximum(light[lit] - light[dark], 1e-9)
    crossing = time[lit] + share.clip(max=1) * (time[dark] - time[lit])
    return np.where(is_seen, crossing, np.where(light[lit] < _DIM, time[lit], np.nan))


def daylight_edges(measured: Measured) -> pd.DataFrame:
    """Nanoseconds by which each day's first and last light, ``dawn`` and ``dusk``, follow sunrise and sunset.

    The index counts days from 1970. Only days that were seen from dark to dark are given.
    """
    # Days are cut where the record is darkest, which under a wrong clock is not the site's midnight.
    solar_time = measured.time + int((measured.site.longitude or 0.0) / 360 * DAY)
    mean_direction = np.sum(measured.values * np.exp(2j * np.pi * (solar_time % DAY) / DAY))
    brightest = int(np.angle(mean_direction) % (2 * np.pi) / (2 * np.pi) * DAY)
    day = (solar_time - brightest + DAY // 2) // DAY
    _, first_rows, day_number = np.unique(day, return_index=True, return_inverse=True)
    usual_peak = _running_median(np.maximum.reduceat(measured.values, first_rows), _PEAK_DAYS)
    light = measured.values / np.maximum(usual_peak[day_number], 1e-9)
    lit_rows = np.flatnonzero(light > _FIRST_LIGHT)
    lit_days, starts, counts = np.unique(day[lit_rows], return_index=True, return_counts=True)
    first = lit_rows[starts]
    last = lit_rows[starts + counts - 1]

    dates = lit_days.astype("datetime64[D]")
    day_of_year = 1 + (dates - dates.astype("datetime64[Y]")).astype(int)
    noon = lit_days * DAY + DAY / 2 - pvlib.solarposition.equation_of_time_spencer71(day_of_year) * MINUTE
    declination = pvlib.solarposition.declination_spencer71(day_of_year)
    cosine = -np.tan(np.radians(measured.site.latitude or 0.0)) * np.tan(declination)
    half_day = np.arccos(np.where(np.abs(cosine) < 1, cosine, np.nan)) / (2 * np.pi) * DAY
    dawn = _edge(solar_time, light, first, first - 1, measured.step) - (noon - half_day)
    dusk = _edge(solar_time, light, last, last + 1, measured.step) - (noon + half_day)
    is_whole = np.isfinite(dawn + dusk)
    return pd.DataFrame(np.stack([dawn, dusk], 1)[is_whole], lit_days[is_whole], _EDGES)


def daylight_doubt(measured: Measured, edges: pd.DataFrame) -> str | None:
    """For a plant whose clear sky is not known: light that is off centre, and falls outside the day."""
    if len(edges) < _LEAST_DAYS:
        return None
    late = edges.mean(axis=1).median()
    beyond_day = edges["dusk"].median() if late > 0 else -edges["dawn"].median()
    return _shift_message(measured, -late) if abs(late) >= LEAST_SHIFT and beyond_day > 0 else None


def _jump_message(measured: Measured, day: int, jump: float) -> str:
    date = pd.Timestamp(day * DAY)
    is_spring = (date.month <= 6) == ((measured.site.latitude or 0.0) >= 0)
    moved = f"its clock jumps {abs(jump) / HOUR:.1f} h {'ahead' if jump > 0 else 'back'} against the Sun"
    moved += f" on about {date:%Y-%m-%d}"
    if is_spring == (jump > 0):
        return (
            f"{moved}, as one that follows daylight saving does. Give its zone, such as data.timezone=Europe/Berlin, "
            "with data.ignore_offsets=true if the stamps or their header state an offset"
        )
    return (
        f"{moved}, as one that ignores daylight saving does. Give its fixed offset, such as data.timezone=UTC+1, "
        "with data.ignore_offsets=true if the stamps state one"
    )


def jump_doubt(measured: Measured, edges: pd.DataFrame) -> str | None:
    """A day from which dawn and dusk both come later, or both earlier, than in the week before."""
    if len(edges) < 2 * _LEAST_DAYS or np.ptp(edges.to_numpy().mean(1)) < _LEAST_JUMP:
        return None
    edges = edges.assign(late=edges.mean(axis=1))
    week_before = edges.rolling(_WEEK, min_periods=_LEAST_DAYS).median().shift()
    week_after = edges[::-1].rolling(_WEEK, min_periods=_LEAST_DAYS).median()[::-1]
    change = week_after - week_before
    direction = np.sign(change["late"])
    edges_agree = change[["dawn", "dusk"]].mul(direction, axis=0).min(axis=1) >= _LEAST_JUMP_OF_EDGE
    candidates = np.flatnonzero((change["late"].abs() >= _LEAST_JUMP) & edges_agree)
    late = edges["late"].to_numpy()

    def misses(start: int, around: int) -> np.ndarray:
        """How far the days near ``around`` are from the level of their side, if the jump is at ``start``."""
        near = np.arange(max(0, around - _WEEK), min(len(late), around + _WEEK))
        level = np.where(near < start, week_before["late"].iloc[around], week_after["late"].iloc[around])
        return np.abs(late[near] - level)

    for candidate in candidates.tolist():
        starts = range(max(1, candidate - _WEEK), min(len(late), candidate + _WEEK))
        start = min(starts, key=lambda start: misses(start, candidate).sum())
        jump = change["late"].iloc[candidate]
        if start == candidate and misses(start, candidate).mean() < _MOST_SCATTER * abs(jump):
            return _jump_message(measured, edges.index[start], jump)
    return None
