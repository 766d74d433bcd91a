"""Which run of a weather model each issue time knows, for many sites at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solarnets.batch import Layout, _weather_leads
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import DAY, SECOND
from solarnets.datamodules.weather._nodes import NODE_STEP, Nodes, nodes_of
from solarnets.datamodules.weather._rows import WeatherRows
from solarnets.errors import InputError
from solarnets.solar._many import Skies

_SLOT_SECONDS = 2**34  # a key counts seconds, and so many of them for each slot before
_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9}
_VALUES_AT_ONCE = 2**17


def _for_target(rows: WeatherRows, target: str, unit: str) -> WeatherRows:
    """With any other forecast of the target in its unit."""
    table = rows.table
    if "power" in table and target != "power":  # the key names any forecast in the target's unit
        table = table.drop(columns=target, errors="ignore").rename(columns={"power": target})
    elif "power" in table and rows.power_unit:
        if unit not in _WATTS:
            raise InputError(f"{rows.source} states the unit of its power, and the measurements do not. Add data.unit")
        table = table.assign(power=table["power"] / _WATTS[unit])
    if len(table) and not table.columns.intersection(["ghi", target]).size:
        raise InputError(f"{rows.source} has no forecast of GHI or of {target}. Name one as weather.columns.ghi=NAME")
    return replace(rows, table=table)


def _at(nodes: Nodes, runs: np.ndarray) -> Nodes:
    """These runs, in this order."""
    starts = (nodes.length.cumsum() - nodes.length)[runs]
    length = nodes.length[runs]
    position = np.arange(length.sum()) + (starts - (length.cumsum() - length)).repeat(length)
    return Nodes(
        nodes.slot[runs], nodes.known[runs], nodes.reach[runs], nodes.first[runs], length, nodes.values[position]
    )


class WeatherRuns:
    """Gives a predictor's inputs ``weather_model``, ``weather_clear_sky`` and any ``weather_variables``.

    Args:
        layout: The data.
        nodes: Runs to start with.
    """

    def __init__(self, layout: Layout, nodes: Nodes | None = None) -> None:
        self.target = layout.target
        self.variables: list[str] = layout.weather_model.get("variables", [])
        self.leads = in_nanoseconds(_weather_leads(layout.horizons))
        nothing = np.zeros(0, "int64")
        no_values = np.zeros((0, 2 + len(self.variables)), "float32")
        self._set(nodes or Nodes(nothing, nothing, nothing, nothing, nothing, no_values))

    def _set(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self._starts = nodes.length.cumsum() - nodes.length
        self._keys = nodes.slot * _SLOT_SECONDS - (-nodes.known // SECOND)
        # The last node that each run or an earlier one of its site reaches, so that a search back can stop.
        of_site = nodes.slot * _SLOT_SECONDS
        self._reached = np.maximum.accumulate(of_site + nodes.first + nodes.length - 1) - of_site

    def take(self, sites: Sequence[tuple[int, WeatherRows, str]], skies: Skies) -> dict[int, str]:
        """Put these rows in place of their sites' runs. Returns, by slot, why any site's cannot be used.

        Args:
            sites: Each one's slot, its rows, and the unit of its target.
            skies: Has those slots.
        """
        faults = {}
        usable = []
        for slot, rows, unit in sorted(sites, key=lambda site: site[0]):
            try:
                usable += [(slot, _for_target(rows, self.target, unit))] if len(rows.table) else []
            except InputError as error:
                faults[slot] = str(error)
        if not usable:
            return faults
        new, doubts = nodes_of(usable, skies, self.variables)
        sound = [slot for slot, _ in usable if slot not in doubts]
        both = Nodes(*map(np.concatenate, zip(self.nodes, new, strict=True)))
        kept = np.flatnonzero(np.append(~np.isin(self.nodes.slot, sound), np.isin(new.slot, sound)))
        self._set(_at(both, kept[np.argsort(both.slot[kept], kind="stable")]))
        return faults | doubts

    def know_already(self, newest: np.ndarray, now: int) -> None:
        """In operation, a run that has come since a site's ``newest`` row, which is given by slot, serves that row."""
        nodes = self.nodes
        row = newest[nodes.slot]
        has_come = (now - DAY < row) & (row < nodes.known) & (nodes.known <= now)
        if has_come.any():
            self._set(nodes._replace(known=np.where(has_come, row // SECOND * SECOND, nodes.known)))

    def last_time(self, slots: int) -> np.ndarray:
        """Of each slot's forecasts, or 0."""
        last = np.zeros(slots, "int64")
        np.maximum.at(last, self.nodes.slot, (self.nodes.first + self.nodes.length - 1) * NODE_STEP)
        return last

    def forget(self, before: np.ndarray) -> None:
        """Drop the runs that end before a time, which is given for each slot."""
        nodes = self.nodes
        is_needed = (nodes.first + nodes.length) * NODE_STEP >= before[nodes.slot] + self.leads[0]
        if not is_needed.all():
            self._set(_at(nodes, np.flatnonzero(is_needed)))

    def _values(self, slot: np.ndarray, time: np.ndarray, leads: np.ndarray, columns: int) -> np.ndarray:
        """``(issue, lead, column)``, each from the latest run that is known and has a forecast, or else NaN."""
        nodes = self.nodes
        found = np.full((len(time) * len(leads), columns), np.nan, "float32")
        latest = np.searchsorted(self._keys, slot * _SLOT_SECONDS + time // SECOND, "right") - 1
        node, past_node = np.divmod((time[:, None] + leads).ravel(), NODE_STEP)
        wanted = np.arange(len(found))
        run = latest.repeat(len(leads))
        while len(wanted) and len(nodes.slot):
            may_have = (
                (run >= 0) & (nodes.slot[run] == slot[wanted // len(leads)]) & (self._reached[run] >= node[wanted])
            )
            wanted = wanted[may_have]
            run = run[may_have]
            along = node[wanted] - nodes.first[run]
            share = past_node[wanted] / NODE_STEP
            reach = nodes.reach[run]
            is_inside = (along >= 0) & (along + (share > 0) < nodes.length[run])
            is_inside &= (reach == 0) | (leads[wanted % len(leads)] <= reach)
            position = (self._starts[run] + along)[is_inside]
            share = share[is_inside, None].astype("float32")
            before = nodes.values[position, :columns]
            found[wanted[is_inside]] = before + share * (nodes.values[position + (share[:, 0] > 0), :columns] - before)
            lacks = np.isnan(found[wanted, 0])
            wanted = wanted[lacks]
            run = run[lacks] - 1
        return found.reshape(len(time), len(leads), columns)

    def values(self, slot: np.ndarray, time: np.ndarray, leads: np.ndarray, columns: int = 2) -> np.ndarray:
        """The first ``columns`` of the nodes' values at these leads in nanoseconds, ``(issue, lead, column)``."""
        at_once = max(1, _VALUES_AT_ONCE // len(leads))
        parts = [slice(start, start + at_once) for start in range(0, max(len(time), 1), at_once)]
        return np.concatenate([self._values(slot[part], time[part], leads, columns) for part in parts])

    def inputs(self, slot: np.ndarray, time: np.ndarray) -> dict[str, np.ndarray]:
        """Of these issue times."""
        values = self.values(slot, time, self.leads, 2 + len(self.variables))
        inputs = {"weather_model": values[..., 0].copy(), "weather_clear_sky": values[..., 1].copy()}
        if self.variables:
            inputs["weather_variables"] = np.where(np.isnan(values[..., :1]), np.float32("nan"), values[..., 2:])
        return inputs
