"""A PV plant's clear-sky power, as it was learned from the plant's own record."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from solarnets.errors import InputError
from solarnets.solar.array import SKYLINE_STEP, Array, Plane, Skyline, Tracker
from solarnets.solar.clear_sky import mean_under_clear_sky
from solarnets.solar.site import Site

VERSION = 1
_NARROWEST_TOLD = 3  # points of the skyline; a narrower obstacle is modelled, and not worth a mention


@dataclass(frozen=True)
class Plant:
    """What :func:`solarnets.solar.plant_fit.fit_plant` finds.

    Attributes:
        place: Its latitude, longitude and altitude.
        array: In the unit of the record.
        model: The clear-sky model that lights the array.
        days: How many days it was learned from.
        peak: The most power of a bright day among those.
    """

    place: Site
    array: Array
    model: str
    days: int
    peak: float

    def power(self, time: np.ndarray, interval: int = 0, sun: np.ndarray | None = None) -> np.ndarray:
        """Clear-sky power at any times.

        Args:
            time: int64 UTC nanoseconds.
            interval: Length in nanoseconds of the mean that ends at each time; 0 for instants.
            sun: The ``sun_angles`` at the middle of each interval, if they are at hand.

        Returns:
            Power in the unit of the record, ``(time,)``.
        """
        return mean_under_clear_sky(self.array.power, time, self.place, self.model, interval, sun)

    def to_plain(self) -> dict[str, Any]:
        """The plant as values that JSON can hold."""
        array = self.array
        return {
            "version": VERSION,
            "place": {name: getattr(self.place, name) for name in ("latitude", "longitude", "altitude")},
            "planes": [part._asdict() for part in array.modules if isinstance(part, Plane)],
            "trackers": [part._asdict() for part in array.modules if isinstance(part, Tracker)],
            "ac_limit": array.ac_limit,
            "skyline": array.skyline._asdict() if array.skyline else None,
            "dimming": array.dimming,
            "model": self.model,
            "days": self.days,
            "peak": self.peak,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Plant":
        """The inverse of :meth:`to_plain`."""
        try:
            if (version := plain["version"]) > VERSION:
                raise InputError(f"The model's plant has format {version}, newer than {VERSION}. Upgrade solarnets.")
            planes = [Plane(**plane) for plane in plain["planes"]]
            trackers = [Tracker(**tracker) for tracker in plain["trackers"]]
            skyline = Skyline(**plain["skyline"]) if plain["skyline"] else None
            array = Array((*planes, *trackers), plain["ac_limit"], skyline, plain["dimming"])
            return cls(Site(**plain["place"]), array, plain["model"], plain["days"], plain["peak"])
        except (KeyError, TypeError) as error:
            raise InputError(f"The model's plant is damaged ({error}). Restore the file, or train again.") from error

    def describe(self) -> str:
        """What was found, in a sentence."""
        array = self.array
        found = [_describe_modules(part) for part in array.modules]
        found.append(f"an AC limit of {_figure(array.ac_limit)}" if array.ac_limit else "no AC limit")
        found += _describe_shade(array.skyline) or ["no marked shade"]
        return f"Clear-sky power, learned from {self.days} days: {'; '.join(found)}."


def _figure(power: float) -> str:
    return f"{power:.0f}" if power >= 100 else f"{power:.3g}"


def _describe_modules(part: Plane | Tracker) -> str:
    rating = f"{_figure(part.capacity)} at 1000 W/m2"
    if isinstance(part, Plane):
        return f"a plane with tilt {part.tilt:.0f} and azimuth {part.azimuth:.0f} that gives {rating}"
    return f"a tracker with max_angle {part.max_angle:.0f} and ground_cover {part.ground_cover:.2f} that gives {rating}"


def _describe_shade(skyline: Skyline | None) -> list[str]:
    if skyline is None:
        return []
    obstacles = []
    for shaded, group in groupby(range(len(skyline.loss)), lambda point: skyline.loss[point] > 0):
        points = list(group)
        if shaded and len(points) >= _NARROWEST_TOLD:
            height = np.take(skyline.height, points).max()
            azimuths = f"{points[0] * SKYLINE_STEP:.0f} to {points[-1] * SKYLINE_STEP:.0f}"
            obstacles.append(f"shade at azimuth {azimuths}, up to {height:.0f} degrees high")
    return obstacles
