"""Weather models' runs on regular times, the *nodes*, and in the target's unit. All sites are worked on at once.

What is interpolated is the clear-sky index, so a mean over hours keeps the Sun's course within them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.datamodules.weather._rows import LONGEST_STEP, ROLES, TIMES, WeatherRows, local_steps
from solarnets.solar._many import Skies

NODE_STEP = 15 * MINUTE

_RUN_SECONDS = 2**34  # a key counts seconds, and so many of them for each run before
_SAMPLES = (np.arange(4) + 0.5) / 4  # shares of a period at which its clear sky is taken
_DARK = 0.02  # of a site's brightest clear sky; under it, an index says more of the clear-sky model than of the sky
_HIGHEST_INDEX = 1.6
_LEAST_HOLD = 60 * MINUTE  # beyond a row's period, for the dawn of a table that leaves its nights out
_SAME_DAY = LONGEST_STEP + 60 * MINUTE  # between two lit rows that are joined
_MOST_AT_NIGHT = 0.05  # of a weather model's light, unless its clock is wrong
_FEWEST_JUDGED = 12  # lit rows that show a unit
_USUAL_INDICES = {"ghi": (0.1, 2.0), "dni": (0.0, 3.0), "power": (0.03, 4.0)}  # of the brightest of those


class Nodes(NamedTuple):
    """Runs by site and time.

    Attributes:
        slot: Each run's site, ascending, ``(run,)``.
        known: From when it may be used, ascending at each site.
        reach: Nanoseconds ahead up to which it may; 0 for no limit.
        first: The number of its first node, counted from 1970.
        length: How many it has.
        values: Run by run: the forecast, the clear sky, and each further variable, ``(node, 2 + variable)``.
    """

    slot: np.ndarray
    known: np.ndarray
    reach: np.ndarray
    first: np.ndarray
    length: np.ndarray
    values: np.ndarray


class _Points(NamedTuple):
    """Rows or nodes of all sites, run by run."""

    slot: np.ndarray
    run: np.ndarray
    time: np.ndarray

    def key(self) -> np.ndarray:
        return self.run * _RUN_SECONDS + self.time // SECOND


def _between(rows: np.ndarray, values: np.ndarray, wanted: np.ndarray, longest: int) -> np.ndarray:
    """The values at the ``wanted`` keys: on a line between rows at most ``longest`` apart, and else the nearest's."""
    is_known = np.isfinite(values)
    rows = rows[is_known]
    values = values[is_known]
    if not len(rows):
        return np.full(len(wanted), np.nan)
    after = np.searchsorted(rows, wanted).clip(max=len(rows) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(np.abs(rows[after] - wanted) <= np.abs(wanted - rows[before]), after, before)
    is_joined = (rows[after] - rows[before] <= longest // SECOND) & (rows[before] <= wanted) & (wanted <= rows[after])
    held = np.where(np.abs(rows[nearest] - wanted) <= longest // SECOND, values[nearest], np.nan)
    share = (wanted - rows[before]) / (rows[after] - rows[before]).clip(min=1)
    return np.where(is_joined, values[before] + share * (values[after] - values[before]), held)


class _Gridder:
    """The rows of several sites, and their runs' nodes."""

    def __init__(self, sites: Sequence[tuple[int, WeatherRows]], skies: Skies) -> None:
        tables = [rows.table for _, rows in sites]
        self.skies = skies
        self.columns = {name: np.concatenate([table[name].to_numpy() for table in tables]) for name in TIMES}
        for role in ROLES:
            own = [table[role].to_numpy(float) if role in table else np.full(len(table), np.nan) for table in tables]
            self.columns[role] = np.concatenate(own)
        known, start, end = (self.columns[name] for name in TIMES)
        slot = np.repeat([slot for slot, _ in sites], [len(table) for table in tables])
        starts_run = (np.diff(slot, prepend=-1) != 0) | (np.diff(known, prepend=-1) != 0)
        self.first_rows = np.flatnonzero(starts_run)
        self.rows = _Points(slot, starts_run.cumsum() - 1, start + (end - start) // 2)

        self.first = np.minimum.reduceat(start, self.first_rows) // NODE_STEP
        self.length = -(-np.maximum.reduceat(end, self.first_rows) // NODE_STEP) - self.first + 1
        run = np.arange(len(self.first)).repeat(self.length)
        number = self.first[run] + np.arange(len(run)) - (self.length.cumsum() - self.length)[run]
        self.nodes = _Points(slot[self.first_rows][run], run, number * NODE_STEP)
        self.faults: dict[int, tuple[str, str]] = {}

    def covered(self, role: str) -> np.ndarray:
        """Which nodes lie in or near the period of a row that has a value."""
        rows = np.flatnonzero(np.isfinite(self.columns[role]))
        if not len(rows):
            return np.zeros(len(self.nodes.time), bool)
        period = (self.columns["end"] - self.columns["start"])[rows]
        steps = local_steps(self.rows.run, self.rows.time)[rows]
        hold = (period // 2 + np.maximum(steps, _LEAST_HOLD)) // SECOND
        keys = self.rows.key()[rows]
        wanted = self.nodes.key()
        after = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        before = (after - 1).clip(min=0)
        return (np.abs(keys[after] - wanted) <= hold[after]) | (np.abs(keys[before] - wanted) <= hold[before])

    def _judge(self, role: str, values: np.ndarray, clear: np.ndarray, is_lit: np.ndarray) -> None:
        """Note the sites whose light comes at night, or is of the wrong size."""
        slot = self.rows.slot
        light = np.nan_to_num(values).clip(min=0)
        at_night = np.bincount(slot, light * (clear <= 0)) > _MOST_AT_NIGHT * np.bincount(slot, light)
        is_judged = is_lit & np.isfinite(values)
        brightest = np.zeros((2, slot.max() + 1))
        np.maximum.at(brightest[0], slot, light * is_judged)
        np.maximum.at(brightest[1], slot, clear * is_judged)
        ratio = brightest[0] / brightest[1].clip(min=1e-20)
        least, most = _USUAL_INDICES[role]
        is_odd = (ratio > most) | ((ratio < least) & (np.bincount(slot, is_judged) >= _FEWEST_JUDGED))
        is_odd &= (ratio < least / 5) | (ratio > most)  # days of rain or snow are no fault
        for site in np.flatnonzero(is_odd):
            self.faults[int(site)] = (role, f"reaches {ratio[site]:.3g} times the clear sky")
        for site in np.flatnonzero(at_night):
            self.faults.setdefault(int(site), ("time", ""))

    def index(self, role: str) -> np.ndarray:
        """A role's clear-sky index at each node, or NaN."""
        values = self.columns[role]
        if np.isnan(values).all():
            return np.full(len(self.nodes.time), np.nan)
        start = self.columns["start"]
        periods = self.columns["end"] - start
        shares = _SAMPLES if periods.any() else np.zeros(1)
        instants = start[:, None] + (periods[:, None] * shares).astype("int64")
        samples = self.skies.instant(role, self.rows.slot.repeat(len(shares)), instants.ravel()).reshape(instants.shape)
        clear = samples.mean(1)
        brightest = np.zeros(self.rows.slot.max() + 1)
        np.maximum.at(brightest, self.rows.slot, clear)
        is_lit = clear > _DARK * brightest[self.rows.slot]
        if role in _USUAL_INDICES:
            self._judge(role, values, clear, is_lit)

        lit_share = (samples @ shares)[is_lit] / samples.sum(1)[is_lit]  # a mean at dawn stands for its end
        centre = start[is_lit] + (periods[is_lit] * lit_share).astype("int64")
        keys = _Points(self.rows.slot[is_lit], self.rows.run[is_lit], centre).key()
        index = (values[is_lit] / clear[is_lit]).clip(0, None if role == "power" else _HIGHEST_INDEX)
        return np.where(self.covered(role), _between(keys, index, self.nodes.key(), _SAME_DAY), np.nan)

    def plain(self, values: np.ndarray) -> np.ndarray:
        """Any other variable at each node."""
        return _between(self.rows.key(), values, self.nodes.key(), LONGEST_STEP)


def nodes_of(
    sites: Sequence[tuple[int, WeatherRows]], skies: Skies, variables: Sequence[str]
) -> tuple[Nodes, dict[int, str]]:
    """The runs of these sites, and by its slot why any site's cannot be right.

    Args:
        sites: Each one's slot, ascending, and its rows, of which there are some. Power is in the target's unit.
        skies: Has those slots.
        variables: The further ones that are wanted.
    """
    grid = _Gridder(sites, skies)
    slot, _, time = grid.nodes
    indices = [grid.index(role) for role in ("ghi", "dni", "dhi")]
    clear = skies.instant(skies.target, slot, time)
    index = skies.index_under(slot, time, *indices, grid.plain(grid.columns["temp_air"]))
    if skies.target == "power":
        given = grid.index("power")
        index = np.where(np.isfinite(given), given, index)
    forecast = np.where(clear > 0, index * clear, 0.0)

    further = np.concatenate([rows.variables.reindex(rows.table.index, columns=variables) for _, rows in sites])
    values = np.stack([forecast, clear, *(grid.plain(column.astype(float)) for column in further.T)], 1)
    run_slot = grid.rows.slot[grid.first_rows]
    reach = np.array([rows.reach for _, rows in sites])[np.searchsorted([slot for slot, _ in sites], run_slot)]
    known = grid.columns["known"][grid.first_rows]
    nodes = Nodes(run_slot, known, reach, grid.first, grid.length, values.astype("float32"))
    return nodes, {slot: _complaint(rows, *grid.faults[slot]) for slot, rows in sites if slot in grid.faults}


def _complaint(rows: WeatherRows, role: str, problem: str) -> str:
    if role == "time":
        return f"{rows.source} has sunlight at night. Check weather.timezone, weather.label and the site's longitude."
    mend = "Give it in the unit of the measurements" if role == "power" else "Give weather.unit, or another column"
    return f"The {role} of {rows.source} {problem}. {mend}."
