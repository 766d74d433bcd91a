"""``data=simulated``: a site that is simulated on first use, and then read like a real one."""

from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from solarnets import __version__
from solarnets.datamodules.readers.girasol import GirasolReader
from solarnets.datamodules.readers.interface import Recording
from solarnets.simulation.site import SimulatedSite


@dataclass(frozen=True)
class SimulatedReader:
    """Keeps a :class:`SimulatedSite` with these ``days``, ``hours`` and ``seed`` under ``cache_dir``."""

    cache_dir: str
    days: int = 12
    hours: float = 1.5
    seed: int = 0

    @property
    def path(self) -> Path:
        """The site's folder."""
        return Path(self.cache_dir).expanduser() / f"simulated-{__version__}-{self.days}x{self.hours:g}h-{self.seed}"

    def _written(self) -> GirasolReader:
        site = SimulatedSite(self.days, self.hours, self.seed)
        with FileLock(f"{self.path}.lock"):
            if not self.path.exists():
                site.write(self.path)
        return GirasolReader(str(self.path))

    def sources(self) -> list[Path]:
        return self._written().sources()

    def read(self) -> Recording:
        return self._written().read()
