"""From a model's numbers to the rows of the output, with a fallback wherever its own forecast cannot be used."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import SECOND
from solarnets.deploy._bank import STATISTICS, Bank, Schedule, Steps
from solarnets.deploy._growth import TOLD_FOR
from solarnets.deploy._judge import SPELL, spells_at
from solarnets.predictors._conditions import CHANGED, CONDITIONS, IMPLAUSIBLE, NORMAL
from solarnets.predictors.ceiling import ceiling_for
from solarnets.predictors.copula import Copula
from solarnets.predictors.decisions import Request, decide
from solarnets.predictors.paths import Outlook, Paths
from solarnets.solar.index import _persistence
from solarnets.solar.site import utc_index

SLOT = "slot"  # the column that says whose row it is

NO_WEATHER = "no_weather"
CONDITION_COLUMNS = ("condition", "possible")  # which end a row

_MEAN = 0
_TABLE_INPUTS = ("time", "clear_sky", "history", "history_clear_sky")  # which the output needs too

# Gives the clear sky ``(issue, lead)`` for the slots and the times of some issues, and for minutes ahead.
ClearAhead = Callable[[np.ndarray, np.ndarray, list[float]], np.ndarray]


class Output:
    """Makes the rows of a bank's sites. Each has the further column ``SLOT``.

    Args:
        bank: The sites.
        request: The drop and the energy that the rows are to hold, if any.
        schedule: The issue times that get rows; by default all.

    Attributes:
        climate: The mean and the quantiles of the clear-sky index in the training data.
    """

    def __init__(self, bank: Bank, request: Request | None, schedule: Schedule | None = None) -> None:
        self.schedule = schedule
        self.bank = bank
        self.layout = bank.layout
        self.request = request
        self.climate = np.array(bank.model.operation["climate"], "float32")

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.layout, Copula(**self.bank.model.operation.get("copula", {})), self.bank.any_hour)

    def rows(self, steps: Steps, forecasts: np.ndarray, clear_ahead: ClearAhead) -> pd.DataFrame:
        """The rows that have not been given before, from the model's ``forecasts`` ``(issue, horizon, statistic)``."""
        wanted = self._wanted(steps)
        if not len(wanted):
            return pd.DataFrame()
        slot = steps.slot[wanted]
        time = steps.time[wanted]
        status = steps.status[wanted]
        forecasts = forecasts[wanted]
        if self.layout.target == "map":
            return self._table(slot, time, {"cover": forecasts[..., _MEAN]}, status)

        inputs = {name: values[wanted] for name, values in steps.inputs.items() if name in _TABLE_INPUTS}
        clear = inputs["clear_sky"].numpy() if "clear_sky" in inputs else clear_ahead(slot, time, self.layout.horizons)
        is_finite = np.isfinite(forecasts).all(2)  # (issue, horizon)
        status[(status == "ok") & ~is_finite.all(1)] = "no_measurement"
        has_inputs = (status == "ok") | (status == "no_frame")
        usable = (has_inputs[:, None] | self.bank.any_hour) & is_finite
        spells = np.zeros(len(time), SPELL) if steps.spells is None else steps.spells[wanted]
        status[(status == "ok") & (spells["condition"] == IMPLAUSIBLE)] = "no_measurement"
        self.bank.sites["spell"][slot] = spells
        self.bank.sites["spell_time"][slot] = time
        persistence = _persistence(inputs, torch.tensor(clear)).numpy()
        if not usable.all():
            forecasts = np.where(usable[..., None], forecasts, self._fallback(slot, time, clear, persistence))
        possible = forecasts[..., _MEAN]
        forecasts = self.bank.judge.at_meter(slot, time, forecasts, spells)
        columns = _named(forecasts, persistence, clear) | {"possible": possible}
        if self.request:
            present = np.where(has_inputs, inputs["history"][:, -1], np.nan)
            at_leads = clear_ahead(slot, time, self._paths.leads.minutes)
            columns |= self._decisions(self.request, slot, forecasts, clear, present, at_leads)
        return self._table(slot, time, columns, self._with_weather_status(slot, time, status, clear), spells)

    def _wanted(self, steps: Steps) -> np.ndarray:
        """The positions of the issue times that get rows. The others only build up the state."""
        sites = self.bank.sites[steps.slot]
        time = steps.time
        is_wanted = time > sites["written"]
        if schedule := self.schedule:  # frames may never come at the very time, so the first after it is taken
            before = np.where(np.diff(steps.slot, prepend=-1) == 0, np.roll(time, 1), sites["cursor"])
            is_soon = (time - schedule.start) % schedule.every < self.layout.step * SECOND
            is_wanted &= is_soon & (schedule.number(time) > schedule.number(before))
        return np.flatnonzero(is_wanted)

    def _with_weather_status(
        self, slot: np.ndarray, time: np.ndarray, status: np.ndarray, clear: np.ndarray
    ) -> np.ndarray:
        """By horizon, if the weather model has nothing for some lit valid time."""
        if self.bank.weather is None:
            return status
        middles = in_nanoseconds(self.layout.horizons) - round(self.layout.interval * SECOND) // 2
        is_lacking = np.isnan(self.bank.weather.values(slot, time, middles, 1)[..., 0]) & (clear > 0)
        return np.where(is_lacking, NO_WEATHER, status[:, None]) if is_lacking.any() else status

    def modelled_clear_sky(self, slot: np.ndarray, time: np.ndarray, minutes: list[float]) -> np.ndarray:
        """A :data:`ClearAhead` that knows of no rows."""
        valid = time[:, None] + in_nanoseconds(minutes)
        return self.bank.skies.clear_sky(slot.repeat(len(minutes)), valid.ravel()).reshape(valid.shape)

    def stale(self, slot: np.ndarray, time: np.ndarray) -> pd.DataFrame:
        """The rows for times at which nothing has come from these sites: the fallback, with the status ``stale``."""
        sites = self.bank.sites
        sites["stale"][slot] = time
        status = np.full(len(slot), "stale", object)
        clear = self.modelled_clear_sky(slot, time, self.layout.horizons)
        unknown = np.full_like(clear, np.nan)
        if self.layout.target == "map":
            return self._table(slot, time, {"cover": unknown}, status)
        fallback = self._fallback(slot, time, clear, persistence=unknown)
        spells = spells_at(time, sites["spell"][slot], sites["spell_time"][slot], step=1)
        possible = fallback[..., _MEAN]
        fallback = self.bank.judge.at_meter(slot, time, fallback, spells)
        columns = _named(fallback, unknown, clear) | {"possible": possible}
        if self.request:
            at_leads = self.modelled_clear_sky(slot, time, self._paths.leads.minutes)
            columns |= self._decisions(self.request, slot, fallback, clear, unknown[:, 0], at_leads)
        return self._table(slot, time, columns, status, spells)

    def _decisions(
        self,
        request: Request,
        slot: np.ndarray,
        forecasts: np.ndarray,
        clear: np.ndarray,
        present: np.ndarray,
        at_leads: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """The columns of the request.

        Args:
            request: What is wanted.
            slot: Of each issue.
            forecasts: ``(issue, horizon, statistic)``.
            clear: The clear sky at each horizon.
            present: The last measurement, or NaN, ``(issue,)``.
            at_leads: The clear sky at each lead of the paths, ``(issue, lead)``.
        """
        usual = np.broadcast_to(self.climate, forecasts.shape).copy()  # for a horizon in the dark, which has no index
        index = np.divide(forecasts, clear[..., None], out=usual, where=clear[..., None] > 0)
        arrays = [present, at_leads, index[..., _MEAN], index[..., _MEAN + 1 :]]
        if self.layout.target == "power":
            arrays.append(self.bank.sites["ac_limit"][slot])
        outlook = Outlook(*(torch.tensor(values, dtype=torch.float32) for values in arrays))
        return {name: values.numpy() for name, values in decide(request, self._paths, outlook).items()}

    def _fallback(self, slot: np.ndarray, time: np.ndarray, clear: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The climate's forecast, ``(issue, horizon, statistic)``, with smart persistence as its mean where known."""
        forecasts = clear[..., None] * self.climate
        is_known = ~np.isnan(persistence)
        forecasts[is_known, _MEAN] = persistence[is_known].clip(min=0)
        return np.minimum(forecasts, self._ceiling(slot, time, clear)[..., None])

    def _ceiling(self, slot: np.ndarray, time: np.ndarray, clear: np.ndarray) -> np.ndarray:
        """The most that the sky or the plant can give at each horizon, ``(issue, horizon)``."""
        to_middle = 0 if self.layout.cameras else round(self.layout.interval * SECOND) // 2
        arrays = {"time": time, "sun": self.bank.skies.sun(slot, time - to_middle), "clear_sky": clear}
        inputs = {name: torch.tensor(values) for name, values in arrays.items()}
        return ceiling_for(self.layout)(inputs | self.bank.limits(slot)).numpy()

    def _table(
        self,
        slot: np.ndarray,
        time: np.ndarray,
        columns: dict[str, np.ndarray],
        status: np.ndarray,
        spells: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """One row for each issue time and horizon. The columns come as ``(issue, horizon)``."""
        horizons = self.layout.horizons
        issue = time.repeat(len(horizons))
        minutes = np.tile(horizons, len(time))
        valid = issue + in_nanoseconds(minutes)
        table = {"issue_time": utc_index(issue), "valid_time": utc_index(valid), "horizon_min": minutes}
        asked_for = self.request.columns() if self.request else []
        numbers = {name: values.ravel().astype("float32", copy=False) for name, values in columns.items()}
        table |= {name: values for name, values in numbers.items() if name not in (*asked_for, "possible")}
        table["status"] = pd.Series(status.ravel()).array.repeat(len(issue) // status.size)
        table |= {name: numbers[name] for name in asked_for}
        if spells is not None:
            changed = self.bank.sites["changed"][slot]
            is_new = (spells["condition"] == NORMAL) & (changed > 0) & (time < changed + TOLD_FOR)
            condition = np.where(is_new, CHANGED, spells["condition"]).repeat(len(horizons))
            table |= {"condition": pd.Series(CONDITIONS).array.take(condition), "possible": numbers["possible"]}
        table[SLOT] = slot.repeat(len(horizons))
        return pd.DataFrame(table)


def _named(forecasts: np.ndarray, persistence: np.ndarray, clear: np.ndarray) -> dict[str, np.ndarray]:
    mean, *quantiles = np.moveaxis(forecasts, 2, 0)
    columns = {STATISTICS[_MEAN]: mean, "persistence": persistence, "clear_sky": clear}
    return columns | dict(zip(QUANTILE_COLUMNS, quantiles, strict=True))
