"""The figures that models put into the report. Each chooses a test case, runs the predictor on it, and draws it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from solarnets.batch import Batch
from solarnets.deploy.maps import forecast_maps, write_maps
from solarnets.predictors.field import FieldPredictor
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.predictors.network import NetworkEncoder
from solarnets.predictors.sky import SkyEncoder
from solarnets.report.fields import plot_fields
from solarnets.report.frame import plot_frame
from solarnets.report.network import DriftRecord, plot_network
from solarnets.report.sky import plot_maps, plot_masks
from solarnets.report.tested import Rows, Tested

WARM_UP = 3  # runs of frames that an encoder sees up to the one that is shown, so that its state has settled
_CLOUDY = 0.5  # the probability above which a pixel is drawn as cloud
_SHOWN_MASKS = 4  # pictures that fit side by side
_DRIFT_RUNS = 60  # updates of the shadows' drift that are shown, at most
_DRIFT_SHOWN = pd.Timedelta(hours=6)  # and how far back, which leaves the day before out
_WHITE = 255  # of an 8-bit frame

Tensors = dict[str, Tensor]


class _Moment(NamedTuple):
    """An issue time, and its position in the data set."""

    row: int
    issue: pd.Timestamp


def most_changeable(data: Rows, table: pd.DataFrame) -> _Moment:
    """The test forecast at which persistence did worst: on the cloud map if there is one, or else at the sensor."""
    if "persistence_matching_error" in table:
        change = table["persistence_matching_error"]
    else:
        reference = table["persistence"].fillna(table["forecast"])  # an estimate of the present has no persistence
        change = (table["observed"] - reference).abs()
    issue = change.groupby(table["issue_time"]).mean().idxmax()
    row = np.searchsorted(data.time, issue.as_unit("ns").value)
    return _Moment(int(row), issue)


def _runs_up_to(data: Rows, last: int, run_length: int, runs: int = WARM_UP) -> Iterator[Tensors]:
    """The inputs of one stream, each ``(1, time, ...)``, in consecutive runs that end with the row ``last``."""
    first = max(0, last + 1 - runs * run_length)
    for rows in torch.arange(first, last + 1).split(run_length):
        inputs = data.batch(rows.numpy(), frames=True).inputs
        yield {name: value[None] for name, value in inputs.items()}


def _title(minutes: float, moment: _Moment, author: str) -> str:
    return f"{minutes:g} minutes ahead of {moment.issue:%Y-%m-%d %H:%M} UTC, by {author}"


def infrared_figure(encoder: InfraredEncoder, tested: Tested) -> Figure:
    """The steps of the infrared chain, on the frame before the largest change."""
    moment = most_changeable(tested.data, tested.table)
    state = encoder.initial_state(1)
    for run in _runs_up_to(tested.data, moment.row, encoder.run_length):
        trace, state = encoder.trace(run, state)
    last_frame = run["infrared"][0, -1]
    return plot_frame(trace, last_frame, tested.data.layout, moment.issue)


def network_figure(encoder: NetworkEncoder, tested: Tested) -> Figure:
    """The sensors before the largest change, and the drift that had been found until then."""
    moment = most_changeable(tested.data, tested.table)
    state = encoder.initial_state(1)
    times = []
    velocities = []
    confidences = []
    for run in _runs_up_to(tested.data, moment.row, encoder.run_length, _DRIFT_RUNS):
        _, state = encoder(run, state)
        times.append(int(run["time"][0, -1]))
        velocities.append(state["network_velocity"][0].numpy())
        confidences.append(float(state["network_confidence"][0]))
    time = pd.to_datetime(times, utc=True)
    is_recent = time > moment.issue - _DRIFT_SHOWN
    drift = DriftRecord(time[is_recent], np.array(velocities)[is_recent], np.array(confidences)[is_recent])
    return plot_network(state["network_index"][0, -1].numpy(), drift, tested.data.layout)


def _moment_with_map(tested: Tested, minutes: float) -> _Moment:
    """The most changeable forecast whose cloud map was checked at this horizon; failing that, of all forecasts."""
    table = tested.table
    checked = table[(table["horizon_min"] == minutes) & table["matching_error"].notna()]
    if checked.empty:
        checked = table.fillna({"persistence_matching_error": 0})
    return most_changeable(tested.data, checked)


def _on_cloud_plane(encoder: SkyEncoder, images: Tensor) -> Tensor:
    """The first camera's view of one frame on the cloud plane, ``(size, size, 3)`` from 0 to 1."""
    first_view = encoder.views(images[None])[:, 0]
    projected = encoder.views.cameras[0](first_view, encoder.directions)[0]
    return (projected / _WHITE).permute(1, 2, 0).clamp(0, 1)


