"""Exports: TorchScript, and ``torch.export``."""

import copy
import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from solarnets import __version__
from solarnets.batch import QUANTILE_LEVELS, Layout, Operation, _weather_leads
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.predictors._completion import FromTime
from solarnets.predictors._conditions import CONDITIONS, Conditions
from solarnets.predictors.base import Predictor
from solarnets.predictors.satellite_gp import SatelliteGP
from solarnets.solar._site_inputs import saved_plant, site_inputs
from solarnets.solar.site import Site

FORMAT = "solarnets-export"
VERSION = 1
METADATA_FILE = "metadata.json"
EXAMPLE_BATCH = 11  # unlike any other size, so that none is taken for the batch

_TIME_UNIT = "ns since 1970, UTC"

_Tensors = dict[str, Tensor]
_Metadata = dict[str, Any]  # plain values


class Input(NamedTuple):
    """One entry of a predictor's inputs. ``shape`` leaves out the leading batch axis."""

    shape: list[int]
    dtype: str
    unit: str
    meaning: str


def _picture_inputs(layout: Layout) -> dict[str, Input]:
    camera = layout.cameras["picture"]
    inputs = {"picture": Input(camera["shape"], "uint8", "RGB", "of any size")}
    if layout.target == "mask":
        height, width, _ = camera["shape"]
        inputs["valid"] = Input([height, width], "bool", "", "optional: the pixels that see the sky")
    if samples_shape := camera["details"]["ceilometer"]:
        meaning = "base and depth by sample and layer over 5 minutes; -1 for no cloud"
        inputs["ceilometer"] = Input(samples_shape, "float32", "m above the instrument", meaning)
    return inputs


def _history_inputs(layout: Layout) -> dict[str, Input]:
    shape = [layout.history]
    measured = f"{layout.target} every {layout.step:g} s, oldest first; NaN if unknown"
    clear = "clear sky for the same rows; NaN with the Sun under 5 degrees"
    return {
        "history": Input(shape, "float32", layout.unit, measured),
        "history_clear_sky": Input(shape, "float32", layout.unit, clear),
    }


def _weather_inputs(layout: Layout) -> dict[str, Input]:
    if not layout.weather_model:
        return {}
    first, second, *later = _weather_leads(layout.horizons)
    shape = [2 + len(later)]
    times = f"at instants every {second - first:g} minutes from {-first:g} before the issue time"
    inputs = {
        "weather_model": Input(shape, "float32", layout.unit, f"its forecast of the target {times}; NaN if unknown"),
        "weather_clear_sky": Input(shape, "float32", layout.unit, "clear sky at the same instants"),
    }
    if names := layout.weather_model["variables"]:
        meaning = "those under weather_model, at the same instants; NaN if unknown"
        inputs["weather_variables"] = Input([*shape, len(names)], "float32", "as in training", meaning)
    return inputs


def _camera_inputs(layout: Layout) -> dict[str, Input]:
    inputs = {}
    for name, source in layout.sources.items():
        shape = layout.cameras[name]["shape"]
        inputs[name] = Input(shape, source.dtype, source.unit, source.meaning)
        if layout.held:
            inputs[f"{name}_time"] = Input([], "int64", _TIME_UNIT, "of that frame, or 0 if there is none")
        if layout.frames:
            meaning = f"the last frames, {layout.stride} usual steps apart and oldest first; blank if missing"
            inputs[f"{name}_clip"] = Input([layout.frames, *shape], source.dtype, source.unit, meaning)
            inputs[f"{name}_clip_time"] = Input([layout.frames], "int64", _TIME_UNIT, "of each, or 0 if it is missing")
    field = layout.cameras.get("field")
    if field and field["details"]["winds"]:
        inputs["wind"] = Input([2, *field["shape"]], "float32", "pixels a second", "along columns and rows")
    return inputs


def describe_inputs(layout: Layout) -> dict[str, Input]:
    """What a predictor takes.

    Args:
        layout: The data that it is built for.

    Returns:
        Each input by its name, in the order that a ``torch.export`` program needs.
    """
    if "picture" in layout.cameras:
        return _picture_inputs(layout)
    inputs = {
        "time": Input([], "int64", _TIME_UNIT, "the issue time"),
        "sun": Input([2], "float32", "degrees", "apparent elevation, and azimuth clockwise from north"),
    }
    if layout.target != "map":
        inputs["clear_sky"] = Input([len(layout.horizons)], "float32", layout.unit, "clear sky at each horizon")
    if layout.history:
        inputs |= _history_inputs(layout)
    inputs |= _camera_inputs(layout) | _weather_inputs(layout)
    if layout.weather:
        meaning = "air temperature, dew point, station pressure; NaN if unknown"
        inputs["weather"] = Input([3], "float32", "C, C, hPa", meaning)
    return inputs


_SITE_INPUTS = {  # the unit and the meaning of each
    "site": ("degrees, degrees, m", "latitude, longitude and altitude; with it, give the other inputs of a site too"),
    "turbidity": ("", "the Linke turbidity of each month"),
    "modules": ("", "each part's tilt, azimuth, capacity, max_angle (0 if it is fixed) and ground_cover; any number"),
    "dimming": ("", "the exponent of the sine of the Sun's elevation, by which the power is scaled; usually 0"),
    "skyline": ("", "the height and the loss of obstacles, every 2 degrees from north; 0 for none"),
    "ac_limit": ("", "the most that the inverters give, or infinity"),
}


def _own_site(layout: Layout) -> _Tensors:
    """The site that the model was built for, as inputs. A model of single pictures has none."""
    if layout.site.get("latitude") is None:
        return {}
    site = Site(**layout.site)
    place = Site(site.latitude, site.longitude, site.altitude)
    if layout.target != "power":
        return site_inputs([place])
    return site_inputs([saved_plant(layout) or site])


