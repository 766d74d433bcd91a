"""Where released names have gone. Their old import paths, and the ``_target_``s that name them, keep working."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_READERS = "solarnets.datamodules.readers"
_CHECKS = "solarnets.datamodules.checks"

# Each module that is gone, with the modules that now hold its names.
GONE_MODULES = {
    f"{_READERS}.calibration": [f"{_READERS}.pictures._lens_file"],
    f"{_READERS}.columns": [f"{_READERS}.tabular.header"],
    f"{_READERS}.frame_times": [f"{_READERS}.pictures.frame_times"],
    f"{_READERS}.grids": [f"{_READERS}.gridded.grid"],
    f"{_READERS}.images": [f"{_READERS}.pictures.images"],
    f"{_READERS}.netcdf": [f"{_READERS}.gridded.netcdf"],
    f"{_READERS}.text": [f"{_READERS}.tabular.{stage}" for stage in ("text", "cells", "numbers", "vendors")],
    f"{_READERS}.times": [f"{_READERS}.tabular.times"],
    f"{_READERS}.workbooks": [f"{_READERS}.tabular.workbooks"],
    f"{_READERS}.network": [f"{_READERS}._sensor_network"],
    f"{_READERS}.networks": [f"{_READERS}._public_stations"],
    f"{_READERS}.runs": [f"{_READERS}._weather_runs"],
    f"{_READERS}.pictures.calibration": [f"{_READERS}.pictures._lens_file"],
    "solarnets.models.calibration": ["solarnets.models._quantile_fit"],
    "solarnets.predictors.calibration": ["solarnets.predictors._quantile_stage"],
    "solarnets.report.calibration": ["solarnets.report._lens_picture"],
    "solarnets.runs.predictions": ["solarnets.metrics._rows"],
}

# Each module that has given some names away, with the modules that took them. It sets ``__getattr__ = forward(...)``.
SPLIT_MODULES = {
    "solarnets.deploy.follow": ["solarnets.deploy.ledger", "solarnets.deploy.stream", "solarnets._released"],
    "solarnets.deploy.pretrained": ["solarnets._released"],
    "solarnets.solar.site": ["solarnets._released"],
    "solarnets.runs.scoring": ["solarnets.metrics._rows"],
    "solarnets.runs.train": ["solarnets.runs.scoring"],
    "solarnets.datamodules.sun_check": [f"{_CHECKS}.measured", f"{_CHECKS}.clock", f"{_CHECKS}.camera"],
    f"{_READERS}.table": [f"{_READERS}.locate", f"{_READERS}.tabular.quantity", f"{_READERS}.tabular.series"],
}


def forward(old: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which looks a name up in the modules that took over from the module ``old``."""

    def moved_name(name: str) -> Any:
        homes = [] if name.startswith("__") else (GONE_MODULES | SPLIT_MODULES)[old]
        for home in map(import_module, homes):
            if hasattr(home, name):
                return getattr(home, name)
        raise AttributeError(f"module '{old}' has no attribute '{name}'")

    return moved_name


class _GoneModules(MetaPathFinder, Loader):
    """Imports a module that is gone as an empty one that forwards every name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in GONE_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        homes = map(import_module, GONE_MODULES[module.__name__])
        public = [name for home in homes for name in vars(home) if not name.startswith("_")]
        vars(module).update(__getattr__=forward(module.__name__), __all__=public)


def install() -> None:
    """Let Python find the modules that are gone."""
    sys.meta_path.append(_GoneModules())
