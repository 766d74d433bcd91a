"""The plants that the pretrained model learns: many in one batch, and each kept for the next call."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from solarnets import __version__
from solarnets.datamodules.plant import PLANT_QUALITY, FirstPlant, _first_plants
from solarnets.datamodules.prepare import Derived, derive
from solarnets.datamodules.readers.interface import Recording, stamp
from solarnets.datamodules.splits import solar_day
from solarnets.datamodules.store import StoreInfo
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site

_WHOLE_DAYS_FROM = 6  # a record of fewer days needs the hours of its first and its last day too
_NAME_LENGTH = 20  # hexadecimal digits


class Lesson(NamedTuple):
    """The rows that one plant is learned from, and words for the part of the user's files that they are."""

    recording: Recording
    info: StoreInfo
    span: str

    def derived(self) -> Derived:
        """Not even the rows' faults are judged by what came later."""
        info = self.info
        return derive(self.recording, info.source, Site(**info.site), info.clear_sky, PLANT_QUALITY, info.step)

    def name(self) -> str:
        """The same for every lesson of this plant."""
        return hashlib.sha256(repr((self.info.source, self.info.site)).encode()).hexdigest()[:_NAME_LENGTH]

    def digest(self) -> str:
        """Changes with anything that decides the plant."""
        digest = hashlib.sha256(repr((__version__, self.recording.label, self.info.step, self.info.interval)).encode())
        digest.update(self.recording.table.index.to_numpy().tobytes())
        digest.update(self.recording.table["observed"].to_numpy().tobytes())
        return digest.hexdigest()


def lesson_until(recording: Recording, info: StoreInfo, time: np.ndarray, last: int) -> Lesson:
    """The whole days before the time ``last``, so that every call of one day finds the same plant."""
    known = max(1, int(np.searchsorted(time, last, "right")))
    day = solar_day(time[:known], info.site["longitude"])
    rows = slice(0, known)
    if np.count_nonzero(np.diff(day)) + 1 >= _WHOLE_DAYS_FROM:
        today = solar_day(np.array(last), info.site["longitude"])
        rows = slice(int(np.sum(day == day[0])), int(np.sum(day < today)))
    table = recording.table.iloc[rows]
    return Lesson(Recording(table, recording.target, recording.unit, recording.label), info, f"up to {stamp(last)}")


class KeptPlants:
    """Learns a plant only if its lesson has changed. What is kept never changes a result.

    Args:
        folder: Where they outlast the process, in one small file each. Without it they are kept in memory alone.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._kept: dict[str, tuple[str, Plant]] = {}

    def _recalled(self, lesson: Lesson) -> Plant | None:
        name = lesson.name()
        if name not in self._kept and self.folder:
            with suppress(OSError, ValueError, LookupError, TypeError, InputError):  # it is then learned again
                saved = json.loads((self.folder / f"{name}.json").read_bytes())
                self._kept[name] = (saved["lesson"], Plant.from_plain(saved["plant"]))
        digest, plant = self._kept.get(name, ("", None))
        return plant if digest == lesson.digest() else None

    def _keep(self, lesson: Lesson, plant: Plant) -> None:
        self._kept[lesson.name()] = (lesson.digest(), plant)
        if self.folder:
            with suppress(OSError, InputError), atomic_path(self.folder / f"{lesson.name()}.json") as scratch:
                scratch.write_text(json.dumps({"lesson": lesson.digest(), "plant": plant.to_plain()}))

    def plants(self, lessons: Sequence[Lesson]) -> list[FirstPlant | InputError]:
        """Each lesson's plant, or why it has none."""
        recalled = [self._recalled(lesson) for lesson in lessons]
        unknown = [lesson for lesson, plant in zip(lessons, recalled, strict=True) if plant is None]
        learned = _first_plants([(*lesson.derived(), lesson.span) for lesson in unknown])
        for lesson, first in zip(unknown, learned, strict=True):
            if isinstance(first, FirstPlant) and first.plant.days:  # a guess is quick
                self._keep(lesson, first.plant)
        new = iter(learned)
        return [FirstPlant(plant, plant.describe()) if plant else next(new) for plant in recalled]
