"""A picture of what ``forecast`` gives."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.files import atomic_path
from solarnets.report.page import write_page
from solarnets.report.plots import BLUE, GREY, ORANGE, broken_at_gaps, new_figure
from solarnets.report.tables import Table, spoken_horizon, spoken_lead, spoken_unit, titled
from solarnets.solar.site import utc_index

_BANDS = {"95 %": ("q2.5", "q97.5"), "80 %": ("q10", "q90"), "50 %": ("q25", "q75")}
_BAND_OPACITY = 0.16  # each lies on the wider ones, which darkens it
_LEAST_PAST = pd.Timedelta(hours=1)  # of measurements before a single forecast
_DPI = 130


def _draw_bands(axes: Axes, rows: pd.DataFrame) -> None:
    """The forecast of rows that are indexed by their valid time."""
    for number, (label, (low, high)) in enumerate(_BANDS.items(), start=1):
        axes.fill_between(rows.index, rows[low], rows[high], color=BLUE, alpha=_BAND_OPACITY, linewidth=0)
        axes.fill_between([], [], color=BLUE, alpha=1 - (1 - _BAND_OPACITY) ** number, linewidth=0, label=label)
    axes.plot(rows.index, rows["forecast"], color=BLUE, linewidth=1.5, label="forecast")


def _draw_single(axes: Axes, rows: pd.DataFrame, measured: pd.DataFrame) -> None:
    """One issue time's horizons, fanning out from the measurements before it."""
    issue = rows["issue_time"].iloc[0]
    last = rows["valid_time"].iloc[-1]
    shown = measured.loc[issue - max(last - issue, _LEAST_PAST) : last]
    ahead = rows.set_index("valid_time").select_dtypes("number")
    clear = pd.concat([shown["clear_sky"].loc[:issue].dropna(), ahead["clear_sky"]])
    present = shown["observed"].get(issue, np.nan)
    if np.isfinite(present):
        ahead = pd.concat([pd.DataFrame(present, index=[issue], columns=ahead.columns), ahead])
    _draw_bands(axes, ahead)
    axes.plot(clear, color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    axes.plot(shown["observed"], color="black", linewidth=1, label="measured")
    axes.axvline(issue, color=GREY, linewidth=0.8)


def _draw_span(axes: Axes, rows: pd.DataFrame, measured: pd.DataFrame) -> None:
    """One horizon of many issue times."""
    ahead = broken_at_gaps(rows)
    _draw_bands(axes, ahead)
    axes.plot(ahead["clear_sky"], color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    shown = broken_at_gaps(measured.loc[ahead.index[0] : ahead.index[-1]].reset_index(names="valid_time"))
    axes.plot(shown["observed"], color="black", linewidth=1, label="measured")


def plot_forecast(table: pd.DataFrame, series: dict[str, np.ndarray], layout: Layout) -> Figure:
    """A single forecast with its bands, or of many the one at the middle horizon.

    Args:
        table: The rows that ``forecast`` gives.
        series: The record's ``time``, ``observed`` and ``clear_sky``.
        layout: The data.
    """
    measured = pd.DataFrame({name: series[name] for name in ("observed", "clear_sky")}, utc_index(series["time"]))
    is_single = table["issue_time"].nunique() == 1
    horizon = layout.horizons[(len(layout.horizons) - 1) // 2]
    issued = f"Forecast issued at {table['issue_time'].iloc[0]:%Y-%m-%d %H:%M} UTC"
    figure = new_figure(issued if is_single else f"{spoken_lead(horizon)} ahead", layout.simulated, height=4.2)
    axes = figure.subplots()
    if is_single:
        _draw_single(axes, table, measured)
    else:
        _draw_span(axes, table[table["horizon_min"] == horizon], measured)

    quantity = layout.target if layout.target == "power" else layout.target.upper()
    axes.set(xlabel="Time, UTC", ylabel=f"{quantity}, {spoken_unit(layout.unit)}", ylim=(0, None))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes.margins(x=0)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _last_forecast(table: pd.DataFrame, layout: Layout) -> Table:
    issue = table["issue_time"].iloc[-1]
    columns = {"Forecast": "forecast", "2.5 %": "q2.5", "50 %": "q50", "97.5 %": "q97.5", "Clear sky": "clear_sky"}
    if "energy" in table:
        columns["Energy"] = "energy"
    if "drop_probability" in table:
        columns["Probability of the drop"] = "drop_probability"
    rows = []
    for row in table[table["issue_time"] == issue].to_dict("records"):
        numbers = [f"{row[name]:.4g}" for name in columns.values()]
        rows.append([spoken_horizon(row["horizon_min"]), f"{row['valid_time']:%H:%M:%S}", *numbers, row["status"]])
    title = f"Issued at {issue:%Y-%m-%d %H:%M} UTC, in {spoken_unit(layout.unit)}"
    return Table(title, ["Minutes", "Valid time", *columns, "Status"], rows)


def write_forecast(
    path: Path, table: pd.DataFrame, series: dict[str, np.ndarray], layout: Layout, notes: Sequence[str] = ()
) -> None:
    """Write :func:`plot_forecast` as a ``.png``, or as an ``.html`` page with the last forecast's numbers."""
    figure = plot_forecast(table, series, layout)
    if path.suffix == ".png":
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format="png", dpi=_DPI)
        return
    lead = "The bands hold the outcome with the stated probabilities. The line is the mean."
    title = titled("solarnets: forecast", layout.simulated)
    write_page(path, title, [lead], [figure, _last_forecast(table, layout)], notes)
