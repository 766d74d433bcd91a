"""Learning a PV plant's clear-sky power from its power alone.

A physical array is fitted to the rows that look cloudless, so the result holds in seasons that the record lacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from solarnets.errors import InputError, _unless_fault
from solarnets.solar._array_fit import ArrayTask, fit_arrays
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
_REFINEMENTS = 2
_DARKER_WEIGHT = 0.6  # of a row under the model, in the first fit, so that unknown shade does not turn the planes
_RICHER_GAIN = 0.85  # a tracker or a second plane must cut the misfit to this share of one plane's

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


class _Problem(NamedTuple):
    """A design to fit to a survey's cloudless ``rows``, with the limit and the skyline of ``known``."""

    design: _Design
    known: Array
    survey: Survey
    rows: np.ndarray
    start: dict[str, float]

    def unknowns(self) -> dict[str, _Unknown]:
        return {**self.design.unknowns, "dimming": _DIMMING}

    def values_at(self, offsets: np.ndarray) -> dict[str, float]:
        """The unknowns, which are counted in spreads from their usual values."""
        pairs = zip(self.unknowns().items(), offsets.tolist(), strict=False)
        return {name: unknown.start + unknown.spread * offset for (name, unknown), offset in pairs}

    def array_at(self, offsets: np.ndarray) -> Array:
        values = self.values_at(offsets)
        return replace(self.known, modules=self.design.build(values), dimming=values["dimming"])

    def as_task(self) -> ArrayTask:
        unknowns = self.unknowns()
        usual, low, high, spread = np.array(list(unknowns.values())).T
        first = np.array([self.start.get(name, unknown.start) for name, unknown in unknowns.items()])
        rows = evenly(self.rows, _MOST_FITTED_ROWS)
        return ArrayTask(
            usual=self.array_at(np.zeros(len(unknowns))),
            varied=[self.array_at(offsets) for offsets in np.eye(len(unknowns))],
            first=(first - usual) / spread,
            low=(low - usual) / spread,
            high=(high - usual) / spread,
            light=self.survey.light.at(rows),
            measured=self.survey.power[rows],
        )


def _solved(problems: list[_Problem], darker_weight: float = 1.0) -> list[_Fit]:
    """Robust least squares, for all problems at once."""
    found = fit_arrays([problem.as_task() for problem in problems], darker_weight)
    pairs = zip(problems, found, strict=True)
    return [_Fit(problem.array_at(own.offsets), own.misfit, problem.values_at(own.offsets)) for problem, own in pairs]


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


class _History(NamedTuple):
    """A plant's record, as :func:`fit_plant` takes it."""

    time: np.ndarray
    power: np.ndarray
    site: Site
    interval: int
    model: str


class _Study(NamedTuple):
    """A plant's survey, its first guess of the cloudless ``rows``, and the most power of a bright day."""

    site: Site
    model: str
    survey: Survey
    rows: np.ndarray
    peak: float

    def first_problems(self) -> list[_Problem]:
        """The kind is chosen without shade, since with a made-up skyline one kind can pass for another."""
        known = Array((), self.site.ac_limit or _plateau(self.survey))
        return [_Problem(design, known, self.survey, self.rows, {}) for design in _designs(self.site, self.peak)]

    def plant(self, array: Array) -> Plant:
        site = self.site
        most = array.unshaded_power(self.survey.light).max()
        if site.ac_limit is None and array.ac_limit and most < _LEAST_CLIPPED * array.ac_limit:
            array = replace(array, ac_limit=None)  # the plateau was the top of cloudless days
        place = Site(site.latitude, site.longitude, site.altitude)
        return Plant(place, array, self.model, int(self.survey.day.max()) + 1, self.peak)


def _studied(history: _History) -> _Study | RecordTooShortError:
    site = history.site.with_altitude()
    survey = survey_of(history.time, history.power, site, history.interval, history.model)
    too_little = "too little data to learn the plant's clear-sky power"
    mend = "Give a longer record, or state site.tilt, site.azimuth and site.capacity."
    daily_hours = np.bincount(survey.day) * survey.slot_hours
    if (full_days := int((daily_hours >= MIN_DAILY_HOURS).sum())) < MIN_DAYS:
        needs = f"it needs {MIN_DAYS} days with {MIN_DAILY_HOURS:g} hours of power"
        return RecordTooShortError(f"{too_little}: {needs}, and has {full_days}. {mend}")
    rows = clear_rows(survey, envelope(survey))
    if len(rows) < _MIN_CLEAR_ROWS:
        return RecordTooShortError(
            f"{too_little}: {len(rows)} rows look cloudless, and it needs {_MIN_CLEAR_ROWS}. {mend}"
        )
    peak = float(survey.as_grid(survey.power).max(axis=1).quantile(BRIGHT_DAY))
    return _Study(site, history.model, survey, rows, peak)


def _best_designs(studies: list[_Study]) -> list[_Problem]:
    """Each plant's kind of array, with the fitted array as ``known``."""
    candidates = [study.first_problems() for study in studies]
    all_fits = iter(_solved(list(chain.from_iterable(candidates)), _DARKER_WEIGHT))
    chosen = []
    for problems in candidates:
        fits = [next(all_fits) for _ in problems]
        best = int(np.argmin([fits[0].misfit * _RICHER_GAIN, *(fit.misfit for fit in fits[1:])]))
        problem = problems[best]
        levelled = _levelled(fits[best].array, problem.survey, problem.rows)
        chosen.append(problem._replace(known=levelled, start=fits[best].values))
    return chosen


def _with_shade(problem: _Problem) -> _Problem:
    """The shade on the fitted modules, and the rows that are cloudless by both."""
    shaded = replace(problem.known, skyline=fit_skyline(problem.survey, problem.known))
    return problem._replace(known=shaded, rows=clear_rows(problem.survey, shaded.power(problem.survey.light)))


def _refined(problems: list[_Problem]) -> list[_Problem]:
    """With the modules fitted again under their shade. A plant stays as it is if that leaves too few rows."""
    shaded = dict(enumerate(map(_with_shade, problems)))
    shaded = {number: problem for number, problem in shaded.items() if len(problem.rows) >= _MIN_CLEAR_ROWS}
    refined = list(problems)
    for (number, problem), fit in zip(shaded.items(), _solved(list(shaded.values())), strict=True):
        refined[number] = problem._replace(known=fit.array, start=fit.values)
    return refined


def _fit_plants(histories: Sequence[_History]) -> list[Plant | RecordTooShortError]:
    """:func:`fit_plant` for many plants in one batch. Each gets what it would get alone."""
    studies = [_studied(history) for history in histories]
    problems = _best_designs([study for study in studies if isinstance(study, _Study)])
    for _ in range(_REFINEMENTS):
        problems = _refined(problems)
    arrays = (problem.known for problem in problems)
    return [study.plant(next(arrays)) if isinstance(study, _Study) else study for study in studies]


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
    (plant,) = _fit_plants([_History(time, power, site, interval, model)])
    return _unless_fault(plant)
