"""The one loader. Whatever a model was saved as, it can then be put to work at a site."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from solarnets.batch import Layout, Operation
from solarnets.datamodules.horizons import _NOT_BOTH, _until, in_minutes
from solarnets.datamodules.plant import FirstPlant
from solarnets.datamodules.prepare import _read_whole
from solarnets.datamodules.readers.description import Settings, describe_reader, model_settings, reader_for
from solarnets.datamodules.readers.interface import DAY, SECOND, Live, Reader, Recording
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.sun_check import _sun_doubts
from solarnets.deploy._files import model_file
from solarnets.deploy._plants import KeptPlants
from solarnets.deploy.exported import Deployed, Exported, _Brief
from solarnets.deploy.feed import _without_future
from solarnets.deploy.pretrained import Pretrained, SiteReading, predictor_for, weights_digest
from solarnets.deploy.pretrained import _Wishes as Wishes
from solarnets.deploy.weights import _check_suits, load_weights
from solarnets.devices import CPU
from solarnets.errors import InputError, _or_fault, _unless_fault
from solarnets.predictors._anchored import anchors_of
from solarnets.predictors.any_site import AnySite
from solarnets.solar._survey import MOST_DAYS
from solarnets.solar.array import stated_array
from solarnets.solar.site import Site

_JUDGED_DAYS = 60  # before the first forecast, which are held against the Sun; an older fault does it no harm
_PLANT_DAYS = MOST_DAYS + 30  # the same for a plant that may have to be learned, with some days to spare
_FEWEST_ROWS = 1000  # that are kept in any case, as after a long gap


class Arrival(NamedTuple):
    """A site that a model is to be put to work at, with its record if that has been read already."""

    site: Site
    reader: Reader
    recording: Recording | None = None


class Placed(NamedTuple):
    """A model at a site, notes for the user, and the site's record if it had to be read for that."""

    model: Deployed
    notes: list[str]
    recording: Recording | None = None


class Loaded(ABC):
    """A model that is not yet at a site.

    Attributes:
        path: Its file.
        layout: The data that it was built for, or ``None`` if each site's record decides that.
        operation: As far as it is known without a site.
    """

    path: Path
    layout: Layout | None
    operation: Operation

    @abstractmethod
    def digest(self, horizons: Sequence[float] | None) -> str:
        """Tells it from other models, whatever the sites."""

    @abstractmethod
    def at_sites(self, arrivals: Sequence[Arrival], wishes: Wishes) -> list[Placed | InputError]:
        """The model for each site, or why it cannot have one. Rows are read only if there is no ``layout``."""

    def at_site(self, site: Site, reader: Reader, wishes: Wishes) -> Placed:
        """The model for one site."""
        return _unless_fault(self.at_sites([Arrival(site, reader)], wishes)[0])

    @abstractmethod
    def built_for(self, layout: Layout, operation: Operation) -> Deployed:
        """The model for a site's layout. Sites that can be forecast together get the same module."""

    @abstractmethod
    def resumed(self, site: Site, layout: Layout, operation: Operation, wishes: Wishes) -> Deployed:
        """The model for a site of which this model, or another, had learned so much before a restart."""

    def reader(self, site: Site, data: Settings, extra: Settings | None = None, live: Live | None = None) -> Reader:
        """The reader that the model was trained with, changed by the user's ``data`` and ``extra``."""
        layout = self.layout or Layout("")
        if not (self.layout or data.get("path")):
            raise InputError("The pretrained model needs your measurements. Add data.path=FILE")
        of_model = model_settings(asdict(site.filled_from(Site(**layout.site))), layout.cameras)
        return reader_for(self.operation["data"], data, extra, live=live, **of_model)


