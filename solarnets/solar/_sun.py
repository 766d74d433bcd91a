"""Where the Sun appears, for batches of sites and times.

The orbit is that of Meeus, Astronomical Formulae for Calculators, with its corrections for Venus, Jupiter and the Moon.
The refraction is that of Reda and Andreas 2004. Angles are in degrees unless they are said to be in radians.
TorchScript cannot read a module's constants, so each stands in the function that uses it.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class SunAngles(NamedTuple):
    """The apparent elevation, and the azimuth clockwise from north."""

    elevation: Tensor
    azimuth: Tensor


class _Direction(NamedTuple):
    """A unit vector that turns with the Earth: towards longitude 0 and 90 east on the equator, and the north pole."""

    greenwich: Tensor
    east: Tensor
    pole: Tensor


def standard_pressure(altitude: Tensor) -> Tensor:
    """The air pressure of the standard atmosphere so many metres up, over that at sea level."""
    hectopascals = ((44331.514 - altitude) / 11880.516) ** (1 / 0.1902632)
    return hectopascals / 1013.25


def _radians(degrees: Tensor, like: Tensor) -> Tensor:
    """Whole turns are taken off in float64, after which the number type of ``like`` is precise enough."""
    return (degrees % 360.0).to(like.dtype).deg2rad()


def _perturbation(centuries: Tensor, like: Tensor) -> Tensor:
    """By how much other bodies move the Sun along the ecliptic."""
    venus = 0.00134 * _radians(153.23 + 22518.7541 * centuries, like).cos()
    venus_twice = 0.00154 * _radians(216.57 + 45037.5082 * centuries, like).cos()
    jupiter = 0.00200 * _radians(312.69 + 32964.3577 * centuries, like).cos()
    moon = 0.00179 * _radians(350.74 + 445267.1142 * centuries, like).sin()
    long_period = 0.00178 * _radians(231.19 + 20.20 * centuries, like).sin()
    return venus + venus_twice + jupiter + moon + long_period


def _towards_sun(time: Tensor, like: Tensor) -> _Direction:
    """The Sun's direction from the Earth's centre."""
    days_since_2000 = time.double() / 86400e9 - 10957.5  # from noon of 1 January
    clock_lag_days = 67.0 / 86400.0  # of universal time behind the uniform time of the orbit
    centuries = 1.0 + (days_since_2000 + clock_lag_days) / 36525.0  # since 1900
    slowly = centuries.to(like.dtype)

    mean_longitude = _radians(279.69668 + (36000.76892 + 0.0003025 * centuries) * centuries, like)
    anomaly = _radians(358.47583 + (35999.04975 - 0.000150 * centuries) * centuries, like)
    centre = (1.919460 - 0.004789 * slowly) * anomaly.sin()
    centre = centre + (0.020094 - 0.000100 * slowly) * (2 * anomaly).sin() + 0.000293 * (3 * anomaly).sin()
    moon_node = _radians(259.18 - 1934.142 * centuries, like)
    nutation = -0.00479 * moon_node.sin()
    aberration = -0.00569
    longitude = mean_longitude + (centre + _perturbation(centuries, like) + nutation + aberration).deg2rad()
    obliquity = (23.452294 - 0.0130125 * slowly + 0.00256 * moon_node.cos()).deg2rad()

    mean_sidereal = _radians(280.46061837 + 360.98564736629 * days_since_2000, like)
    sidereal = mean_sidereal + nutation.deg2rad() * obliquity.cos()
    to_equinox = longitude.cos()
    across = obliquity.cos() * longitude.sin()
    return _Direction(
        greenwich=to_equinox * sidereal.cos() + across * sidereal.sin(),
        east=across * sidereal.cos() - to_equinox * sidereal.sin(),
        pole=obliquity.sin() * longitude.sin(),
    )


def _refraction(elevation: Tensor, altitude: Tensor) -> Tensor:
    """By how much air at 12 degrees Celsius lifts the Sun. It is 0 once the Sun's upper edge has set."""
    sunset = -0.83337
    density = standard_pressure(altitude) * (1013.25 / 1010.0) * (283.0 / 285.0)
    risen = elevation.clamp(min=sunset)
    arc_minutes = 1.02 / (risen + 10.3 / (risen + 5.11)).deg2rad().tan()
    return torch.where(elevation >= sunset, density * arc_minutes / 60.0, 0.0)


def sun_at(time: Tensor, site: Tensor) -> SunAngles:
    """The Sun's angles, each ``(site, time)`` and in the number type of ``site``.

    Args:
        time: int64 UTC nanoseconds, ``(site, time)``, or ``(1, time)`` if all sites share them.
        site: Degrees north, degrees east and metres above sea level, ``(site, 3)``.
    """
    latitude = site[:, 0:1].deg2rad()
    longitude = site[:, 1:2].deg2rad()
    altitude = site[:, 2:3]
    sun = _towards_sun(time, site)
    to_meridian = sun.greenwich * longitude.cos() + sun.east * longitude.sin()
    east = sun.east * longitude.cos() - sun.greenwich * longitude.sin()
    north = sun.pole * latitude.cos() - to_meridian * latitude.sin()
    earth_radius = 4.26e-5  # over the Sun's distance, which gives the parallax
    up = sun.pole * latitude.sin() + to_meridian * latitude.cos() - earth_radius

    elevation = torch.atan2(up, (east * east + north * north).sqrt()).rad2deg()
    azimuth = torch.atan2(east, north).rad2deg() % 360.0
    return SunAngles(elevation + _refraction(elevation, altitude), azimuth)


def turned(sun: Tensor, latitude: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
    """The eastward and the upward part of the Sun's direction once the Earth has turned on, each ``(..., turn)``.

    Args:
        sun: Its elevation and azimuth, ``(..., 2)``.
        latitude: ``(...)``.
        turn: In radians.
    """
    elevation, azimuth = sun.deg2rad()[..., None].unbind(-2)
    east = elevation.cos() * azimuth.sin()
    north = elevation.cos() * azimuth.cos()
    up = elevation.sin()

    latitude = latitude.deg2rad()[..., None]
    along_axis = latitude.cos() * north + latitude.sin() * up
    towards_noon = latitude.cos() * up - latitude.sin() * north
    later_towards_noon = towards_noon * turn.cos() + east * turn.sin()
    later_east = east * turn.cos() - towards_noon * turn.sin()
    return later_east, latitude.sin() * along_axis + latitude.cos() * later_towards_noon
