"""Choosing a frame for the report, and running the chain up to it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from solarnets.datamodules.windows import Windows
from solarnets.deploy.maps import forecast_maps, write_maps
from solarnets.models.base import Model
from solarnets.models.satellite import state_before
from solarnets.predictors.field import FieldPredictor
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.predictors.sky import SkyEncoder
from solarnets.report.fields import plot_fields
from solarnets.report.frame import plot_frame
from solarnets.report.plant import plot_plant
from solarnets.report.sky import plot_maps, plot_masks

WARM_UP = 3  # runs of frames before the one that is shown


def _most_changeable(windows: Windows, table: pd.DataFrame) -> tuple[int, pd.Timestamp]:
    """The row and the time of the test forecast before the largest change."""
    maps = table.get("persistence_matching_error")
    change = (table["observed"] - table["persistence"]).abs() if maps is None else maps
    issue = change.groupby(table["issue_time"]).mean().idxmax()
    return int(np.searchsorted(windows.time, issue.as_unit("ns").value)), issue


def _trace_up_to(encoder: Any, windows: Windows, last: int) -> tuple[list[Any], dict[str, torch.Tensor]]:
    rows, state = torch.arange(max(0, last + 1 - WARM_UP * encoder.run_length), last + 1), encoder.initial_state(1)
    for run in rows.split(encoder.run_length):
        inputs = windows.batch(run.numpy(), frames=True).inputs
        *trace, state = encoder.trace({name: value[None] for name, value in inputs.items()}, state)
    return trace, inputs


def _cloud_maps(encoder: SkyEncoder, windows: Windows, table: pd.DataFrame) -> Figure:
    column = min(1, len(windows.leads) - 1)
    minutes = windows.layout.horizons[column]
    rows = table[(table["horizon_min"] == minutes) & table["matching_error"].notna()]
    row, issue = _most_changeable(windows, rows if len(rows) else table.fillna({"persistence_matching_error": 0}))
    (now, wind), inputs = _trace_up_to(encoder, windows, row)
    labels, method = windows.batch(np.array([row]), True, True).labels, encoder.method[column]
    actual = encoder.later_maps(labels["future"], labels["future_sun"])[0][0, column]
    maps = torch.stack([encoder.ahead(now, wind)[-1, column] > 0.5, actual > 0.5, now.valid])
    frame = encoder.views.cameras[0](encoder.views(inputs["images"][-1:])[:, 0], encoder.directions)[0] / 255
    shift = encoder.to_pixels(wind[-1, method]) * encoder.horizons[column]
    sun = encoder.around_sun(inputs["sun"][-1:], now.valid)[0, 0]
    title = f"{minutes:g} minutes ahead of {issue:%Y-%m-%d %H:%M} UTC, by {encoder.names[method]}"
    parts = frame.permute(1, 2, 0).clamp(0, 1), shift, sun, maps
    return plot_maps(title, windows.layout.simulated, *(part.numpy() for part in parts))


def _masks(model: Model, data: Any, table: pd.DataFrame) -> Figure:
    ranked = table.sort_values("accuracy")["_row"].to_numpy()
    batch = data.batch(ranked[np.linspace(0, len(ranked) - 1, 4).astype(int)])
    cloud = model.predictor(batch.inputs, {})[0] > 0.5
    return plot_masks(
        data.layout.simulated, batch.inputs["picture"].numpy(), cloud.numpy(), batch.labels["mask"].numpy()
    )


def _fields(predictor: FieldPredictor, windows: Windows, table: pd.DataFrame, folder: Path) -> Figure:
    """Also writes that forecast as ``maps.nc``."""
    column, layout = len(windows.leads) // 2, windows.layout
    rows = table[(table["horizon_min"] == layout.horizons[column]) & (table["_field_pixels"] > 0)]
    row, issue = _most_changeable(windows, rows if len(rows) else table)
    batch = windows.batch(np.array([row]), True, True)
    write_maps(
        forecast_maps(predictor, batch.inputs, state_before(batch), layout, windows.store.grids), folder / "maps.nc"
    )
    mean, spread = (part[0, column] for part in predictor.maps(batch.inputs, state_before(batch)))
    fields = {
        "Now": batch.inputs["field"][0],
        "Forecast": mean,
        "What came": batch.labels["future"][0, column],
        "Spread": spread,
    }
    title = f"{layout.horizons[column]:g} minutes ahead of {issue:%Y-%m-%d %H:%M} UTC, by the saved model"
    return plot_fields(
        title, layout.simulated, {n: f.numpy() for n, f in fields.items()}, windows.store.grids, predictor.pixel
    )


def _figures(model: Model, data: Any, table: pd.DataFrame, folder: Path) -> Iterator[Figure]:
    if data.layout.plant:
        yield plot_plant(data.series, data.layout)
    encoder = getattr(model.predictor, "camera", None)
    if isinstance(encoder, InfraredEncoder):
        row, issue = _most_changeable(data, table)
        (trace,), inputs = _trace_up_to(encoder, data, row)
        yield plot_frame(trace, inputs["infrared"][-1], data.layout, issue)
    if isinstance(encoder, SkyEncoder) and "matching_error" in table:
        yield _cloud_maps(encoder, data, table)
    if isinstance(model.predictor, FieldPredictor) and "_field_pixels" in table:
        yield _fields(model.predictor, data, table, folder)
    if data.layout.target == "mask":
        yield _masks(model, data, table)


def illustrate(model: Model, data: Any, table: pd.DataFrame, folder: Path) -> list[Figure]:
    """The figures that show this model at work."""
    with torch.no_grad():
        return list(_figures(model.cpu().eval(), data, table, folder))