class Trained(Loaded):
    """A model with its own horizons and sources: an export, or a checkpoint's predictor."""

    layout: Layout

    def __init__(self, model: Deployed, path: Path) -> None:
        self.model = model
        self.path = path
        self.layout = model.layout
        self.operation = model.operation

    def digest(self, horizons: Sequence[float] | None) -> str:
        return self.model.digest

    def at_sites(self, arrivals: Sequence[Arrival], wishes: Wishes) -> list[Placed | InputError]:
        return [_or_fault(self._placed, arrival.site, wishes) for arrival in arrivals]

    def _placed(self, site: Site, wishes: Wishes) -> Placed:
        layout = self.layout
        site = site.filled_from(Site(**layout.site)) if wishes.alone else site.with_altitude()
        knows_plant = layout.plant or layout.clear_sky == "column" or stated_array(site)
        if layout.target == "power" and not knows_plant:
            raise InputError("The model needs each site's array. Give its tilt, azimuth and capacity.")
        return Placed(self.built_for(replace(layout, site=dict(vars(site))), self.operation), [])

    def built_for(self, layout: Layout, operation: Operation) -> Deployed:
        placed = copy.copy(self.model)
        placed.layout = layout
        return placed

    def resumed(self, site: Site, layout: Layout, operation: Operation, wishes: Wishes) -> Deployed:
        return self._placed(site, wishes).model


class _Kind(NamedTuple):
    """What sites must share for one module to serve them."""

    target: str
    step: float
    horizons: tuple[float, ...]
    interval: float
    has_weather: bool


class _Studied(NamedTuple):
    """What a site's record has shown so far. The ``reading`` is of the recent part of the ``whole``."""

    reading: SiteReading
    layout: Layout
    whole: Recording
    notes: list[str]

    def with_plant(self, first: FirstPlant) -> "_Studied":
        layout = replace(self.layout, plant=first.plant.to_plain())
        return self._replace(layout=layout, notes=[*self.notes, first.note])


def _recent_part(recording: Recording, start: int | None) -> Recording:
    """Without the rows that lie too long before the first forecast to matter."""
    time = recording.table.index.to_numpy()
    if recording.cameras or not len(time):
        return recording
    first_issue = time[-1] if start is None else min(start, time[-1])
    days = _PLANT_DAYS if recording.target == "power" else _JUDGED_DAYS
    first_row = min(time.searchsorted(first_issue - days * DAY), time.searchsorted(first_issue) - _FEWEST_ROWS)
    return replace(recording, table=recording.table.iloc[first_row:]) if first_row > 0 else recording


