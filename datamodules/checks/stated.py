"""Whether what the user states, of the site and of the column, can be true of the record."""

from dataclasses import replace

import numpy as np
import pandas as pd

from solarnets.datamodules.checks.clock import HOUR, daylight_edges
from solarnets.datamodules.checks.measured import Measured
from solarnets.datamodules.checks.scale import PEAK_QUANTILE
from solarnets.datamodules.readers.interface import DAY

_NEGATIVE = 0.05  # of the peak, which is more than an inverter draws at night
_NEGATIVE_SHARE = 0.05  # of the rows
_LEAST_DISTINCT = 5  # negative values; fewer are error codes
_REVERSED = 10.0  # times the highest value, that the lowest reaches
_OVER_LIMIT = 1.5
_UNDER_LIMIT = 0.01
_UNIT_STEPS = (500.0, 2000.0)  # around the 1000 between W and kW
_LEAST_DAYS = 2
_MISFIT_DAYLIGHT = 4 * HOUR  # by which dawn and dusk together miss the Sun's; hills and haze explain less
_MUCH_BETTER = 0.35  # of the stated value's misfit, that another must have
_POLAR_CIRCLE = 66.5  # degrees, beyond which the Sun may neither rise nor set
_LEAST_TILT = 10.0  # degrees, from which the azimuth shows


def sign_doubt(values: np.ndarray) -> str | None:
    """Of power as it was read: generation that counts as negative, or from which a load has been taken."""
    low, high = np.quantile(values, [1 - PEAK_QUANTILE, PEAK_QUANTILE])
    negative = values[values < -_NEGATIVE * max(high, -low)]
    if len(negative) < _NEGATIVE_SHARE * len(values) or len(np.unique(negative)) < _LEAST_DISTINCT:
        return None
    if -low > _REVERSED * high:
        return "its generation has a negative sign. Give its unit with a minus, as in data.unit=-kW"
    return (
        "its power is often far under 0, as that of a net meter, which takes the load from the generation. "
        "Name the generation's own column with data.columns.power=NAME"
    )


def unit_doubt(measured: Measured) -> str | None:
    """A day from which all peaks are a thousand times as high, or as low."""
    peaks = pd.Series(measured.values).groupby(measured.days()).max()
    peaks = peaks[peaks > 0]
    if len(peaks) < 2 * _LEAST_DAYS or peaks.max() < _UNIT_STEPS[0] * peaks.min():
        return None
    is_low = (peaks < np.sqrt(peaks.max() * peaks.min())).to_numpy()
    (switches,) = np.nonzero(np.diff(is_low))
    ratio = peaks[~is_low].max() / peaks[is_low].max()
    if len(switches) != 1 or min(is_low.sum(), (~is_low).sum()) < _LEAST_DAYS:
        return None
    date = pd.Timestamp(peaks.index[switches[0] + 1] * DAY)
    return (
        f"its values change by a factor of {ratio:.0f} on about {date:%Y-%m-%d}, as between W and kW. "
        "Convert one part, or give only the later one with its data.unit"
        if _UNIT_STEPS[0] < ratio < _UNIT_STEPS[1]
        else None
    )


def limit_doubt(measured: Measured) -> str | None:
    """An inverter's limit in another unit than the power."""
    limit = measured.site.ac_limit
    if measured.target != "power" or not limit:
        return None
    ratio = np.quantile(measured.values, PEAK_QUANTILE) / limit
    is_long = len(np.unique(measured.days())) > _LEAST_DAYS
    if ratio < _OVER_LIMIT and not (is_long and ratio < _UNDER_LIMIT):
        return None
    return f"its power peaks at {ratio:.3g} times site.ac_limit={limit:g}. Give that limit in the column's own unit"


def _daylight_misfit(edges: pd.DataFrame) -> float:
    return float(edges.abs().sum(axis=1).median()) if len(edges) > _LEAST_DAYS else np.nan


def place_doubt(measured: Measured, edges: pd.DataFrame) -> str | None:
    """Days that suit the coordinates far better when they are swapped, or with the latitude's other sign."""
    latitude, longitude = measured.site._coordinates()
    misfit = DAY if edges.empty and abs(latitude) > _POLAR_CIRCLE else _daylight_misfit(edges)
    if measured.target == "dni" or not misfit > _MISFIT_DAYLIGHT:
        return None
    others = [(latitude, -longitude), (-latitude, longitude), (-latitude, -longitude), (longitude, latitude)]
    misfits = {}
    for north, east in others:
        if abs(north) <= 90:
            there = measured._replace(site=replace(measured.site, latitude=north, longitude=east))
            misfits[north, east] = np.nan_to_num(_daylight_misfit(daylight_edges(there)), nan=np.inf)
    best = min(misfits, key=lambda place: misfits[place])
    if misfits[best] > min(_MUCH_BETTER * misfit, _MISFIT_DAYLIGHT / 2) or best == (latitude, -longitude):
        return None  # the clock's checks name the longitude's sign, since a wrong zone looks the same
    return (
        f"its days suit another place. North and east are positive: try site.latitude={best[0]:g} "
        f"site.longitude={best[1]:g}. Or check data.timezone"
    )


def _shape_misfit(measured: Measured) -> float:
    """How unlike the clear sky's the brightest value of each hour of the day is, whatever their sizes."""
    rows = pd.DataFrame({"measured": measured.values, "clear": measured.clear_sky(measured.time)})
    brightest = rows.groupby(measured.time % DAY // HOUR).quantile(0.9)
    shapes = brightest / brightest.sum().clip(lower=1e-30)
    return float((shapes["measured"] - shapes["clear"]).abs().sum())


def azimuth_doubt(sample: Measured) -> str | None:
    """An array that is said to face the pole, and whose days are those of one that faces the other way."""
    site = sample.site
    if sample.target != "power" or site.azimuth is None or site.tracker or (site.tilt or 0) < _LEAST_TILT:
        return None
    faces_pole = np.cos(np.radians(site.azimuth)) * (site.latitude or 0.0) > -1e-6
    if not faces_pole or len(np.unique(sample.days())) <= _LEAST_DAYS:
        return None
    turned = (site.azimuth + 180) % 360
    stated, other = (replace(site, azimuth=azimuth, capacity=1.0, ac_limit=None) for azimuth in (site.azimuth, turned))
    if _shape_misfit(sample._replace(site=other)) > _MUCH_BETTER * _shape_misfit(sample._replace(site=stated)):
        return None
    return f"its array seems to face the other way. Azimuths count from north: try site.azimuth={turned:g}"
