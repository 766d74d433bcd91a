"""Exports: TorchScript, and ``torch.export``."""

import copy
import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from solarnets import __version__
from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.files import atomic_path
from solarnets.predictors.satellite_gp import SatelliteGP

FORMAT = "solarnets-export"
VERSION = 1
METADATA_FILE = "metadata.json"
EXAMPLE_BATCH = 11  # unlike any other size, so that none is taken for the batch
_FRAMES = {
    "infrared": ("float32", "centikelvin", "the raw frame; integers work too"),
    "images": ("uint8", "RGB", "the raw frame of each camera, of any size; all 0 for one that is down"),
    "field": ("float32", "", "the clear-sky index of each pixel; NaN if unknown"),
    "members": ("float32", "the target's", "by station, lead and column; see the details under cameras"),
}


class Input(NamedTuple):
    """One entry of a predictor's inputs. ``shape`` leaves out the leading batch axis."""

    shape: list[int]
    dtype: str
    unit: str
    meaning: str


def describe_inputs(layout: Layout) -> dict[str, Input]:
    """What a predictor for ``layout`` takes."""
    past, unit, shapes = (
        [layout.history],
        layout.unit,
        {name: camera["shape"] for name, camera in layout.cameras.items()},
    )
    if "picture" in shapes:
        inputs = {"picture": Input(shapes["picture"], "uint8", "RGB", "of any size")}
        if layout.target == "mask":
            inputs["valid"] = Input(shapes["picture"][:2], "bool", "", "optional: the pixels that see the sky")
        if samples := layout.cameras["picture"]["details"]["ceilometer"]:
            meaning = "base and depth by sample and layer over 5 minutes; -1 for no cloud"
            inputs["ceilometer"] = Input(samples, "float32", "m above the instrument", meaning)
        return inputs
    inputs = {
        "time": Input([], "int64", "ns since 1970, UTC", "the issue time"),
        "sun": Input([2], "float32", "degrees", "apparent elevation, and azimuth clockwise from north"),
    }
    if layout.target != "map":
        inputs["clear_sky"] = Input([len(layout.horizons)], "float32", unit, "clear sky at each horizon")
    if layout.history:
        inputs["history"] = Input(
            past, "float32", unit, f"{layout.target} every {layout.step:g} s, oldest first; NaN if unknown"
        )
        inputs["history_clear_sky"] = Input(
            past, "float32", unit, "clear sky for the same rows; NaN with the Sun under 5 degrees"
        )
    for name, shape in shapes.items():
        inputs[name] = Input(shape, *_FRAMES[name])
        if layout.held:
            inputs[f"{name}_time"] = Input([], "int64", "ns since 1970, UTC", "of that frame, or 0 if there is none")
    if "field" in shapes and layout.cameras["field"]["details"]["winds"]:
        inputs["wind"] = Input([2, *shapes["field"]], "float32", "pixels a second", "along columns and rows")
    if layout.weather:
        inputs["weather"] = Input(
            [3], "float32", "C, C, hPa", "air temperature, dew point, station pressure; NaN if unknown"
        )
    return inputs


def _metadata(predictor: nn.Module, layout: Layout, operation: dict[str, Any]) -> dict[str, str]:
    metadata = {
        "format": FORMAT,
        "version": VERSION,
        "solarnets": __version__,
        **asdict(layout),
        "quantile_levels": QUANTILE_LEVELS,
        "sky_names": getattr(predictor, "sky_names", []),
        "inputs": {name: entry._asdict() for name, entry in describe_inputs(layout).items()},
        "operation": operation,
    }
    return {METADATA_FILE: json.dumps(metadata, indent=1)}


def _on_cpu(predictor: nn.Module) -> Any:
    return copy.deepcopy(predictor).cpu().eval().requires_grad_(False)


def export_torchscript(predictor: nn.Module, layout: Layout, path: Path, operation: dict[str, Any]) -> None:
    """Write the predictor, on the CPU, with ``metadata.json`` among its extra files."""
    with warnings.catch_warnings(), atomic_path(path) as scratch, scratch.open("wb") as file:
        warnings.filterwarnings("ignore", message=".*torch.jit.*deprecated")
        torch.jit.save(torch.jit.script(_on_cpu(predictor)), file, _extra_files=_metadata(predictor, layout, operation))


class _PlainStep(nn.Module):
    """Gives tuples in place of this package's records, which another process would not know."""

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Any, dict[str, Tensor]]:
        answer, after = self.predictor(inputs, state)
        return tuple(answer) if isinstance(answer, tuple) else answer, {name: after[name] for name in state}


def export_program(predictor: nn.Module, layout: Layout, path: Path, operation: dict[str, Any]) -> None:
    """Write ``step`` by ``torch.export``, for any batch size, and beside it the ``initial_state.pt`` of one stream.

    It takes exactly the inputs of the metadata, in that order, at the working size. A model with sample paths also
    takes their ``noise``.
    """
    module, extra = _on_cpu(predictor), _metadata(predictor, layout, operation)
    described = describe_inputs(layout).items()
    inputs = {
        name: torch.ones(EXAMPLE_BATCH, *entry.shape, dtype=getattr(torch, entry.dtype)) for name, entry in described
    }
    arguments = inputs, {name: value.clone() for name, value in module.initial_state(EXAMPLE_BATCH).items()}
    shapes: list[dict[str, Any]] = [{name: {0: torch.export.Dim.DYNAMIC} for name in part} for part in arguments]
    if isinstance(module, SatelliteGP):
        inputs["noise"], shapes[0]["noise"] = module.noise[:, : module.count].clone(), None
        metadata = json.loads(extra[METADATA_FILE])
        extra[METADATA_FILE] = json.dumps({**metadata, "noise_shape": inputs["noise"].shape}, indent=1)
    program = torch.export.export(_PlainStep(module), arguments, dynamic_shapes=shapes)
    program.example_inputs = None
    with atomic_path(path) as scratch:
        torch.export.save(program, scratch, extra_files=extra)
    with atomic_path(path.with_name("initial_state.pt")) as scratch:
        torch.save({name: value.clone() for name, value in module.initial_state(1).items()}, scratch)
