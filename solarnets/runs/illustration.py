"""Choosing a frame for the report, and running the chain up to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from solarnets.datamodules.windows import Windows
from solarnets.models.base import Model
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.report.frame import plot_frame

WARM_UP = 3  # runs of frames before the one that is shown


def _most_changeable(windows: Windows, table: pd.DataFrame) -> tuple[int, pd.Timestamp]:
    """The row and the time of the test forecast before the largest change."""
    change = (table["observed"] - table["persistence"]).abs()
    issue = change.groupby(table["issue_time"]).mean().idxmax()
    return int(np.searchsorted(windows.time, issue.as_unit("ns").value)), issue


def _trace_up_to(encoder: Any, windows: Windows, last: int) -> tuple[Any, dict[str, torch.Tensor]]:
    rows, state = torch.arange(max(0, last + 1 - WARM_UP * encoder.run_length), last + 1), encoder.initial_state(1)
    for run in rows.split(encoder.run_length):
        inputs = windows.batch(run.numpy(), frames=True).inputs
        trace, state = encoder.trace({name: value[None] for name, value in inputs.items()}, state)
    return trace, inputs


def _figures(model: Model, data: Any, table: pd.DataFrame) -> Iterator[Figure]:
    encoder = getattr(model.predictor, "camera", None)
    if isinstance(encoder, InfraredEncoder):
        row, issue = _most_changeable(data, table)
        trace, inputs = _trace_up_to(encoder, data, row)
        yield plot_frame(trace, inputs["infrared"][-1], data.layout, issue)


def illustrate(model: Model, data: Any, table: pd.DataFrame) -> list[Figure]:
    """The figures that show this model at work."""
    with torch.no_grad():
        return list(_figures(model.cpu().eval(), data, table))