def cloud_map_figure(encoder: SkyEncoder, tested: Tested) -> Figure:
    """A forecast cloud map at the second horizon, beside the map that came."""
    data = tested.data
    horizon = min(1, len(data.layout.horizons) - 1)
    minutes = data.layout.horizons[horizon]
    moment = _moment_with_map(tested, minutes)

    state = encoder.initial_state(1)
    for run in _runs_up_to(data, moment.row, encoder.run_length):
        now, wind, state = encoder.trace(run, state)
    forecast = encoder.ahead(now, wind)[-1, horizon]
    method = encoder.method[horizon]
    shift = encoder.to_pixels(wind[-1, method]) * encoder.horizons[horizon]

    labels = data.batch(np.array([moment.row]), frames=True, context=True).labels
    later, _ = encoder.later_maps(labels["future"], labels["future_sun"])
    actual = later[0, horizon]

    return plot_maps(
        _title(minutes, moment, encoder.names[method]),
        data.layout.simulated,
        frame=_on_cloud_plane(encoder, run["images"][0, -1]).numpy(),
        shift=shift.numpy(),
        sun=encoder.around_sun(run["sun"][0, -1:], now.valid)[0, 0].numpy(),
        maps=torch.stack([forecast > _CLOUDY, actual > _CLOUDY, now.valid]).numpy(),
    )


def mask_figure(predictor: nn.Module, tested: Tested) -> Figure:
    """Test pictures at even ranks from the worst mask to the best."""
    worst_first = tested.table.sort_values("accuracy")["_row"].to_numpy()
    ranks = np.linspace(0, len(worst_first) - 1, _SHOWN_MASKS).astype(int)
    batch = tested.data.batch(worst_first[ranks], frames=True)
    probability, _ = predictor(batch.inputs, {})
    return plot_masks(
        tested.data.layout.simulated,
        pictures=batch.inputs["picture"].numpy(),
        cloud=(probability > _CLOUDY).numpy(),
        labels=batch.labels["mask"].numpy(),
    )


def field_figure(predictor: FieldPredictor, tested: Tested, state_before: Callable[[Batch], Tensors]) -> Figure:
    """A forecast field at the middle horizon, beside the field that came. It is also written as ``maps.nc``.

    Args:
        predictor: The fitted one.
        tested: The test, whose table has the column ``_field_pixels``.
        state_before: Gives the state in which a live run would meet a batch.
    """
    layout = tested.data.layout
    table = tested.table
    horizon = len(layout.horizons) // 2
    minutes = layout.horizons[horizon]
    checked = table[(table["horizon_min"] == minutes) & (table["_field_pixels"] > 0)]
    moment = most_changeable(tested.data, table if checked.empty else checked)

    batch = tested.data.batch(np.array([moment.row]), frames=True, context=True)
    state = state_before(batch)
    write_maps(forecast_maps(predictor, batch.inputs, state, layout, tested.grids), tested.folder / "maps.nc")

    maps = predictor.maps(batch.inputs, state)
    fields = {
        "Now": batch.inputs["field"][0].numpy(),
        "Forecast": maps.mean[0, horizon].numpy(),
        "What came": batch.labels["future"][0, horizon].numpy(),
        "Spread": maps.spread[0, horizon].numpy(),
    }
    title = _title(minutes, moment, "the saved model")
    return plot_fields(title, layout.simulated, fields, tested.grids, predictor.pixel)