def _optional_inputs(layout: Layout) -> dict[str, Input]:
    """What TorchScript uses if it is given, and a ``torch.export`` program does without."""
    own_site = _own_site(layout)
    inputs = {name: Input(list(own.shape[1:]), "float32", *_SITE_INPUTS[name]) for name, own in own_site.items()}
    if layout.history:
        meaning = "of each row of the history, or 0 if it has none; the conformal correction then knows of holes"
        inputs["history_time"] = Input([layout.history], "int64", _TIME_UNIT, meaning)
    return inputs


def _metadata(predictor: nn.Module, layout: Layout, operation: Operation) -> _Metadata:
    inputs = {name: entry._asdict() for name, entry in describe_inputs(layout).items()}
    not_needed = ["valid", *getattr(getattr(predictor, "_completion", None), "supplies", [])]
    return {
        "format": FORMAT,
        "version": VERSION,
        "solarnets": __version__,
        **asdict(layout),
        "quantile_levels": QUANTILE_LEVELS,
        "sky_names": getattr(predictor, "sky_names", []),
        "inputs": inputs,
        "required_inputs": [name for name in inputs if name not in not_needed],
        "optional_inputs": {name: entry._asdict() for name, entry in _optional_inputs(layout).items()},
        "operation": operation,
    }


def _extra_files(metadata: _Metadata) -> dict[str, str]:
    return {METADATA_FILE: json.dumps(metadata, indent=1)}


def _export_obstacle(predictor: nn.Module) -> str:
    """Why a part of the predictor is known not to export, or nothing."""
    return next(filter(None, (getattr(part, "export_obstacle", "") for part in predictor.modules())), "")


def _frozen_copy(predictor: nn.Module, layout: Layout) -> nn.Module:
    """A copy on the CPU, for inference, that knows its site. The model's own predictor stays as it is."""
    if obstacle := _export_obstacle(predictor):
        raise InputError(f"This model cannot be exported. {obstacle}")
    frozen = copy.deepcopy(predictor)
    if hasattr(frozen, "_completion") and (own_site := _own_site(layout)):
        frozen._completion = FromTime(layout, own_site)
    return frozen.cpu().eval().requires_grad_(False)


def export_torchscript(predictor: nn.Module, layout: Layout, path: Path, operation: Operation) -> None:
    """Write the predictor as TorchScript, on the CPU, with ``metadata.json`` among its extra files.

    Args:
        predictor: A fitted model's.
        layout: The data that it was built for.
        path: The file to write.
        operation: What the model needs to read new data and to fall back on, in plain values.
    """
    module = _frozen_copy(predictor, layout)
    metadata = _metadata(module, layout, operation)
    if hasattr(module, "_conditions") and layout.history:
        module._conditions = Conditions(layout, operation.get("climate") or [torch.nan] * (1 + len(QUANTILE_LEVELS)))
        metadata["conditions"] = CONDITIONS
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*deprecated")
        scripted = torch.jit.script(module)
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.jit.save(scripted, file, _extra_files=_extra_files(metadata))


class _PlainStep(nn.Module):
    """Gives tuples in place of this package's records, which another process would not know."""

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def forward(self, inputs: _Tensors, state: _Tensors) -> tuple[Tensor | tuple[Tensor, ...], _Tensors]:
        answer, after = self.predictor(inputs, state)
        if isinstance(answer, tuple):
            answer = tuple(answer)
        in_given_order = {name: after[name] for name in state}  # so that it can be fed straight back in
        return answer, in_given_order


def _example_inputs(layout: Layout) -> _Tensors:
    inputs = {}
    for name, entry in describe_inputs(layout).items():
        inputs[name] = torch.ones(EXAMPLE_BATCH, *entry.shape, dtype=getattr(torch, entry.dtype))
    return inputs


def _initial_state(predictor: nn.Module, batch: int) -> _Tensors:
    """The initial state, as tensors that share no memory. Models of pictures have this method too."""
    state = cast(Predictor, predictor).initial_state(batch)
    return {name: value.clone() for name, value in state.items()}


def _any_batch_size(tensors: _Tensors) -> dict[str, object]:
    """Tells ``torch.export`` that the first axis of each tensor may have any length."""
    return {name: {0: torch.export.Dim.DYNAMIC} for name in tensors}


def export_program(predictor: nn.Module, layout: Layout, path: Path, operation: Operation) -> None:
    """Write ``step`` by ``torch.export``, for any batch size, and beside it the ``initial_state.pt`` of one stream.

    The program takes exactly the inputs of the metadata, in that order, at the working size. A model with sample
    paths also takes their ``noise``.

    Args:
        predictor: A fitted model's.
        layout: The data that it was built for.
        path: The file to write.
        operation: What the model needs to read new data and to fall back on, in plain values.
    """
    module = _frozen_copy(predictor, layout)
    metadata = _metadata(module, layout, operation)
    inputs = _example_inputs(layout)
    state = _initial_state(module, EXAMPLE_BATCH)
    input_shapes = _any_batch_size(inputs)
    if isinstance(module, SatelliteGP):
        inputs["noise"] = module.noise[:, : module.count].clone()
        input_shapes["noise"] = None  # all streams share it
        metadata["noise_shape"] = inputs["noise"].shape
    shapes = [input_shapes, _any_batch_size(state)]
    program = torch.export.export(_PlainStep(module), (inputs, state), dynamic_shapes=shapes)
    program.example_inputs = None
    with atomic_path(path) as scratch:
        torch.export.save(program, scratch, extra_files=_extra_files(metadata))
    with atomic_path(path.with_name("initial_state.pt")) as scratch:
        torch.save(_initial_state(module, 1), scratch)
