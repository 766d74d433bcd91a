"""From a stack of fields to instants, or to means that do not overlap."""

from typing import NamedTuple

import numpy as np

from solarnets.datamodules.readers.gridded.periods import Periods, Recipe, instants, means, periods_of, usual_label
from solarnets.datamodules.readers.gridded.quantity import Quantity, Settings, read_quantity
from solarnets.datamodules.readers.gridded.restarts import LONG_RESTARTS, RESTARTS, Probe
from solarnets.datamodules.readers.gridded.stack import Patch, Place, Stack
from solarnets.errors import InputError


class Series(NamedTuple):
    """A variable's values, not yet read. Irradiance is in W/m2.

    Attributes:
        stack: The files.
        where: The part of the grid.
        recipe: Each value's run, start and end, and how it follows from the stack's fields.
        factor: For the unit.
        read_as: What was decided, in sentences.
    """

    stack: Stack
    where: Patch | Place
    recipe: Recipe
    factor: float
    read_as: list[str]

    def read(self, index: np.ndarray) -> np.ndarray:
        """Float32 ``(value, rows, columns)``."""
        recipe = self.recipe.take(index)
        values = self.factor * recipe.apply(lambda fields: self.stack.read(fields, self.where))
        differences = recipe.earlier >= 0
        values[differences] = values[differences].clip(min=0)  # rounding leaves a little below zero at night
        return values

    def latest_runs(self, delay: int) -> "Series":
        """For each time in order, the value of the latest run that began at least ``delay`` ns before it."""
        recipe = self.recipe
        if self.stack.has_runs:
            recipe = recipe.take(recipe.run + delay <= recipe.end)
        if not len(recipe.end):
            raise InputError(f"{self.stack.first.path}: every run ends before it is known. Lower data.delay.")
        newest_first = np.argsort(-recipe.run, kind="stable")
        _, first = np.unique(recipe.end[newest_first], return_index=True)
        return self._replace(recipe=recipe.take(newest_first[first]))


class _Reading(NamedTuple):
    """A recipe, and a sentence on it."""

    recipe: Recipe
    account: str

    @property
    def is_running(self) -> bool:
        return bool((self.recipe.earlier >= 0).any())


def _in_words(restart: str | float) -> str:
    if restart == "step":
        return "each over its own step"
    if restart == "run":
        return "running on from the start of the run"
    return "each over one hour" if restart == 1 else f"starting afresh every {restart:g} hours"


