"""Telling from the values when a running mean or sum starts afresh, where the files do not say.

Read with the wrong restart, such values give an irradiance below zero, or above that outside the atmosphere.
"""

from functools import cached_property

import numpy as np

from solarnets.datamodules.readers.gridded.periods import Recipe
from solarnets.datamodules.readers.gridded.stack import Patch, Place, Stack
from solarnets.datamodules.readers.gridded.sunlight import mean_top_of_atmosphere

# The longest first: a restart that is too long magnifies every change, and so hardly ever passes by chance.
RESTARTS: tuple[str | float, ...] = ("run", 24, 12, 6, 4, 3, 2, "step")
_MARGIN = 30.0  # W/m2, for twilight, and for the rounding of packed values that a difference magnifies
_TOLERATED_SHARE = 0.01  # of the values may be impossible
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

    def never_negative(self, recipe: Recipe) -> bool:
        """Whether this reading gives values, and hardly any below zero."""
        _, values = self._values(recipe)
        return bool(len(values) and (values < -_MARGIN).mean() <= _TOLERATED_SHARE)

    def allows(self, recipe: Recipe) -> bool:
        """Whether this reading gives values that the Sun can have caused."""
        probed, values = self._values(recipe)
        ceiling = mean_top_of_atmosphere(probed.start, probed.end, self.place, self.target)
        impossible = (values < -_MARGIN) | (values > ceiling + _MARGIN)
        return bool(len(values) and impossible.mean() <= _TOLERATED_SHARE)

    def hour_zero_is_empty(self) -> bool:
        """Whether runs have no value at their start but have some later, as is so with means."""
        fields = self.stack.fields[: self.count]
        at_start = (fields["valid"] == fields["run"]).to_numpy()
        empty = np.isnan(self.fields.ravel())
        return bool(self.stack.has_runs and at_start.any() and empty[at_start].all() and not empty.all())
