"""A PV plant's part in preparing data: its faults, and clear-sky power that is learned for each fold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solarnets.datamodules.splits import Fold, solar_day
from solarnets.datamodules.store import Record, StoreInfo
from solarnets.errors import InputError, _unless_fault
from solarnets.solar._site_inputs import saved_plant as saved_plant
from solarnets.solar.array import Array, Plane, stated_array
from solarnets.solar.faults import find_faults
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.plant import Plant
from solarnets.solar.plant_fit import MIN_DAYS, RecordTooShortError, _fit_plants, _History, fit_plant
from solarnets.solar.site import Site

PLANT_QUALITY = "plant"  # the quality level that leaves faults out of any record of power
_USUAL_TILT = 25.0  # degrees, of roofs and fields alike; nearer to the equator it is the latitude
_HIGH_SUN = 10.0  # degrees; lower, a guessed plane says little of the true one
_BRIGHTEST = 0.95  # the quantile of a short record that is taken for its clear sky


def leaves_faults_out(site: Site, own_clear_sky: bool, quality: str | None) -> bool:
    """Whether faults are left out. One stated plane, or the user's own clear sky, takes the record as it is."""
    plain_plane = stated_array(site) is not None and not (site.planes or site.tracker or site.ac_limit)
    return quality == PLANT_QUALITY or not (quality is None or plain_plane or own_clear_sky)


def screen_power(series: dict[str, np.ndarray], step: int, leave_out: bool, peak: float | None) -> list[str]:
    """Count the faults in ``series``, and return the notes.

    With ``leave_out``, ``observed`` loses what is evidently faulty at its own time, and ``fault`` marks whole faults.
    """
    power = series["observed"]
    faults = find_faults(series["time"], power, series["elevation"], step, peak)
    counts = {
        "in outages": faults.outage.whole.sum(),
        "stuck": faults.stuck.whole.sum(),
        "of night-time draw": faults.draw.sum(),
    }
    if leave_out:
        power[faults.outage.evident | faults.stuck.evident] = np.nan
        power[faults.draw] = 0.0
        series["fault"] = faults.outage.whole | faults.stuck.whole
    if not any(counts.values()):
        return []
    found = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    if leave_out:
        return [f"Values of power that are left out: {found}."]
    return [f"Values of power that look faulty: {found}. Add quality={PLANT_QUALITY} to leave them out."]


def learn_plant(record: Record, issue: np.ndarray, fold: Fold) -> Plant:
    """The plant of a fold's training and validation days. A day that holds a test row is not used.

    Args:
        record: The data.
        issue: The issue times, to which the fold's rows point.
        fold: The rows in each role.
    """
    info = record.info
    series = record.series
    site = Site(**info.site)
    longitude = site.longitude or 0.0
    issue_day = solar_day(issue, longitude)
    fitted = np.union1d(fold.train, fold.validation)
    days = np.setdiff1d(issue_day[fitted], issue_day[fold.test])
    rows = np.isin(solar_day(series["time"], longitude), days)
    if "fault" in series:
        rows &= series["fault"] == 0
    try:
        return fit_plant(series["time"][rows], series["observed"][rows], site, info.interval, info.clear_sky)
    except RecordTooShortError as error:
        raise RecordTooShortError(f"{info.source}: {error}") from error


class FirstPlant(NamedTuple):
    """A plant, and a sentence on how it was found."""

    plant: Plant
    note: str


def _guessed_plant(info: StoreInfo, series: dict[str, np.ndarray], span: str) -> Plant:
    """One plane that faces the equator, as large as the brightest rows suggest. What the site states is kept."""
    site = Site(**info.site)
    latitude = site.latitude or 0.0
    tilt = min(abs(latitude), _USUAL_TILT) if site.tilt is None else site.tilt
    towards_equator = 180.0 if latitude >= 0 else 0.0
    azimuth = towards_equator if site.azimuth is None else site.azimuth
    place = Site(site.latitude, site.longitude, site.altitude)
    of_unit_size = Plant(place, Array((Plane(tilt, azimuth, 1.0),), None), info.clear_sky, days=0, peak=1.0)

    capacity = site.capacity
    if capacity is None:
        lit = (series["elevation"] > _HIGH_SUN) & (series["observed"] > 0)
        if not lit.any():
            raise InputError(
                f"{info.source} has no power by day {span}, so the plant's size is unknown. "
                "Give a later start or a longer record, or state site.capacity."
            )
        sizes = series["observed"][lit] / of_unit_size.power(series["time"][lit], info.interval)
        capacity = float(np.quantile(sizes, _BRIGHTEST))
    return replace(of_unit_size, array=Array((Plane(tilt, azimuth, capacity),), site.ac_limit), peak=capacity)


def _first_guess(info: StoreInfo, series: dict[str, np.ndarray], span: str) -> FirstPlant | InputError:
    try:
        plant = _guessed_plant(info, series, span)
    except InputError as error:
        return error
    (plane,) = plant.array.modules
    return FirstPlant(
        plant,
        f"{info.source} is too short {span} to learn the plant's clear-sky power, which takes {MIN_DAYS} days. "
        f"A plane with tilt {plane.tilt:.0f}, azimuth {plane.azimuth:.0f} and capacity {plane.capacity:.3g} is "
        "assumed, so trust the forecast less. Give a longer record, or state site.tilt, site.azimuth and "
        "site.capacity.",
    )


def _first_plants(records: Sequence[tuple[StoreInfo, dict[str, np.ndarray], str]]) -> list[FirstPlant | InputError]:
    """:func:`first_plant` for the arguments of many plants, in one batch. A fault stands in place of its plant."""
    histories = []
    for info, series, _ in records:
        power = np.where(series.get("fault", 0) == 0, series["observed"], np.nan)
        histories.append(_History(series["time"], power, Site(**info.site), info.interval, info.clear_sky))
    pairs = zip(_fit_plants(histories), records, strict=True)
    return [
        FirstPlant(plant, plant.describe()) if isinstance(plant, Plant) else _first_guess(*own) for plant, own in pairs
    ]


def first_plant(info: StoreInfo, series: dict[str, np.ndarray], span: str) -> FirstPlant:
    """The plant of a whole record: learned, or guessed if the record is too short for that.

    Args:
        info: The record's description.
        series: Its series.
        span: Words for the part of the user's files that it is.
    """
    (first,) = _first_plants([(info, series, span)])
    return _unless_fault(first)


def plant_clear_sky(plant: Plant, series: dict[str, np.ndarray], interval: int) -> np.ndarray:
    """A store's ``clear_sky`` series under this plant: NaN where the Sun is too low for an index."""
    daylight = series["elevation"] >= MIN_ELEVATION
    sun = np.stack([series["elevation"][daylight], series["azimuth"][daylight]], 1)
    clear = np.full(len(daylight), np.nan, "float32")
    clear[daylight] = plant.power(series["time"][daylight], interval, sun)
    return clear
