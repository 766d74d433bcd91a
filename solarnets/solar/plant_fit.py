"""Learning a PV plant's clear-sky power from its power alone.

A physical array is fitted to the rows that look cloudless, so the result holds in seasons that the record lacks.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from solarnets.errors import InputError
from solarnets.solar._shade import fit_skyline
from solarnets.solar._survey import Survey, clear_rows, envelope, evenly, survey_of
from solarnets.solar.array import Array, Plane, Tracker, tracker_at
from solarnets.solar.faults import BRIGHT_DAY
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site

MIN_DAYS = 3
MIN_DAILY_HOURS = 3.0  # of power, for a day to count
_MIN_CLEAR_ROWS = 10
_MOST_FITTED_ROWS = 1200
_MOST_STEPS = 25
_REFINEMENTS = 2
_SCATTER = 0.04  # of cloudless power about its model, from haze, heat and dirt
_DARKER_WEIGHT = 0.6  # of a row under the model, in the first fit, so that unknown shade does not turn the planes
_LOW_POWER = 0.3  # of the peak; errors are relative to a row's power plus this, so that dawn does not decide
_RICHER_GAIN = 0.85  # a tracker or a second plane must cut the misfit to this share of one plane's
_PRIOR_WEIGHT = 0.1  # an unknown that is one `spread` from its start costs as much as a row with this error

_PLATEAU_WIDTH = 0.01  # of the limit, within which clipped values lie
_SLOPE_WIDTH = 0.1  # of the limit: the band under it with which the plateau is compared
_PLATEAU_CROWDING = 3.0  # how many times denser than that band
_LEAST_CLIPPED = 1.03  # the modules must be able to give this many times the limit


class RecordTooShortError(InputError):
    """A record holds too little daylight to learn a plant from."""


class _Unknown(NamedTuple):
    """A number to fit, with its bounds, and how far it usually is from its start."""

    start: float
    low: float
    high: float
    spread: float


class _Design(NamedTuple):
    """A kind of array. ``build`` makes its modules from a value for each unknown, by name."""

    unknowns: dict[str, _Unknown]
    build: Callable[[dict[str, float]], tuple[Plane | Tracker, ...]]


class _Fit(NamedTuple):
    array: Array
    misfit: float
    values: dict[str, float]


_DIMMING = _Unknown(0.0, -0.3, 0.4, 0.05)


def _capacity(start: float) -> _Unknown:
    return _Unknown(start, 0.01 * start, 20 * start, start)


def _tilt() -> _Unknown:
    return _Unknown(25.0, 0.0, 90.0, 20.0)


def _azimuth(start: float) -> _Unknown:
    return _Unknown(start, start - 270, start + 270, 45.0)


def _equator(site: Site) -> float:
    return 180.0 if (site.latitude or 0.0) >= 0 else 0.0


def _unstated(site: Site, **unknowns: _Unknown) -> dict[str, _Unknown]:
    return {name: unknown for name, unknown in unknowns.items() if getattr(site, name) is None}


def _one_plane(site: Site, peak: float) -> _Design:
    def build(values: dict[str, float]) -> tuple[Plane]:
        values = vars(site) | values
        return (Plane(values["tilt"], values["azimuth"] % 360, values["capacity"]),)

    angles = _unstated(site, tilt=_tilt(), azimuth=_azimuth(_equator(site)))
    return _Design({**angles, "capacity": _capacity(peak)}, build)


def _two_planes(site: Site, peak: float) -> _Design:
    def build(values: dict[str, float]) -> tuple[Plane, Plane]:
        values = vars(site) | values
        morning = Plane(values["tilt"], values["morning_azimuth"] % 360, values["morning_capacity"])
        evening = Plane(values["tilt"], values["evening_azimuth"] % 360, values["evening_capacity"])
        return morning, evening

    unknowns = {
        **_unstated(site, tilt=_tilt()),
        "morning_azimuth": _azimuth(90.0),
        "evening_azimuth": _azimuth(270.0),
        "morning_capacity": _capacity(peak / 2),
        "evening_capacity": _capacity(peak / 2),
    }
    return _Design(unknowns, build)


def _tracker(site: Site, peak: float) -> _Design:
    def build(values: dict[str, float]) -> tuple[Tracker]:
        values = vars(site) | values
        return (tracker_at(site, values["max_angle"], values["ground_cover"], values["capacity"]),)

    motion = _unstated(site, max_angle=_Unknown(55.0, 30.0, 90.0, 10.0), ground_cover=_Unknown(0.35, 0.01, 0.8, 0.2))
    return _Design({**motion, "capacity": _capacity(peak)}, build)


def _designs(site: Site, peak: float) -> list[_Design]:
    """The kinds of array that agree with what the site states, the simplest first."""
    if site.tracker:
        return [_tracker(site, peak)]
    designs = [_one_plane(site, peak)]
    if site.azimuth is None:
        designs.append(_two_planes(site, peak))
    if site.tracker is None and site.tilt is None and site.azimuth is None:
        designs.append(_tracker(site, peak))
    return designs


def _fit_design(
    design: _Design, known: Array, survey: Survey, rows: np.ndarray, start: dict[str, float], darker_weight: float = 1.0
) -> _Fit:
    """Robust least squares on cloudless rows, with the limit and the skyline of ``known``."""
    unknowns = {**design.unknowns, "dimming": _DIMMING}
    usual, low, high, spread = np.array(list(unknowns.values())).T
    rows = evenly(rows, _MOST_FITTED_ROWS)
    light = survey.light.at(rows)
    measured = survey.power[rows]
    scale = measured + _LOW_POWER * np.quantile(measured, 0.95)

    def values_at(offsets: np.ndarray) -> dict[str, float]:
        return dict(zip(unknowns, (usual + spread * offsets).tolist(), strict=True))

    def array_at(offsets: np.ndarray) -> Array:
        values = values_at(offsets)
        return replace(known, modules=design.build(values), dimming=values["dimming"])

    def errors(offsets: np.ndarray) -> np.ndarray:
        relative = (array_at(offsets).power(light) - measured) / scale / _SCATTER
        robust = np.sign(relative) * np.sqrt(np.log1p(relative**2))  # Cauchy's loss: a cloudy row pulls little
        robust[relative > 0] *= darker_weight
        return np.append(robust, _PRIOR_WEIGHT / _SCATTER * offsets)

    bounds = (low - usual) / spread, (high - usual) / spread
    first = np.array([start.get(name, unknown.start) for name, unknown in unknowns.items()])
    offsets = np.clip((first - usual) / spread, *bounds)
    found = least_squares(errors, offsets, bounds=bounds, method="dogbox", ftol=1e-3, max_nfev=_MOST_STEPS)
    return _Fit(array_at(found.x), found.cost, values_at(found.x))


def _plateau(survey: Survey) -> float | None:
    """The level at which the highest values crowd on several days, as they do at an inverter's limit."""
    top = np.quantile(survey.power, 0.997)  # not the very highest, which may be a spike
    on_plateau = np.abs(survey.power / top - 1) <= _PLATEAU_WIDTH
    on_slope = ~on_plateau & (survey.power < top) & (survey.power > (1 - _PLATEAU_WIDTH - _SLOPE_WIDTH) * top)
    crowded = on_plateau.sum() / _PLATEAU_WIDTH > _PLATEAU_CROWDING * on_slope.sum() / _SLOPE_WIDTH
    if not crowded or len(np.unique(survey.day[on_plateau])) < 2:
        return None
    return float(np.median(survey.power[on_plateau]))


