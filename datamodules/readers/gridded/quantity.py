"""What the values are: their unit, and whether they are instants, means or sums."""

import re
from typing import NamedTuple

from solarnets.datamodules.readers.gridded import vendors
from solarnets.datamodules.readers.gridded.grid import Grid
from solarnets.datamodules.readers.gridded.stack import Stack
from solarnets.datamodules.readers.units import Unit, parse_unit
from solarnets.errors import InputError, check_choice

GRID_LABELS = ("instant", "start", "middle", "end")
_TIME_METHOD = re.compile(r"\b(?:\w*time\w*|t|step): (?:\w+: )*(\w+)")  # within cell_methods


class Settings(NamedTuple):
    """What the user says of a grid. ``None`` leaves it to the files.

    Attributes:
        unit: Of the values.
        label: One of ``GRID_LABELS``.
        restart: When a running mean or sum starts afresh: ``step``, ``run``, or a number of hours.
        prefix: How the keys for the unit and the label begin, for messages.
        table_has_unit: Whether ``data.unit`` is given for a table beside the grid.
    """

    unit: str | None = None
    label: str | None = None
    restart: str | float | None = None
    prefix: str = "data."
    table_has_unit: bool = False

    def check(self) -> None:
        """Stop unless the label and the restart can be used."""
        if self.label is not None:
            check_choice(f"{self.prefix}label", self.label, GRID_LABELS)
        is_hours = isinstance(self.restart, int | float) and self.restart > 0
        if not is_hours and self.restart not in (None, "step", "run"):
            raise InputError(f"data.restart={self.restart} cannot be used. Give step, run, or hours above 0.")


class Quantity(NamedTuple):
    """What a variable holds.

    Attributes:
        statistic: ``instant``, ``mean`` or ``sum``; ``None`` if nothing says.
        reason: What says so.
        factor: Turns the values into W/m2, or a sum into J/m2.
        habit: Of the product, if it is recognised.
    """

    statistic: str | None
    reason: str
    factor: float
    habit: vendors.Habit | None


def _habit(stack: Stack) -> vendors.Habit | None:
    grid = stack.first
    origins = [grid.path.name, *(grid.attributes.get(key, "") for key in vendors.ORIGIN_ATTRIBUTES)]
    for habit in vendors.HABITS:
        named = re.fullmatch(habit.variable, grid.name.lower())
        made_there = any(re.fullmatch(habit.origin, origin.lower()) for origin in origins)
        if named and made_there and habit.has_runs in (None, stack.has_runs):
            return habit
    return None


def _statistic_in_files(stack: Stack, habit: vendors.Habit | None) -> tuple[str | None, str]:
    """The statistic, and what says so. The last file speaks, since a run's first may hold an instant in its place."""
    attributes = stack.parts[0][-1].attributes
    method = _TIME_METHOD.search(attributes.get("cell_methods", "").lower())
    if method and method[1] in vendors.CELL_METHODS:
        return vendors.CELL_METHODS[method[1]], "cell_methods says so"
    step_type = vendors.GRIB_STEP_TYPES.get(attributes.get("GRIB_stepType", ""))
    if step_type in ("mean", "sum"):
        return step_type, "GRIB_stepType says so"
    if habit and habit.statistic:
        return habit.statistic, f"{habit.product} writes it so"
    if step_type:
        return step_type, "GRIB_stepType says so"
    if "start" in stack.fields and stack.fields.duplicated(["run", "start"]).any():
        return "mean", "its time bounds overlap"
    return None, "nothing says otherwise"


def _unit(grid: Grid, settings: Settings, is_sum: bool) -> tuple[Unit, str]:
    """The unit of an irradiance or irradiation, and what says so."""
    key = f"{settings.prefix}unit"
    if settings.unit is not None:
        unit = parse_unit(str(settings.unit))
        if unit is None or not unit.per_area:
            raise InputError(f"{key}={settings.unit} is no unit of irradiance. Write it like W/m2, J/m2 or Wh/m2.")
        return unit, f"{key} says"
    spellings = vendors.UNIT_SPELLINGS.items()
    written = next((plain for odd, plain in spellings if re.fullmatch(odd, grid.units.lower())), grid.units)
    if unit := parse_unit(written):
        return unit, "the file says"
    if settings.table_has_unit:
        raise InputError(f"{grid.path}: '{grid.name}' states no unit, and data.unit is the table's. Add {key}=W/m2")
    assumed = Unit("J/m2" if is_sum else "W/m2", is_energy=is_sum, per_area=True, factor=1.0, prefix="")
    return assumed, f"is assumed without {key}"


def read_quantity(stack: Stack, settings: Settings, is_irradiance: bool, read_as: list[str]) -> Quantity:
    """The user's word goes first, then the unit's, the attributes' and the product's. ``read_as`` gains the unit."""
    settings.check()
    grid = stack.first
    habit = _habit(stack)
    statistic, reason = _statistic_in_files(stack, habit)
    if settings.label == "instant":
        statistic = "instant"
        reason = f"{settings.prefix}label says so"
    elif settings.label:
        statistic = "sum" if statistic == "sum" else "mean"
        reason = f"{settings.prefix}label says so"
    elif settings.restart and statistic != "sum":
        statistic = "mean"
        reason = "data.restart is given"
    if not is_irradiance:
        return Quantity("mean" if statistic == "sum" else statistic, reason, 1.0, habit)

    unit, source = _unit(grid, settings, statistic == "sum")
    read_as.append(f"The grid's unit is {unit.name}, as {source}.")
    if unit.is_energy and settings.label == "instant":
        raise InputError(
            f"{grid.path}: '{grid.name}' is an energy in {unit.name}, which no instant has. "
            f"Give {settings.prefix}label=end, or {settings.prefix}unit=W/m2."
        )
    if unit.is_energy:
        return Quantity("sum", "its unit is an energy", unit.factor, habit)
    if statistic == "sum":  # someone has converted it already, and the product's habit no longer holds
        return Quantity(
            "mean", "it is a sum in a unit of power", unit.factor, vendors.Habit("such a file", restart="step")
        )
    return Quantity(statistic, reason, unit.factor, habit)
