"""Telling from the values when a running mean or sum starts afresh, where the files do not say.

Read with the wrong restart, such values give an irradiance below zero, or above that outside the atmosphere.
Running means that are taken as they stand also trail the Sun.
"""

from functools import cached_property

import numpy as np

from solarnets.datamodules.readers.gridded.periods import HOUR, Recipe
from solarnets.datamodules.readers.gridded.stack import Patch, Place, Stack
from solarnets.datamodules.readers.gridded.sunlight import mean_top_of_atmosphere
from solarnets.datamodules.readers.interface import DAY

# The longest first: a restart that is too long magnifies every change, and so hardly ever passes by chance.
RESTARTS: tuple[str | float, ...] = ("run", 24, 12, 6, 4, 3, 2, "step")
LONG_RESTARTS: tuple[str | float, ...] = ("run", 24, 12, 6)  # those whose lag stands out from the weather's
_MARGIN = 30.0  # W/m2, for twilight, and for the rounding of packed values that a difference magnifies
_TOLERATED_SHARE = 0.01  # of the values may be impossible
_CLEAR_LAG = 1.0  # hours; clouds seldom move the middle of a day's energy so far, and 6-hour running means do
_WHOLE_DAY = 20 * HOUR  # of values, without which a lag says nothing
_FIELDS_PROBED = 240
_FIELDS_FOR_MASK = 4


class Probe:
    """The first fields of a stack in one pixel, against which readings are tried."""

    def __init__(self, stack: Stack, where: Patch | Place, factor: float, target: str) -> None:
        self.stack = stack
        self.where = where
        self.factor = factor
        self.target = target
        self.count = min(len(stack.fields), _FIELDS_PROBED)

    @cached_property
    def place(self) -> Place:
        """The site, or the pixel nearest the patch's centre that has values."""
        if isinstance(self.where, Place):
            return self.where
        latitude = self.stack.first.latitude[self.where]
        longitude = self.stack.first.longitude[self.where]
        sample = np.unique(np.linspace(0, self.count - 1, _FIELDS_FOR_MASK).astype(int))
        usable = np.isfinite(self.stack.read(sample, self.where)).any(0) & np.isfinite(latitude)
        rows, columns = np.indices(usable.shape)
        distance = np.where(usable, np.hypot(rows - rows.mean(), columns - columns.mean()), np.inf)
        return Place(latitude.flat[distance.argmin()], longitude.flat[distance.argmin()])

    @cached_property
    def fields(self) -> np.ndarray:
        """In W/m2 or J/m2, ``(field, 1, 1)``."""
        return self.factor * self.stack.read(np.arange(self.count), self.place)

    def _values(self, recipe: Recipe) -> tuple[Recipe, np.ndarray]:
        probed = recipe.take(recipe.field < self.count)
        values = probed.apply(self.fields.__getitem__).ravel()
        return probed.take(np.isfinite(values)), values[np.isfinite(values)]

    def falls_below_zero(self, recipe: Recipe) -> bool:
        """Whether this reading gives more than a stray value below zero."""
        _, values = self._values(recipe)
        return bool(len(values) and (values < -_MARGIN).mean() > _TOLERATED_SHARE)

    def allows(self, recipe: Recipe) -> bool:
        """Whether this reading gives values that the Sun can have caused."""
        probed, values = self._values(recipe)
        ceiling = mean_top_of_atmosphere(probed.start, probed.end, self.place, self.target)
        impossible = (values < -_MARGIN) | (values > ceiling + _MARGIN)
        return bool(len(values) and impossible.mean() <= _TOLERATED_SHARE)

    def _lag(self, recipe: Recipe) -> float:
        """Hours by which the middle of the day's energy comes after that of the Sun's."""
        probed, values = self._values(recipe)
        middle = probed.start + (probed.end - probed.start) // 2
        solar_hour = 24 * ((middle / DAY + self.place.longitude / 360) % 1)
        sun = mean_top_of_atmosphere(probed.start, probed.end, self.place, self.target)
        if values.sum() <= 0 or sun.sum() <= 0:
            return 0.0
        return float(np.average(solar_hour, weights=values) - np.average(solar_hour, weights=sun))

    def prefers(self, running: Recipe, plain: Recipe) -> bool:
        """Whether the values as they stand trail the Sun, and taking them apart as running means mends that."""
        if not self.allows(running):
            return False
        probed, _ = self._values(running)
        lag = self._lag(plain)
        is_mended = lag > _CLEAR_LAG and abs(self._lag(running)) < lag / 2
        return bool(is_mended and (probed.end - probed.start).sum() >= _WHOLE_DAY)

    def hour_zero_is_empty(self) -> bool:
        """Whether runs have no value at their start but have some later, as is so with means."""
        fields = self.stack.fields[: self.count]
        at_start = (fields["valid"] == fields["run"]).to_numpy()
        empty = np.isnan(self.fields.ravel())
        return bool(self.stack.has_runs and at_start.any() and empty[at_start].all() and not empty.all())
