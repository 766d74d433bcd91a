"""The period that each mean or sum covers, and how periods that overlap are taken apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.gridded.stack import Stack
from solarnets.datamodules.readers.interface import MINUTE, SECOND, usual_step

HOUR = 60 * MINUTE
_LONGEST_BUCKET = 6 * HOUR  # a first period that is longer than this and than all others is the run's unseen past
_NONE = -1


class Periods(NamedTuple):
    """The start and end of each field of a stack, in UTC nanoseconds. They are equal for an instant."""

    start: np.ndarray
    end: np.ndarray


class Recipe(NamedTuple):
    """Values that do not overlap, each as a weighted field of a stack less a weighted earlier one.

    Attributes:
        run: The reference time.
        start: Of the mean, in UTC nanoseconds.
        end: Likewise; equal to ``start`` for an instant.
        field: A position in the stack.
        weight: Its factor.
        earlier: The position of the field to take away, or -1.
        earlier_weight: Its factor.
    """

    run: np.ndarray
    start: np.ndarray
    end: np.ndarray
    field: np.ndarray
    weight: np.ndarray
    earlier: np.ndarray
    earlier_weight: np.ndarray

    def take(self, chosen: np.ndarray) -> "Recipe":
        """Some of the values."""
        return Recipe(*(column[chosen] for column in self))

    def apply(self, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The values ``(value, rows, columns)``, from a function that reads the fields at ascending positions."""
        running = self.earlier != _NONE
        needed = np.union1d(self.field, self.earlier[running])
        fields = read(needed)
        values = fields[np.searchsorted(needed, self.field)] * self.weight[:, None, None]
        before = fields[np.searchsorted(needed, self.earlier[running])]
        values[running] -= before * self.earlier_weight[running, None, None]
        return values.astype("float32")


def _own_steps(stack: Stack) -> np.ndarray:
    """Each field's step. Steps may lengthen in a run, but one that is longer than the next is a gap."""
    valid = stack.fields["valid"]
    distinct = np.unique(valid)
    usual = usual_step(distinct) if len(distinct) > 1 else 0
    if not stack.fields["run"].any():
        return np.full(len(valid), usual)
    by_run = valid.astype("Int64").groupby(stack.fields["run"])
    neighbours = pd.concat([by_run.diff(), -by_run.diff(-1)], axis=1)
    return neighbours.min(axis=1).fillna(usual).to_numpy("int64")


def usual_label(stack: Stack) -> str:
    """What a mean's stamp marks if nothing says: the middle if all lie half a step off the clock, else the end."""
    steps = _own_steps(stack).clip(min=1)
    halfway = stack.fields["valid"].to_numpy() % steps == steps // 2
    return "middle" if halfway.all() and not stack.has_runs else "end"


def periods_of(stack: Stack, label: str, restart: str | float) -> Periods:
    """The periods, if the stamps mark ``label`` and means or sums start afresh as ``restart`` says."""
    valid = stack.fields["valid"].to_numpy()
    run = stack.fields["run"].to_numpy()
    steps = _own_steps(stack)
    end = valid + {"start": steps, "middle": steps // 2, "end": 0}[label]
    if restart == "step":
        start = end - steps
    elif restart == "run":
        start = run if stack.has_runs else pd.Series(end).groupby(run).transform("min").to_numpy()
    else:
        bucket = round(float(restart) * HOUR)
        origin = run if stack.has_runs else 0  # without runs, buckets count from midnight UTC
        start = origin + (end - origin - 1) // bucket * bucket
    return Periods(np.maximum(start, run) if stack.has_runs else start, end)


def instants(stack: Stack) -> Recipe:
    """Every field as it is."""
    valid = stack.fields["valid"].to_numpy()
    count = len(valid)
    return Recipe(
        run=stack.fields["run"].to_numpy(),
        start=valid,
        end=valid,
        field=np.arange(count),
        weight=np.ones(count),
        earlier=np.full(count, _NONE),
        earlier_weight=np.zeros(count),
    )


def means(stack: Stack, periods: Periods, is_sum: bool) -> Recipe:
    """The mean rate since the field before, where both count from the same start, and else over the whole period."""
    run = stack.fields["run"].to_numpy()
    seconds = (periods.end - periods.start) / SECOND
    to_energy = np.ones(len(run)) if is_sum else seconds
    field = np.arange(len(run))
    before = np.maximum(field - 1, 0)
    running = (field > 0) & (run == run[before]) & (periods.start == periods.start[before])
    if stack.has_runs or not is_sum:  # hour 0 holds nothing. But a sum of unknown start counts on from its first field
        running &= seconds[before] > 0
    start = np.where(running, periods.end[before], periods.start)
    length = periods.end - start
    own_seconds = np.maximum(length / SECOND, 1)
    recipe = Recipe(
        run=run,
        start=start,
        end=periods.end,
        field=field,
        weight=to_energy / own_seconds,
        earlier=np.where(running, before, _NONE),
        earlier_weight=to_energy[before] / own_seconds,
    )
    longest = max(length[running].max(), _LONGEST_BUCKET) if running.any() else length.max()
    return recipe.take((length > 0) & (length <= longest))
