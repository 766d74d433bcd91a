"""The clear-sky power that was learned, beside the measurements."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.report.plots import ORANGE, new_figure
from solarnets.report.tables import spoken_unit
from solarnets.solar.array import SKYLINE_STEP
from solarnets.solar.plant import Plant

_PERIODS = 3  # into which the record is cut, to show the sunniest day of each
_CELL = 2.0  # degrees on a side of a cell of the sky
_SUNNY = 0.8  # the quantile of a cell's clear-sky indices that stands for sunshine
_DEGREES_PER_HOUR = 15  # of longitude, by which mean solar time runs ahead of UTC


def _daylight(series: dict[str, np.ndarray], longitude: float) -> pd.DataFrame:
    """The rows that have a clear-sky index, with their ``day`` and ``hour`` in mean solar time."""
    usable = np.isfinite(series["observed"]) & np.isfinite(series["clear_sky"])
    rows = pd.DataFrame({name: series[name][usable] for name in ("observed", "clear_sky", "elevation", "azimuth")})
    utc = pd.to_datetime(series["time"][usable])
    solar_time = utc + pd.Timedelta(hours=longitude / _DEGREES_PER_HOUR)
    hour = solar_time.hour + solar_time.minute / 60
    return rows.assign(day=solar_time.normalize(), hour=hour)


def _sunniest_days(rows: pd.DataFrame) -> list[pd.Timestamp]:
    """The day with the most energy in each period of the record."""
    energy = rows.groupby("day")["observed"].sum()
    period = np.arange(len(energy)) * _PERIODS // len(energy)
    return energy.groupby(period).idxmax().tolist()


def _plot_day(axes: Axes, rows: pd.DataFrame, day: pd.Timestamp) -> None:
    rows = rows[rows["day"] == day]
    axes.plot(rows["hour"], rows["observed"], ".", color="black", markersize=3, label="observed")
    axes.plot(rows["hour"], rows["clear_sky"], color=ORANGE, label="learned clear sky")
    axes.set(title=f"{day:%Y-%m-%d}", xlabel="Mean solar time, hours")
    axes.grid(alpha=0.3)


def _sunny_cells(rows: pd.DataFrame, left_edge: float) -> pd.DataFrame:
    """The ``sunny`` index of each cell of the sky, and the ``elevation`` and ``azimuth`` of its centre in degrees.

    Azimuths run through a whole turn from ``left_edge``.
    """
    azimuth = (rows["azimuth"] - left_edge) % 360 + left_edge
    cells = pd.DataFrame(
        {
            "elevation": (rows["elevation"] // _CELL + 0.5) * _CELL,
            "azimuth": (azimuth // _CELL + 0.5) * _CELL,
            "sunny": rows["observed"] / rows["clear_sky"],
        }
    )
    return cells.groupby(["elevation", "azimuth"]).quantile(_SUNNY).reset_index()


def _plot_sky(axes: Axes, rows: pd.DataFrame, plant: Plant) -> None:
    """The clear-sky index of sunny hours by the Sun's position, under the learned skyline."""
    is_northern = (plant.place.latitude or 0.0) >= 0
    left_edge = 0.0 if is_northern else -180.0  # noon lies in the middle
    cells = _sunny_cells(rows, left_edge)
    azimuth = cells["azimuth"]
    shown = axes.scatter(
        azimuth, cells["elevation"], c=cells["sunny"], s=22, marker="s", cmap="RdBu_r", vmin=0.5, vmax=1.5
    )
    axes.figure.colorbar(shown, label="Sunny power / learned", pad=0.01)

    if skyline := plant.array.skyline:
        around = np.arange(left_edge, left_edge + 360, SKYLINE_STEP)
        sector = np.round(around / SKYLINE_STEP).astype(int)
        height = np.take(skyline.height, sector, mode="wrap")
        axes.plot(around, height, color="black", linewidth=1.2, label="learned skyline")
        axes.legend(frameon=False)
    axes.set_xlim(azimuth.min() - _CELL, azimuth.max() + _CELL)
    axes.set(xlabel="The Sun's azimuth, degrees", ylabel="Elevation, degrees", ylim=(0, None))


def plot_plant(series: dict[str, np.ndarray], layout: Layout) -> Figure:
    """Draw a sunny day from each part of the record, and how well the learned power fits across the sky.

    Args:
        series: The store's series, with the plant's clear-sky power as ``clear_sky``.
        layout: The data, with the learned ``plant``.
    """
    plant = Plant.from_plain(layout.plant)
    rows = _daylight(series, plant.place.longitude or 0.0)
    figure = new_figure(f"Clear-sky power, learned from {plant.days} days", layout.simulated, height=6.4)
    top, bottom = figure.subfigures(2, 1, squeeze=False).ravel()

    panels = top.subplots(1, _PERIODS, sharex=True, sharey=True)
    for axes, day in zip(panels, _sunniest_days(rows), strict=False):
        _plot_day(axes, rows, day)
    panels[0].set(ylabel=f"power, {spoken_unit(layout.unit)}", ylim=(0, None))
    panels[0].legend(frameon=False, loc="lower center")

    _plot_sky(bottom.subplots(), rows, plant)
    return figure


def plant_notes(layout: Layout) -> list[str]:
    """What was learned of the plant, if anything."""
    is_learned = layout.plant.get("days")  # one that was guessed comes with a note of its own
    return [Plant.from_plain(layout.plant).describe()] if is_learned else []
