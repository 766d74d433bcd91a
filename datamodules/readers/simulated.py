"""``data=simulated``: a site that is simulated on first use, and then read like a real one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from solarnets import __version__
from solarnets.datamodules.readers._sensor_network import NetworkReader
from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.girasol import GirasolReader
from solarnets.datamodules.readers.interface import Reader
from solarnets.datamodules.readers.labelled_images import LabelledImageReader
from solarnets.datamodules.readers.masks import MaskReader
from solarnets.datamodules.readers.members import MemberReader
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.simulation.site import SimulatedSite

_DIGEST_LENGTH = 8  # hexadecimal digits in a site's folder name


def _sky_image_reader(cameras: int, folder: Path) -> SkyImageReader:
    """Each camera has a folder, and where there are several, each has its own sensor in the table."""
    numbers = range(1, cameras + 1)
    columns = {"ghi": [f"ghi{number}" for number in numbers]} if cameras > 1 else {}
    images = [str(folder / f"camera{number}") for number in numbers]
    return SkyImageReader(str(folder / "irradiance.csv"), columns=columns, images=images)


def simulated_reader(site: SimulatedSite, folder: Path) -> Reader:
    """The reader of what ``site`` wrote into ``folder``."""

    def inside(name: str) -> str:
        return str(folder / name)

    match site.instrument:
        case "infrared":
            return GirasolReader(str(folder))
        case "cameras":
            return _sky_image_reader(len(site.cameras), folder)
        case "types":
            ceilometer = inside("ceilometer.nc")
            return LabelledImageReader(inside("images"), inside("labels.csv"), scheme=10, ceilometer=ceilometer)
        case "satellite":
            return FieldReader(inside("fields"), winds=inside("winds.nc"))
        case "members":
            return MemberReader(inside("members.csv"), reach=180)
        case "network":
            return NetworkReader(inside("network.csv"), positions=inside("positions.csv"))
        case "masks":
            return MaskReader(str(folder))
    raise KeyError(site.instrument)


@dataclass(frozen=True)
class SimulatedReader:
    """Keeps a :class:`SimulatedSite` with these settings under ``cache_dir``."""

    cache_dir: str
    days: int = 12
    hours: float = 1.5
    seed: int = 0
    instrument: str = "infrared"
    cameras: Sequence[Sequence[float]] = ((0.0, 0.0),)

    def resolve(self) -> Reader:
        """The reader of its files, which are written if they are not there yet."""
        site = SimulatedSite(self.days, self.hours, self.seed, self.instrument, self.cameras)
        identity = repr((__version__, site))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:_DIGEST_LENGTH]
        folder = Path(self.cache_dir).expanduser() / f"simulated-{self.instrument}-{digest}"
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                site.write(folder)
        return simulated_reader(site, folder)
