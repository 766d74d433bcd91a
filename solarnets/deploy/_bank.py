"""The states of all sites that share a module, side by side, and the calls of that module."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS, Layout, _clear_sky_model
from solarnets.datamodules.plant import leaves_faults_out
from solarnets.datamodules.readers.interface import DAY
from solarnets.datamodules.weather._runs import WeatherRuns
from solarnets.deploy._growth import Change, Growth
from solarnets.deploy._judge import SPELL, Judge
from solarnets.deploy.exported import Deployed
from solarnets.devices import moved
from solarnets.predictors._conditions import peak_of
from solarnets.solar._many import Skies
from solarnets.solar._site_inputs import saved_plant
from solarnets.solar.site import Site

# Forecasts are held as ``(issue, horizon, statistic)``, with these statistics. A model of maps has only the first.
STATISTICS = ("forecast", *QUANTILE_COLUMNS)
RUN_LENGTH = 256  # steps in one call; running sums cost the square of it
_ROWS_IN_A_CALL = 4096  # from which a call's own cost no longer counts, so that many streams get shorter runs
_SHORTEST_RUN = 32

_State = dict[str, Tensor]
_SITE = np.dtype(
    [
        ("cursor", "int64"),  # the last issue time that the model has been fed
        ("written", "int64"),  # rows up to this time are not given again
        ("newest", "int64"),  # the latest time that its rows have shown
        ("latitude", "float32"),
        ("solar_offset", "int64"),  # nanoseconds by which mean solar time is ahead of UTC
        ("ac_limit", "float32"),
        ("peak", "float32"),  # the most power of a bright day, or NaN if it is not known
        ("screens", "bool"),  # whether quality control takes values out
        ("stale", "int64"),  # the last time for which it got a fallback in place of a row
        ("summed", "int64"),  # the end of the last day from which its plant has been followed
        ("changed", "int64"),  # when its plant last changed, or 0
        ("spell", SPELL),  # at ``spell_time``, which is that of its last forecast
        ("spell_time", "int64"),
    ]
)


class Step(NamedTuple):
    """What a model was given at one issue time."""

    inputs: dict[str, Tensor]
    state: _State


class Schedule(NamedTuple):
    """Issue times that lie ``every`` so many nanoseconds from ``start``."""

    start: int
    every: int

    def number(self, time: np.ndarray) -> np.ndarray:
        """Of the last one up to each time."""
        return (time - self.start) // self.every


class Steps(NamedTuple):
    """Issue times that wait for the model: site by site, and ascending at each.

    Attributes:
        slot: Each one's site in the bank, ``(issue,)``.
        inputs: The model's, each ``(issue, ...)``.
        status: Of each, before the model has run.
        can_run: Whether the model has what it needs for each.
        is_brief: Whether they only build up the state, with the inputs of the model's brief module.
        spells: The condition at each, as a ``SPELL``, if the model reads measurements.
    """

    slot: np.ndarray
    inputs: dict[str, Tensor]
    status: np.ndarray
    can_run: np.ndarray
    is_brief: bool = False
    spells: np.ndarray | None = None

    @property
    def time(self) -> np.ndarray:
        return self.inputs["time"].numpy()


class Bank:
    """Gives each site a *slot*, which is its position along the first axis of all that is held here.

    Args:
        model: At any one of the sites. They share all of its layout but the site, the plant and the unit.
        expected: How many sites there may be, so that no more memory is taken than they need.

    Attributes:
        sites: A record for each slot, with the fields of ``_SITE``.
        skies: Their Sun and clear sky.
        any_hour: Whether the model forecasts at night and without a measurement too.
        weather: Their weather model's runs, if the model reads one.
        judge: Of their conditions.
        growth: Follows those of their plants that were learned.
        last: What went into the last step, if it was of a single site.
    """

    def __init__(self, model: Deployed, expected: int = 1) -> None:
        layout = self.layout = model.layout
        self.model = model
        self.takes_runs = hasattr(model.module, "run") and not layout.cameras
        self.sites = np.zeros(expected, _SITE)
        self.count = 0
        target = "ghi" if layout.target == "map" else layout.target
        self.skies = Skies(target, _clear_sky_model(layout), layout.interval, device=model.device)
        self.any_hour = getattr(model.module, "any_hour", False)
        self.brief = model.brief() if model.brief else None
        self.weather = WeatherRuns(layout) if layout.weather_model else None
        self.judge = Judge(layout)
        self.growth = Growth()
        self.last: Step | None = None
        self._state: _State = model.module.initial_state(0)
        self._states_held = 0

    def add(self, layout: Layout) -> int:
        """The slot of a further site."""
        stated = Site(**layout.site)
        plant = saved_plant(layout)
        quality = self.model.operation["quality"]
        slot = self.count
        if slot == len(self.sites):
            self.sites = np.concatenate([self.sites, np.zeros_like(self.sites)])
        site = self.sites[slot]
        site["latitude"] = layout.site["latitude"] or 0.0
        site["solar_offset"] = int((layout.site["longitude"] or 0.0) / 360 * DAY)
        site["ac_limit"] = layout.ac_limit or math.inf
        site["peak"] = peak_of(layout)
        site["screens"] = leaves_faults_out(stated, False, quality) if layout.target == "power" else bool(quality)
        self.skies.add(plant or stated)
        if plant:
            self.growth.plants[slot] = plant
        self.count += 1
        return slot

    def replant(self, change: Change) -> None:
        """Give a site the plant that it has become."""
        slot, time, plant, _ = change
        self.growth.adopt(change)
        self.skies.replace(slot, plant)
        site = self.sites[slot]
        site["ac_limit"] = plant.array.ac_limit or math.inf
        site["peak"] = plant.array.ac_limit or plant.peak
        site["changed"] = time

    @property
    def state(self) -> _State:
        """What the model remembers, each ``(slot, ...)``. The tensors are changed in place."""
        if self._states_held < self.count:
            wanted = min(max(self.count, 2 * self._states_held), len(self.sites))
            fresh = self.model.module.initial_state(wanted - self._states_held)
            self._state = {name: torch.cat([held, fresh[name]]) for name, held in self._state.items()}
            self._states_held = wanted
        return self._state

    def remembers(self, name: str = "") -> bool:
        """Whether the state has this entry, or without a name any."""
        return name in self._state if name else bool(self._state)

    def midnight(self, slot: np.ndarray | int, time: np.ndarray | int) -> np.ndarray:
        """The start of the solar day of each time."""
        offset = self.sites["solar_offset"][slot]
        return (time + offset) // DAY * DAY - offset

    def move_to(self, slot: np.ndarray | int, reached: np.ndarray | int) -> None:
        """Say that nothing is left to do at these sites up to these times."""
        np.maximum.at(self.sites["cursor"], slot, reached)
        np.maximum.at(self.sites["written"], slot, reached)

    def limits(self, slot: np.ndarray) -> dict[str, Tensor]:
        """The inputs that the physical limit would otherwise take from the site that the module was built for."""
        return {name: torch.from_numpy(self.sites[name][slot]) for name in ("latitude", "ac_limit")}

    def _statistics(self, answer: tuple[Tensor, ...]) -> Tensor:
        """The model's answer with a last axis of ``STATISTICS``. For a model of maps it is the cloud cover alone."""
        if self.layout.target == "map":
            _, cover, *_ = answer
            return cover[..., None]
        mean, quantiles, *_ = answer
        return torch.cat([mean[..., None], quantiles], -1)

    def _call(self, module: Any, slots: np.ndarray, inputs: dict[str, Tensor], is_run: bool) -> np.ndarray:
        device = self.model.device
        index = torch.from_numpy(slots).to(device)
        inputs = moved(inputs, device)
        before = {name: held.index_select(0, index) for name, held in self.state.items()}
        with torch.jit.optimized_execution(False):  # the optimiser costs seconds, and gains little
            answer, after = (module.run if is_run else module.step)(inputs, before)
        for name, held in self.state.items():
            held[index] = after[name].to(held.dtype)
        self.last = Step(inputs, before) if len(slots) == 1 and not is_run else None
        return self._statistics(answer).cpu().numpy()

    @torch.no_grad()
    def run(self, steps: Steps) -> np.ndarray:
        """The forecasts ``(issue, horizon, statistic)``, NaN where the model cannot run.

        A call of the model takes all sites that have steps left: one step each, or a run as far as the first to finish.
        """
        inputs = steps.inputs | self.limits(steps.slot)
        if self.weather:
            inputs |= {name: torch.from_numpy(own) for name, own in self.weather.inputs(steps.slot, steps.time).items()}
        module, horizons = self.brief if self.brief and steps.is_brief else (self.model.module, self.layout.horizons)
        slots, starts, lengths = np.unique(steps.slot, return_index=True, return_counts=True)
        forecasts = np.full((len(steps.slot), len(horizons), len(STATISTICS)), np.nan, "float32")
        last_in_runs = lengths - 1 if len(slots) == 1 else lengths  # a last step of its own sets ``last``
        done = 0
        while (is_running := lengths > done).any():
            longest = np.clip(_ROWS_IN_A_CALL // is_running.sum(), _SHORTEST_RUN, RUN_LENGTH)
            stop = min(last_in_runs[is_running].min(), done + longest)
            is_run = self.takes_runs and stop > done + 1
            if is_run:
                rows = starts[is_running, None] + np.arange(done, stop)
            else:
                is_running[is_running] = steps.can_run[starts[is_running] + done]
                rows = starts[is_running] + done
            done = stop if is_run else done + 1
            if len(rows):
                index = torch.from_numpy(rows)
                batch = {name: values[index] for name, values in inputs.items()}
                forecasts[rows] = self._call(module, slots[is_running], batch, is_run)
        return forecasts
