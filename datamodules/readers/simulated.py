"""``data=simulated``: a site that is simulated on first use, and then read like a real one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from solarnets import __version__
from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.girasol import GirasolReader
from solarnets.datamodules.readers.labelled_images import LabelledImageReader
from solarnets.datamodules.readers.masks import MaskReader
from solarnets.datamodules.readers.members import MemberReader
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.simulation.site import SimulatedSite


def simulated_reader(site: SimulatedSite, folder: Path) -> Any:
    """The reader of what ``site`` wrote into ``folder``."""
    numbers = range(1, len(site.cameras) + 1)
    sensors: dict[str, Any] = {"ghi": [f"ghi{n}" for n in numbers]} if len(numbers) > 1 else {}
    cameras = [str(folder / f"camera{n}") for n in numbers]
    return {
        "infrared": GirasolReader(str(folder)),
        "cameras": SkyImageReader(str(folder / "irradiance.csv"), columns=sensors, images=cameras),
        "types": LabelledImageReader(
            str(folder / "images"), str(folder / "labels.csv"), 10, ceilometer=str(folder / "ceilometer.nc")
        ),
        "satellite": FieldReader(str(folder / "fields"), winds=str(folder / "winds.nc")),
        "members": MemberReader(str(folder / "members.csv"), reach=180),
        "masks": MaskReader(str(folder)),
    }[site.instrument]


@dataclass(frozen=True)
class SimulatedReader:
    """Keeps a :class:`SimulatedSite` with these settings under ``cache_dir``."""

    cache_dir: str
    days: int = 12
    hours: float = 1.5
    seed: int = 0
    instrument: str = "infrared"
    cameras: Sequence[Sequence[float]] = ((0.0, 0.0),)

    def resolve(self) -> Any:
        """The reader of its files, which are written if they are not there yet."""
        site = SimulatedSite(self.days, self.hours, self.seed, self.instrument, self.cameras)
        digest = hashlib.sha256(repr((__version__, site)).encode()).hexdigest()[:8]
        folder = Path(self.cache_dir).expanduser() / f"simulated-{self.instrument}-{digest}"
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                site.write(folder)
        return simulated_reader(site, folder)
