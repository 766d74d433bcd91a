"""``model=pretrained``: weights for any site, put to work on one site's files without any training."""

import hashlib
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch

from solarnets._moved import forward
from solarnets.batch import Layout, Operation
from solarnets.datamodules._memory import InMemory
from solarnets.datamodules.horizons import _NOT_BOTH, _until, checked_leads, following_step
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.plant import PLANT_QUALITY
from solarnets.datamodules.prepare import _described, _read_whole, derive, name_of
from solarnets.datamodules.readers.description import Settings, _keeping_devices, describe_reader
from solarnets.datamodules.readers.interface import MINUTE, SECOND, Reader, Recording
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.deploy._plants import KeptPlants, Lesson, lesson_until
from solarnets.deploy.exported import Deployed
from solarnets.deploy.weights import Weights, _at_work
from solarnets.devices import CPU
from solarnets.errors import InputError, _unless_fault
from solarnets.predictors._anchored import conformal_for
from solarnets.predictors._curve import check_curve_range
from solarnets.predictors.any_site import HISTORY, LONGEST_HORIZON, AnySite
from solarnets.predictors.ceiling import ceiling_for
from solarnets.predictors.conformal import CONFORMAL_DEFAULTS
from solarnets.solar.site import Site

__getattr__ = forward(__name__)

DEFAULT_HORIZONS = (1, 3, 5, 10, 15, 30, 60, 120, 180)  # minutes; they move to suit the table's step
WINDOW = {"history": HISTORY, "min_history": 6, "max_gap": 3}

_CLEAR_SKY = "ineichen"  # under which the weights were trained


class _Wishes(NamedTuple):
    """What the user asks of a model at a site.

    Attributes:
        horizons: Minutes ahead, or ``None`` for the model's own.
        start: The first issue time in UTC nanoseconds, or ``None`` for the newest. A plant is learned up to it.
        sun_check: Whether a record that a model learns a site from is refused if it disagrees with the Sun.
        alone: Whether it is the only site. It then takes what is not stated from the site of the model's training,
            and the user is told how its record was read.
        until: In place of ``horizons``, the minutes up to which every step is wanted.
        weather: Whether it is given a weather model.
    """

    horizons: Sequence[float] | None = None
    start: int | None = None
    sun_check: bool = True
    alone: bool = True
    until: float | None = None
    weather: bool = False


class Described(NamedTuple):
    """A site's layout, and what the user should know of it."""

    layout: Layout
    notes: list[str]


