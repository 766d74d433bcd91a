"""Choosing a frame for the report, and running the chain up to it."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from solarnets.datamodules.windows import Windows
from solarnets.models.base import Forecaster
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.report.frame import plot_frame

WARM_UP = 3  # runs of frames before the one that is shown


@torch.no_grad()
def frame_figure(model: Forecaster, windows: Windows, predictions: pd.DataFrame) -> Figure | None:
    """The test frame before the largest change of irradiance, if the model has a camera."""
    encoder = getattr(model.predictor, "camera", None)
    if not isinstance(encoder, InfraredEncoder):
        return None
    change = (predictions["observed"] - predictions["persistence"]).abs()
    issue = change.groupby(predictions["issue_time"]).mean().idxmax()
    last = int(np.searchsorted(windows.time, issue.as_unit("ns").value))
    rows = torch.arange(max(0, last + 1 - WARM_UP * encoder.run_length), last + 1)
    state = encoder.initial_state(1)
    for run in rows.split(encoder.run_length):
        inputs = windows.batch(run.numpy(), frames=True).inputs
        trace, state = encoder.trace({name: value[None].to(model.device) for name, value in inputs.items()}, state)
    return plot_frame(trace, inputs["frame"][-1], windows.layout, issue)
