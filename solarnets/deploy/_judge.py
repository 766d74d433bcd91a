"""The conditions of all sites of a bank: which rows the model may see, and what the meters will read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from solarnets.batch import Layout
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.deploy._plan import Planned
from solarnets.predictors._conditions import CAPPED, IMPLAUSIBLE, NORMAL, OLDEST, OUTAGE, Conditions, Past, Spells

SPELL_SHOWS = round(2 * OLDEST * MINUTE)  # nanoseconds of rows that show any spell's age

_SITES_APART = 1e8  # minutes that are put between two sites' rows, which is more than any record lasts
_AT_SETPOINT = 0.98  # of it, from which a plant is held by it
_LEAST_AVAILABLE = 0.05  # under which the rest says too little of the whole plant

# A record for a row or an issue time. A spell that ``is_planned`` ends when the plan says.
SPELL = np.dtype([("condition", "int8"), ("level", "float32"), ("age", "float32"), ("is_planned", "bool")])


class Judged(NamedTuple):
    """Rows as a sound, whole plant would have ``observed`` them, or else NaN, and their ``spells``."""

    observed: np.ndarray
    spells: np.ndarray


def _as_tensors(spells: np.ndarray) -> Spells:
    return Spells(*(torch.from_numpy(spells[name].copy()) for name in Spells._fields))


def spells_at(issue: np.ndarray, spells: np.ndarray, time: np.ndarray, step: int) -> np.ndarray:
    """The ``spells`` of the last rows, which came at ``time``, as they stand at later issue times."""
    spells = spells.copy()
    is_over = (issue < time) | ((spells["condition"] == IMPLAUSIBLE) & (issue - time >= step))
    spells["condition"][is_over] = NORMAL
    spells["age"] = np.minimum(spells["age"] + (issue - time) / MINUTE, OLDEST)
    return spells


class Judge:
    """Puts :class:`Conditions` and any plan to work on arrays.

    Attributes:
        plan: Gives what is planned for ascending slots and their times, if there is a plan.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.conditions = Conditions(layout)
        self.plan: Callable[[np.ndarray, np.ndarray], Planned] | None = None

    def _planned(self, slot: np.ndarray, time: np.ndarray) -> Planned | None:
        """A mean goes by its middle."""
        return self.plan(slot, time - round(self.layout.interval * SECOND) // 2) if self.plan else None

    def judged(self, slot: np.ndarray, series: dict[str, np.ndarray], peak: np.ndarray) -> Judged:
        """Of rows in the order of their slots and times. Only sites with an odd row are looked at closely."""
        measured = series["measured"]
        spells = np.zeros(len(slot), SPELL)
        if not len(slot):
            return Judged(measured.copy(), spells)
        if planned := self._planned(slot, series["time"]):
            is_off = planned.availability < _LEAST_AVAILABLE
            is_held = (measured >= _AT_SETPOINT * planned.setpoint) & (series["clear_sky"] > 0)
            measured = measured / np.where(is_off | is_held, np.nan, planned.availability)

        columns = [series["time"] / MINUTE + slot * _SITES_APART, measured, np.nan_to_num(series["clear_sky"]), peak]
        past = Past(*(torch.from_numpy(np.ascontiguousarray(values))[None] for values in columns))
        is_suspect = np.bincount(slot, self.conditions.is_odd(past)[0].numpy()) > 0
        if len(rows := np.flatnonzero(is_suspect[slot])):
            found = self.conditions(Past(*(values[:, rows] for values in past)))
            for name, values in found._asdict().items():
                spells[name][rows] = values[0].numpy()
        if planned:
            spells["level"] *= planned.availability
            spells["condition"][is_held] = CAPPED
            spells["condition"][is_off] = OUTAGE
            spells["is_planned"] = is_off | is_held
        return Judged(np.where(spells["condition"] == NORMAL, measured, np.float32("nan")), spells)

    def at_meter(self, slot: np.ndarray, time: np.ndarray, forecasts: np.ndarray, spells: np.ndarray) -> np.ndarray:
        """From the ``forecasts`` ``(issue, horizon, statistic)`` of sound plants, those of their meters."""
        if planned := self._planned(slot, time[:, None] + in_nanoseconds(self.layout.horizons)):
            forecasts = forecasts * planned.availability[..., None]
            lost = (forecasts[..., 1:] - planned.setpoint[..., None]).clip(min=0).mean(2)
            forecasts[..., 0] -= lost
            forecasts = forecasts.clip(0, planned.setpoint[..., None])
        rows = np.flatnonzero((spells["condition"] != NORMAL) & ~spells["is_planned"])
        if not len(rows):
            return forecasts
        own = _as_tensors(spells[rows])
        sound = torch.from_numpy(forecasts[rows]).float()
        mean, quantiles = self.conditions.mixed(sound[..., 0], sound[..., 1:], own, self.conditions.goes_on(own))
        forecasts = forecasts.copy()
        forecasts[rows] = torch.cat([mean[..., None], quantiles], 2).numpy()
        return forecasts