class SiteReading:
    """One site's files, read and checked.

    Args:
        reader: Of the files.
        site: The user's values, which go before those that the files carry.
        sun_check: Whether data that disagrees with the Sun is refused.
        recording: What the reader finds, if it has been read already.

    Attributes:
        recording: What the reader found.
        info: Its description.
        time: Of each row, in UTC nanoseconds. A mean's is its end.
    """

    def __init__(self, reader: Reader, site: Site, sun_check: bool = True, recording: Recording | None = None) -> None:
        self.reader = reader
        self.recording = recording or _read_whole(reader)
        self.quality = PLANT_QUALITY if self.recording.target == "power" else "possible"
        if self.recording.cameras or self.recording.target in PICTURE_TARGETS:
            raise InputError(f"The pretrained model reads a table alone, and {name_of(reader)} has frames or fields.")
        self.info, series = _described(self.recording, name_of(reader), site, _CLEAR_SKY)
        self.time = series["time"]
        self._record = InMemory(self.info, series, {})
        if sun_check and (doubt := sun_doubt(self._record)):
            raise InputError(doubt)

    def _notes(self) -> list[str]:
        """How the record was read, and what quality control takes out of it."""
        info = self.info
        screened = derive(self.recording, info.source, Site(**info.site), _CLEAR_SKY, self.quality)
        return list(dict.fromkeys(info.notes + screened.info.notes))

    def _lesson(self, start: int | None) -> Lesson:
        last = int(self.time[-1] if start is None else max(start, self.time[0]))
        return lesson_until(self.recording, self.info, self.time, last)

    def _horizons(self, wishes: _Wishes) -> list[float]:
        if wishes.until and wishes.horizons is not None:
            raise InputError(_NOT_BOTH)
        horizons = _until(wishes.until, self.info.step) if wishes.until else wishes.horizons
        if horizons is None:
            on_rows = following_step(DEFAULT_HORIZONS, self.info.step)
            horizons = [minutes for minutes in on_rows if minutes <= LONGEST_HORIZON] or [LONGEST_HORIZON]
        return (checked_leads(horizons, None, self.info.source) / MINUTE).tolist()

    def described(self, horizons: Sequence[float] | None, start: int | None) -> Described:
        """What the model is built for.

        Args:
            horizons: Minutes ahead, or ``None`` for those that suit the step.
            start: The first issue time in UTC nanoseconds, or ``None`` for the newest. A plant whose array is not
                stated is learned from the rows up to it.
        """
        return self._described(_Wishes(horizons, start))

    def _described(self, wishes: _Wishes) -> Described:
        layout = self._layout(wishes)
        if not self.info.learns_plant:
            return Described(layout, [])
        (first,) = KeptPlants().plants([self._lesson(wishes.start)])
        plant, note = _unless_fault(first)
        return Described(replace(layout, plant=plant.to_plain()), [note])

    def _layout(self, wishes: _Wishes) -> Layout:
        """Without a learned plant."""
        info = self.info
        layout = Layout(
            target=info.target,
            unit=info.unit,
            horizons=self._horizons(wishes),
            step=info.step / SECOND,
            history=HISTORY,
            interval=info.interval / SECOND,
            site=info.site,
            clear_sky=info.clear_sky,
            simulated=info.simulated,
            weather_model={"variables": []} if wishes.weather else {},
        )
        try:
            check_curve_range(layout)
        except InputError as error:
            raise InputError(f"{info.source}: {error}") from error
        return layout

    def operation(self, weights: Weights) -> Operation:
        """How the model reads data, and the climate that it falls back on."""
        reader = _keeping_devices(describe_reader(self.reader), self.info.target, self.info.details)
        return {"data": reader, "quality": self.quality, "climate": weights.climate, "window": WINDOW}


def predictor_for(layout: Layout, weights: Weights) -> AnySite:
    """The weights at work on a layout's step and horizons, with the conformal correction and the physical limit."""
    predictor = _at_work(weights, layout)
    predictor.correction = conformal_for(predictor, layout, **CONFORMAL_DEFAULTS)
    predictor.physical_limit = ceiling_for(layout)
    return predictor.eval().requires_grad_(False)


@lru_cache(1)  # every site of a fleet asks
def _hashed(content: bytes) -> "hashlib._Hash":
    return hashlib.sha256(content)


def weights_digest(path: Path | bytes, identity: object) -> str:
    """Changes with the weights, and with whatever else decides the state that they build up."""
    content = path if isinstance(path, bytes) else path.read_bytes()
    digest = _hashed(content).copy()
    digest.update(repr(identity).encode())
    return digest.hexdigest()


class Pretrained(Deployed):
    """Weights for any site, built for one. It runs as an export does, and needs no compiling.

    Args:
        module: From :func:`predictor_for`. Sites of one step and target may share it.
        layout: The site's.
        operation: From :meth:`SiteReading.operation`.
        path: The file of the weights or its content, if the model is to be told from others by its ``digest``.
        device: Where to run it. The module is moved there.
    """

    def __init__(
        self,
        module: AnySite,
        layout: Layout,
        operation: Operation,
        path: Path | bytes | None = None,
        device: torch.device = CPU,
    ) -> None:
        self.module = module if module.reach.device == device else module.to(device)
        self.device = device
        self.layout = layout
        self.metadata = {"operation": operation}
        without_plant: dict[str, object] = vars(layout) | {
            "plant": {}
        }  # a restart learns the plant from a longer record
        del without_plant["frames"], without_plant["stride"]
        self.digest = weights_digest(path, without_plant) if path else ""


def stated_site(given: Settings) -> Site:
    """The site of a command's settings, which may hold other keys too."""
    return Site(**{field.name: given.get(field.name) for field in fields(Site)})