class _Interpreter:
    """Decides over which periods a stack's values were formed. Without a probe, their size is not consulted."""

    def __init__(self, stack: Stack, quantity: Quantity, settings: Settings, probe: Probe | None) -> None:
        self.stack = stack
        self.quantity = quantity
        self.settings = settings
        self.probe = probe
        self.is_sum = quantity.statistic == "sum"
        self.subject = f"{stack.first.path}: '{stack.first.name}'"
        self.label = settings.label or (quantity.habit and quantity.habit.label) or usual_label(stack)

    def reading(self) -> _Reading:
        """The one that the user, the files or the values call for."""
        statistic = self.quantity.statistic
        lone_mean = statistic == "mean" and len(self.stack.fields) == 1 and not self.stack.has_runs
        if statistic is None and self.probe and self.stack.fields["run"].any():
            return self._unstated(self.probe)
        if statistic in (None, "instant") or (lone_mean and "start" not in self.stack.fields):
            return self._instants()
        if self.settings.restart:
            return self._restarting(self.settings.restart, "data.restart says")
        return self._by_bounds() or self._by_habit_and_values()

    def _instants(self) -> _Reading:
        return _Reading(instants(self.stack), f"The grid's values are instants, because {self.quantity.reason}.")

    def _restarting(self, restart: str | float, source: str) -> _Reading:
        recipe = means(self.stack, periods_of(self.stack, self.label, restart), self.is_sum)
        return _Reading(recipe, self._account(f"stamped at their {self.label} and {_in_words(restart)}, as {source}"))

    def _account(self, periods: str) -> str:
        reason = self.quantity.reason if self.quantity.statistic else "they do not fit the Sun as instants"
        return f"The grid's values are {'sums' if self.is_sum else 'means'}, because {reason}: {periods}."

    def _by_bounds(self) -> _Reading | None:
        fields = self.stack.fields
        if "start" not in fields or not (fields["end"] > fields["start"]).any():
            return None
        periods = Periods(fields["start"].to_numpy(), fields["end"].to_numpy())
        stated = _Reading(
            means(self.stack, periods, self.is_sum), self._account("over the periods that the file states")
        )
        if self.is_sum and self.probe and not self.probe.allows(stated.recipe):
            return self._first_allowed(self.probe) or stated  # some sums run on, yet state only their last step
        return stated

    def _first_allowed(self, probe: Probe) -> _Reading | None:
        readings = (self._restarting(restart, "the values show") for restart in RESTARTS)
        return next((reading for reading in readings if probe.allows(reading.recipe)), None)

    def _clearly_running(self, probe: Probe, plain: _Reading) -> _Reading | None:
        readings = (self._restarting(restart, "the values show") for restart in LONG_RESTARTS)
        return next((reading for reading in readings if probe.prefers(reading.recipe, plain.recipe)), None)

    def _expected(self) -> _Reading:
        habit = self.quantity.habit
        if habit and habit.restart:
            return self._restarting(habit.restart, f"is usual for {habit.product}")
        restart = "run" if self.is_sum and self.stack.has_runs else "step"
        return self._restarting(restart, "is assumed without data.restart")

    def _by_habit_and_values(self) -> _Reading:
        """What is usual for such files, unless the Sun rules it out."""
        expected = self._expected()
        probe = self.probe
        if probe is None:
            return expected
        if not self.is_sum and not expected.is_running:
            return self._plain_means(probe, expected)
        if probe.allows(expected.recipe):
            return expected
        if shown := self._first_allowed(probe):
            return shown
        if probe.falls_below_zero(expected.recipe):
            raise self._undecided("holds means or sums whose periods are not stated, and no usual ones fit")
        return expected

    def _plain_means(self, probe: Probe, plain: _Reading) -> _Reading:
        """GRIB's averages are running means at some centres and not at others. Other files' seldom are."""
        if not self.stack.has_runs:
            return plain
        if running := self._clearly_running(probe, plain):
            return running
        is_open = self.stack.first.attributes.get("GRIB_stepType") == "avg" and not self.quantity.habit
        shown = self._first_allowed(probe) if is_open else None
        if shown and shown.is_running:
            if probe.allows(plain.recipe):
                raise self._undecided("holds means, and does not say since when")
            return shown
        return plain

    def _unstated(self, probe: Probe) -> _Reading:
        """A run's values are instants, unless they or an empty hour 0 speak for means."""
        as_instants = self._instants()
        if running := self._clearly_running(probe, as_instants):
            return running
        shown = None if probe.allows(as_instants.recipe) else self._first_allowed(probe)
        if probe.hour_zero_is_empty():
            if shown:
                return shown
            raise self._undecided("is empty at hour 0, as means are, but does not say what it holds")
        if shown and shown.is_running and self.stack.has_runs:
            raise self._undecided("does not fit the Sun as instants, and may hold running means")
        return as_instants

    def _undecided(self, cause: str) -> InputError:
        return InputError(
            f"{self.subject} {cause}. Add data.restart=6 (GFS) or other hours, run or step, "
            f"or {self.settings.prefix}label=instant."
        )


def open_series(stack: Stack, where: Patch | Place, settings: Settings, target: str | None) -> Series:
    """Decide what a stack's values are.

    Args:
        stack: The files.
        where: The part of the grid to read.
        settings: The user's.
        target: ``ghi`` or ``dni``; ``None`` for what is no irradiance.
    """
    read_as = list(stack.read_as)
    quantity = read_quantity(stack, settings, target is not None, read_as)
    probe = Probe(stack, where, quantity.factor, target) if target else None
    recipe, account = _Interpreter(stack, quantity, settings, probe).reading()
    if not len(recipe.end):
        raise InputError(
            f"{stack.first.path}: '{stack.first.name}' holds means or sums, but too few times to show their periods. "
            "Give more times, or add data.restart=HOURS."
        )
    return Series(stack, where, recipe, quantity.factor, [*read_as, account])
