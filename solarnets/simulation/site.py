"""A simulated site, written in the formats of real instruments."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

from solarnets.errors import InputError, check_choice
from solarnets.simulation.cameras import write_cameras, write_masks
from solarnets.simulation.cloud_types import write_types
from solarnets.simulation.girasol import write_girasol
from solarnets.simulation.satellite import write_satellite
from solarnets.simulation.scenario import Scenario

TRUTH_FILE = "simulation.json"
WRITERS = {
    "infrared": write_girasol,
    "cameras": write_cameras,
    "masks": write_masks,
    "types": write_types,
    "satellite": write_satellite,
    "members": write_satellite,
}


class SimulatedSite(Scenario):
    """A scenario whose ``instrument`` is one of ``WRITERS``."""

    def write(self, folder: Path) -> None:
        """Write the files, and the truth as ``simulation.json``, into a new or empty folder."""
        check_choice("instrument", self.instrument, list(WRITERS))
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not empty. Name a new folder.")
        scratch = folder.absolute().with_name(f".{folder.absolute().name}.partial")
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        WRITERS[self.instrument](self, scratch)
        layers = [asdict(self.layer(day)) for day in range(self.days)]
        truth = {"settings": asdict(self), "site": asdict(self.place), "layers": layers}
        (scratch / TRUTH_FILE).write_text(json.dumps(truth, indent=1), encoding="utf-8")
        scratch.replace(folder)
