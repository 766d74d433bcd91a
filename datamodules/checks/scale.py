"""Whether a record's values can be what its unit says."""

import numpy as np

from solarnets.datamodules.checks.measured import Measured
from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND
from solarnets.solar.site import sun_angles

PEAK_QUANTILE = 0.995  # stands for the largest value, without a spike's say
_MOST_IRRADIANCE = 2.5  # times the clear sky's peak; cloud edges give about 1.5
_MOST_POWER = 3.0
_LEAST_POWER_OF_CAPACITY = 0.02
_DAYTIME = 0.3  # share of the clear sky's peak that the rows must reach, for their own peak to mean anything
# The least share of the clear sky's peak that the values reach, by the days that the record must have for it to hold.
_LEAST_PEAKS = {1: 0.02, 2: 0.1, 5: 0.33, 10: 0.36}
_KILOWATT_PEAKS = (0.5, 1.4)  # of sunshine in kW/m2
_LEAST_CHANGES = 10
_MOST_AFTERNOON_RISES = 0.95  # share of the afternoons' changes; even under clearing cloud a third are falls
_MOST_RISES = 0.7  # share of all changes; a counter falls at most once a day
_AFTERNOON = 14 * 60 * MINUTE  # solar time from which even a roof that faces west soon gives less


def rising_doubt(measured: Measured) -> str | None:
    """A counter that is taken for a power rises through the afternoon."""
    day = measured.days()
    solar_time = measured.time + int((measured.site.longitude or 0.0) / 360 * DAY) - day * DAY
    in_afternoon = (solar_time[1:] > _AFTERNOON) & (np.diff(day) == 0)
    change = np.diff(measured.values)[in_afternoon]
    change = change[change != 0]
    reaches_evening = solar_time.max() > _AFTERNOON + 120 * MINUTE or len(np.unique(day)) > 2
    if len(change) < _LEAST_CHANGES or not reaches_evening or np.mean(change > 0) < _MOST_AFTERNOON_RISES:
        return None
    all_day = np.diff(measured.values)
    if np.mean(all_day[all_day != 0] > 0) < _MOST_RISES:  # it is a morning, at a wrong longitude
        return None
    unit = "kWh" if measured.target == "power" else "Wh/m2"
    return f"its values only rise, as a counter's do. Give data.unit={unit} or such, with data.counter=true"


def _least_peak(measured: Measured) -> float:
    """The longer a record, the surer it is to have seen the Sun."""
    if measured.target == "dni":
        return 0.0
    days = len(np.unique(measured.days()))
    return max(share for needed, share in _LEAST_PEAKS.items() if days >= needed)


def _irradiance_doubt(measured: Measured, ratio: float) -> str | None:
    seconds = measured.step / SECOND
    if ratio > _MOST_IRRADIANCE:
        unit = f"J/m2 per {seconds:g} s" if ratio > 0.2 * seconds else "in another unit than W/m2"
        return f"its values reach {ratio:.3g} times the clear sky, so they may be {unit}. Give data.unit"
    if ratio < _LEAST_PEAKS[1] and _KILOWATT_PEAKS[0] < measured.values.max() < _KILOWATT_PEAKS[1]:
        return "its values are far too small for W/m2. If they are kW/m2, give data.unit=kW/m2"
    if ratio < _least_peak(measured):
        return (
            f"its values reach only {ratio:.2g} of the clear sky, so they may be energies. "
            "Give data.unit=Wh/m2, J/cm2, kW/m2 or whichever they are"
        )
    return None


def _power_doubt(ratio: float, least: float, reference: str) -> str | None:
    if least < ratio < _MOST_POWER:
        return None
    return (
        f"its power peaks at {ratio:.3g} times {reference}. Give site.capacity in the column's own unit, "
        "or data.unit=Wh or such if the values are energies"
    )


def _capacity_doubt(measured: Measured, peak: float) -> str | None:
    """Without the array's geometry, only its capacity is known, of which a low Sun may give little."""
    capacity = measured.site.capacity
    if capacity is None:
        return None
    sine = np.sin(np.radians(sun_angles(measured.time, measured.site)[:, 0].max()))
    least = max(_LEAST_POWER_OF_CAPACITY, sine * _least_peak(measured)) if sine > _DAYTIME else 0.0
    return _power_doubt(peak / capacity, least, "the capacity")


def scale_doubt(measured: Measured, clear: np.ndarray | None, clear_peak: float) -> str | None:
    """The cause and mend, if the values are too large or too small.

    Args:
        measured: A sample of the record.
        clear: The cloudless value at its times, if that is known.
        clear_peak: The highest cloudless value of those days.
    """
    peak = float(np.quantile(measured.values, PEAK_QUANTILE))
    if clear is None:
        return _capacity_doubt(measured, peak)
    if peak <= clear_peak and clear.max() <= _DAYTIME * clear_peak:
        return None
    ratio = peak / (clear_peak if peak > clear_peak else clear.max())
    if measured.target == "power":
        return _power_doubt(ratio, _least_peak(measured), "the clear sky's")
    return _irradiance_doubt(measured, ratio)