def _levelled(array: Array, survey: Survey, rows: np.ndarray) -> Array:
    """The array, scaled to lie over half of the cloudless rows. One that lay higher would take haze for shade."""
    ratio = survey.power[rows] / array.power(survey.light.at(rows))
    scale = float(np.median(ratio))
    return replace(array, modules=tuple(part._replace(capacity=scale * part.capacity) for part in array.modules))


def _refined(fit: _Fit, design: _Design, survey: Survey) -> _Fit:
    """The shade on the fitted modules, and then the modules again, on the rows that are cloudless by both."""
    shaded = replace(fit.array, skyline=fit_skyline(survey, fit.array))
    rows = clear_rows(survey, shaded.power(survey.light))
    if len(rows) < _MIN_CLEAR_ROWS:
        return fit
    return _fit_design(design, shaded, survey, rows, fit.values)


def _fit_array(survey: Survey, site: Site, peak: float) -> Array:
    rows = clear_rows(survey, envelope(survey))
    if len(rows) < _MIN_CLEAR_ROWS:
        raise RecordTooShortError(
            f"too little data to learn the plant's clear-sky power: {len(rows)} rows look cloudless, and it needs "
            f"{_MIN_CLEAR_ROWS}. Give a longer record, or state site.tilt, site.azimuth and site.capacity."
        )
    known = Array((), site.ac_limit or _plateau(survey))
    designs = _designs(site, peak)
    # The kind is chosen without shade, since with a made-up skyline one kind can pass for another.
    fits = [_fit_design(design, known, survey, rows, {}, _DARKER_WEIGHT) for design in designs]
    misfits = [fits[0].misfit * _RICHER_GAIN, *(fit.misfit for fit in fits[1:])]
    best = int(np.argmin(misfits))
    fit = fits[best]._replace(array=_levelled(fits[best].array, survey, rows))
    for _ in range(_REFINEMENTS):
        fit = _refined(fit, designs[best], survey)
    array = fit.array

    most = array.unshaded_power(survey.light).max()
    if site.ac_limit is None and array.ac_limit and most < _LEAST_CLIPPED * array.ac_limit:
        return replace(array, ac_limit=None)  # the plateau was the top of cloudless days
    return array


def fit_plant(time: np.ndarray, power: np.ndarray, site: Site, interval: int = 0, model: str = "ineichen") -> Plant:
    """Learn one or two planes or a tracker, the inverter's limit and recurring shade.

    Args:
        time: Ascending int64 UTC nanoseconds. Of a long record, the newest 400 days are used.
        power: In any unit; NaN where it is unknown.
        site: The place. Stated angles, a tracker and an AC limit are kept. The capacity is always fitted, since
            a plant gives less than its nameplate.
        interval: Length in nanoseconds of the mean that ends at each time; 0 for instants.
        model: The clear-sky model.

    Returns:
        The plant, whose ``power`` gives the clear-sky power at any time.

    Raises:
        RecordTooShortError: With fewer than ``MIN_DAYS`` days of ``MIN_DAILY_HOURS`` of power.
    """
    site = site.with_altitude()
    survey = survey_of(time, power, site, interval, model)
    daily_hours = np.bincount(survey.day) * survey.slot_hours
    if (full_days := int((daily_hours >= MIN_DAILY_HOURS).sum())) < MIN_DAYS:
        raise RecordTooShortError(
            f"too little data to learn the plant's clear-sky power: it needs {MIN_DAYS} days with "
            f"{MIN_DAILY_HOURS:g} hours of power, and has {full_days}. "
            "Give a longer record, or state site.tilt, site.azimuth and site.capacity."
        )
    peak = float(survey.as_grid(survey.power).max(axis=1).quantile(BRIGHT_DAY))
    place = Site(site.latitude, site.longitude, site.altitude)
    return Plant(place, _fit_array(survey, site, peak), model, len(daily_hours), peak)
