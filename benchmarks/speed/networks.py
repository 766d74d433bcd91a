"""A training step of the multi-view CNN, in each form that its settings give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness import config_of, once, seconds, versus
from solarnets.models.checkpoint import build_model
from solarnets.runs.data import load_data
from solarnets.runs.settings import plain_settings

SMALL = ["experiment=multiview_cnn", "data.days=4", "data.hours=0.75"]
THESIS = [*SMALL, "model=multiview_cnn_thesis", "model.batch_size=1", "simulator.cameras=[[0,0]]"]
PLAIN = "model.channels_last=false"
BF16 = "trainer.precision=bf16-mixed"
COMPILE = "model.compile=true"


class _Timing(NamedTuple):
    """Of one form.

    Attributes:
        step_s: The median time of a step.
        first_step_s: That of the first, which includes any compilation.
        first_loss: The loss before any step.
    """

    step_s: float
    first_step_s: float
    first_loss: float


def _training_step(overrides: list[str]) -> Callable[[], float]:
    """From one batch of raw frames, through the maps and the network, to AdamW's update. It returns the loss."""
    config = config_of(*overrides, "model.architecture.dropout=0")  # a compiled network would draw other units
    windows = load_data(config)
    rows = np.flatnonzero(windows.scored.all(1))[: config.model.batch_size]
    batch = windows.batch(rows, frames=True)
    torch.manual_seed(0)
    model = build_model(plain_settings(config.model), windows.layout)
    model._usual_clear_sky = batch.inputs["clear_sky"].mean()
    optimizer = torch.optim.AdamW(model.parameters(), config.model.learning_rate)

    def step() -> float:
        with torch.autocast("cpu", torch.bfloat16, enabled=BF16 in overrides):
            loss = model.loss(batch)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return loss.item()

    return step


def _timed(overrides: list[str], repeats: int) -> _Timing:
    step = _training_step(overrides)
    first_loss, first_step_s = once(step)
    return _Timing(seconds(step, repeats, warm_up=0), first_step_s, first_loss)


def cnn_step() -> dict[str, Any]:
    """A training step of the small multi-view CNN, in its default form; the thesis's size too."""
    small_forms = {"plain": [PLAIN], "channels_last": [], "bf16": [BF16], "compile": [COMPILE]}
    thesis_forms = {"plain": [PLAIN], "channels_last": [], "bf16": [BF16]}
    small = {name: _timed([*SMALL, *form], repeats=15) for name, form in small_forms.items()}
    thesis = {name: _timed([*THESIS, *form], repeats=1) for name, form in thesis_forms.items()}

    details = {}
    loss_changes = []
    for prefix, timings in (("", small), ("thesis_", thesis)):
        plain = timings["plain"]
        for name, timing in timings.items():
            if name != "plain":
                details[f"{prefix}{name}_speedup"] = plain.step_s / timing.step_s
                loss_changes.append(abs(timing.first_loss / plain.first_loss - 1))
    details["compilation_s"] = small["compile"].first_step_s
    details["largest_loss_change"] = max(loss_changes)
    return versus(small["channels_last"].step_s, small["plain"].step_s, "the same step in plain float32", **details)


CASES = [cnn_step]
