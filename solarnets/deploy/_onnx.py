"""One step of a predictor as ``model.onnx``, with its state as plain inputs and outputs."""

import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from solarnets.batch import Layout, Operation
from solarnets.deploy._onnx_operators import Replacing
from solarnets.deploy.export import EXAMPLE_BATCH as BATCH
from solarnets.deploy.export import (
    METADATA_FILE,
    _any_batch_size,
    _example_inputs,
    _frozen_copy,
    _initial_state,
    _metadata,
    _own_site,
)
from solarnets.errors import InputError
from solarnets.files import atomic_path

INITIAL_STATE = "initial_state.npz"
_EXAMPLE_SITES = 13  # unlike the batch, so that one site may serve all streams

_Tensors = dict[str, Tensor]


def _for_each(streams: Tensor, value: Tensor) -> Tensor:
    """Each stream's own row, or the only one. ``expand`` would fix the number of rows when it is traced."""
    has_several = torch.full_like(streams, value.shape[0] - 1).sign()
    return value[streams * has_several]


class _FlatStep(nn.Module):
    """Gives one tuple: the parts of the answer, then the state in the given order."""

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def forward(self, inputs: _Tensors, state: _Tensors, sites: _Tensors) -> tuple[Tensor, ...]:
        streams = torch.arange(next(iter(inputs.values())).shape[0])
        of_each_stream = {name: _for_each(streams, value) for name, value in sites.items()}
        with Replacing():
            answer, after = self.predictor(inputs | of_each_stream, state)
        parts = answer if isinstance(answer, tuple) else (answer,)
        return *parts, *(after[name].clone() for name in state)


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on its optional parts and its own deprecations, and prints a graph that fails."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)


def _converted(module: nn.Module, inputs: _Tensors, sites: _Tensors) -> Any:
    """The ONNX graph, whose batch may have any size."""
    state = _initial_state(module, BATCH)
    answer, _ = module(inputs, state)
    outputs = [*getattr(answer, "_fields", ["probability"]), *(f"next_{name}" for name in state)]
    examples = (inputs, state, {name: value.repeat_interleave(_EXAMPLE_SITES, 0) for name, value in sites.items()})
    program = torch.export.export(_FlatStep(module), examples, dynamic_shapes=[*map(_any_batch_size, examples)])
    names = [*inputs, *(f"state_{name}" for name in state), *sites]
    converted: Any = torch.onnx.export(program, input_names=names, output_names=outputs, verbose=False, optimize=False)
    for node in converted.model.graph:
        node.metadata_props.clear()  # stack traces, with the paths of the machine that exports
        for value in node.outputs:
            if value.name in (*names, *outputs) and not value.is_graph_output():
                value.name += "_inner"
    return converted.model_proto


def _cause(error: BaseException) -> str:
    """The first line of what started a chain of errors."""
    while error.__cause__:
        error = error.__cause__
    return str(error).strip().partition("\n")[0].rstrip(".")[:300]


def _write_simplified(content: bytes, feed: dict[str, np.ndarray], path: Path) -> None:
    """Have ONNX Runtime fold the constants, and try a step: it lacks some operators for some number types."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised too
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC  # standard operators only
    options.optimized_model_filepath = str(path)
    onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"]).run(None, feed)


def export_onnx(predictor: nn.Module, layout: Layout, path: Path, operation: Operation) -> None:
    """Write ``step`` for any batch size, and beside it the initial state of one stream.

    Raises:
        InputError: With the reason, if this model cannot be written so.
    """
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise InputError("It needs an extra: pip install 'solarnets[onnx]'")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or ONNX Runtime reports to its makers, from its import on
    import onnx

    module = _frozen_copy(predictor, layout)
    metadata = _metadata(module, layout, operation)
    inputs = {name: value for name, value in _example_inputs(layout).items() if name in metadata["required_inputs"]}
    sites = _own_site(layout)
    state = {f"state_{name}": value.numpy() for name, value in _initial_state(module, 1).items()}
    try:
        with _quietly():
            model = _converted(module, inputs, sites)
        # An input that has an initialiser may be left out.
        model.graph.initializer.extend(onnx.numpy_helper.from_array(own.numpy(), name) for name, own in sites.items())
        onnx.helper.set_model_props(model, {METADATA_FILE: json.dumps(metadata)})
        feed = {name: value[:1].numpy() for name, value in inputs.items()} | state
        with atomic_path(path) as scratch:
            _write_simplified(model.SerializeToString(), feed, scratch)
    except Exception as error:  # the three libraries have no common class
        raise InputError(f"ONNX cannot hold this model: {_cause(error)}. Use model.pt.") from error
    with atomic_path(path.with_name(INITIAL_STATE)) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **state)