class AnySiteWeights(Loaded):
    """Weights that suit any site, step and horizons, such as the pretrained ones.

    Attributes:
        plants: Those that it has learned.
    """

    layout = None

    def __init__(self, path: Path, device: torch.device) -> None:
        self.path = path
        self.weights = load_weights(path)
        self.operation = Operation(data=describe_reader(TableReader()), climate=self.weights.climate)
        self._content = path.read_bytes()
        self._device = device
        self.plants = KeptPlants()
        self._modules: dict[_Kind, AnySite] = {}

    def digest(self, horizons: Sequence[float] | None) -> str:
        return weights_digest(self._content, ("sites", horizons))

    def _studied(self, arrival: Arrival, wishes: Wishes) -> _Studied:
        whole, _ = _without_future(arrival.recording or _read_whole(arrival.reader), "")
        reading = SiteReading(arrival.reader, arrival.site, False, _recent_part(whole, wishes.start))
        layout = reading._layout(wishes)
        _check_suits(self.weights, layout)
        return _Studied(reading, layout, whole, reading._notes() if wishes.alone else [])

    def at_sites(self, arrivals: Sequence[Arrival], wishes: Wishes) -> list[Placed | InputError]:
        """The Sun is asked, and plants are learned, for all sites at once."""
        sites = dict(enumerate(_or_fault(self._studied, arrival, wishes) for arrival in arrivals))

        def sound() -> dict[int, _Studied]:
            return {number: site for number, site in sites.items() if isinstance(site, _Studied)}

        if wishes.sun_check:
            doubts = _sun_doubts([site.reading._record for site in sound().values()])
            sites |= {number: InputError(doubt) for number, doubt in zip(sound(), doubts, strict=True) if doubt}
        learners = {number: site for number, site in sound().items() if site.reading.info.learns_plant}
        plants = self.plants.plants([site.reading._lesson(wishes.start) for site in learners.values()])
        for (number, site), first in zip(learners.items(), plants, strict=True):
            sites[number] = first if isinstance(first, InputError) else site.with_plant(first)
        if wishes.alone:
            self._modules.clear()  # an export of the module then holds this site's own limits
        return [site if isinstance(site, InputError) else self._placed(site) for site in sites.values()]

    def resumed(self, site: Site, layout: Layout, operation: Operation, wishes: Wishes) -> Deployed:
        horizons = _until(wishes.until, round(layout.step * SECOND)) if wishes.until else wishes.horizons
        horizons = layout.horizons if horizons is None else sorted(map(float, in_minutes(horizons)))
        weather_model: dict[str, list[str]] = {"variables": []} if wishes.weather else {}
        return self.built_for(replace(layout, horizons=horizons, weather_model=weather_model), operation)

    def _placed(self, site: _Studied) -> Placed:
        return Placed(self.built_for(site.layout, site.reading.operation(self.weights)), site.notes, site.whole)

    def built_for(self, layout: Layout, operation: Operation) -> Deployed:
        model = Pretrained(self._module_for(layout), layout, operation, self._content, self._device)
        if self.weights.curve:
            model.brief = partial(self._brief, layout)
        return model

    def _module_for(self, layout: Layout) -> AnySite:
        kind = _Kind(layout.target, layout.step, tuple(layout.horizons), layout.interval, bool(layout.weather_model))
        if kind not in self._modules:
            self._modules[kind] = predictor_for(layout, self.weights).to(self._device)
        return self._modules[kind]

    def _brief(self, layout: Layout) -> _Brief:
        anchors = anchors_of(layout.horizons)
        return _Brief(self._module_for(replace(layout, horizons=anchors)), anchors)


def from_module(model: Any, device: torch.device, checkpoint: bytes, path: Path) -> Trained:
    """A fitted LightningModule, which is told from others by its ``checkpoint``, and called ``path`` in messages."""
    if "data" not in model.operation:
        raise InputError(f"{path} does not say how its data is read. Fit it on the data module of solarnets.build.")
    deployed = Deployed()
    deployed.module = copy.deepcopy(model.predictor).to(device).eval().requires_grad_(False)
    deployed.metadata = {"operation": model.operation}
    deployed.layout = model.layout
    deployed.digest = weights_digest(checkpoint, "")
    deployed.device = device
    return Trained(deployed, path)


def load_model(name: object, device: torch.device = CPU, trusted: bool = False) -> Loaded:
    """Open ``pretrained``, a run folder, an export, a checkpoint or weights.

    Args:
        name: Of any of those. The file's content tells its kind.
        device: Where it is to run.
        trusted: Allows a checkpoint to name classes from outside this package.
    """
    if name is None:
        raise InputError("No model is named. Add model=pretrained or model=RUN/model.pt")
    path, kind = model_file(name)
    if kind == "weights":
        return AnySiteWeights(path, device)
    if kind == "export":
        return Trained(Exported(path, device), path)
    from solarnets.models.checkpoint import load_checkpoint  # no other kind of file needs Lightning

    model = load_checkpoint(path, trusted)
    return from_module(model, device, path.read_bytes(), path)


def check_wishes(model: Loaded, wishes: Wishes) -> None:
    """Stop if the model has horizons and sources of its own, and others are asked for."""
    layout = model.layout
    if wishes.until and wishes.horizons is not None:
        raise InputError(_NOT_BOTH)
    if layout is None:
        return
    horizons = _until(wishes.until, round(layout.step * SECOND)) if wishes.until else wishes.horizons
    if horizons is not None and sorted(in_minutes(horizons)) != layout.horizons:
        raise InputError(f"{model.path} was trained for its own horizons. Leave out horizons and until.")
    if wishes.weather and not layout.weather_model:
        raise InputError(f"{model.path} was trained without weather. Leave it out, or train with it.")
