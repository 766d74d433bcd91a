"""A simulated site, written in the formats of real instruments."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

from solarnets.errors import InputError, check_choice
from solarnets.simulation import TRUTH_FILE as TRUTH_FILE
from solarnets.simulation.cameras import write_cameras, write_masks
from solarnets.simulation.cloud_types import write_types
from solarnets.simulation.girasol import write_girasol
from solarnets.simulation.network import write_network
from solarnets.simulation.satellite import write_satellite
from solarnets.simulation.scenario import Scenario

# The hours of a day in which an instrument that is slower than the others records anything.
_LEAST_HOURS = {"masks": 0.2, "types": 0.5, "satellite": 0.25, "members": 0.25}
WRITERS = {
    "infrared": write_girasol,
    "cameras": write_cameras,
    "masks": write_masks,
    "types": write_types,
    "satellite": write_satellite,
    "members": write_satellite,
    "network": write_network,
}


def _is_new_or_empty(folder: Path) -> bool:
    if not folder.exists():
        return True
    return folder.is_dir() and not any(folder.iterdir())


class SimulatedSite(Scenario):
    """A scenario whose ``instrument`` is one of ``WRITERS``."""

    def write(self, folder: Path) -> None:
        """Write the instrument's files, and the truth as ``simulation.json``.

        Args:
            folder: A new or empty one. It is filled only once everything is written.
        """
        check_choice("instrument", self.instrument, list(WRITERS))
        least_hours = _LEAST_HOURS.get(self.instrument, 0.0)
        if self.hours < least_hours:
            raise InputError(
                f"instrument={self.instrument} records nothing in {self.hours} hours. Give at least {least_hours}."
            )
        if not _is_new_or_empty(folder):
            raise InputError(f"{folder} is not empty. Name a new folder.")
        absolute = folder.absolute()
        scratch = absolute.with_name(f".{absolute.name}.partial")
        shutil.rmtree(scratch, ignore_errors=True)  # an interrupted run may have left it
        scratch.mkdir(parents=True)

        write_instrument = WRITERS[self.instrument]
        write_instrument(self, scratch)
        self._write_truth(scratch / TRUTH_FILE)
        scratch.replace(folder)

    def _write_truth(self, path: Path) -> None:
        layers = [asdict(self.layer(day)) for day in range(self.days)]
        uppers = [self.upper_layer(day) for day in range(self.days)]
        upper_layers = [asdict(upper) if upper else None for upper in uppers]
        truth = {"settings": asdict(self), "site": asdict(self.place), "layers": layers, "upper_layers": upper_layers}
        path.write_text(json.dumps(truth, indent=1), encoding="utf-8")
