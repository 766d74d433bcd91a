"""A picture of what ``forecast`` gives."""

import textwrap
from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.files import atomic_path
from solarnets.report._days import INTERVAL, Day, days_of, solar_zone
from solarnets.report.page import write_page
from solarnets.report.plots import BLUE, GREY, ORANGE, broken_at_gaps, new_figure
from solarnets.report.tables import Table, spoken_energy_unit, spoken_horizon, spoken_lead, spoken_unit, titled
from solarnets.solar.site import utc_index

_BANDS = {"95 %": ("q2.5", "q97.5"), "80 %": ("q10", "q90"), "50 %": ("q25", "q75")}
_BAND_OPACITY = 0.16  # each lies on the wider ones, which darkens it
_LEAST_PAST = pd.Timedelta(hours=1)  # of measurements before a single forecast
_MOST_PAST = pd.Timedelta(hours=18)
_DAYS_FROM = 360  # minutes that a forecast must reach for its days' energy to be shown
_LONGEST_STEP = 60  # minutes between its rows, likewise
_HEADROOM = 1.22  # of the highest curve, for the days' energy
_INTERVAL_NAME = f"{100 * (INTERVAL[1] - INTERVAL[0]):.0f} %"
_NOTE_WIDTH = 165  # characters
_LINE_INCHES = 0.16
_MOST_ROWS = 40  # of the table
_DPI = 130

_ClearSky = Callable[[np.ndarray], np.ndarray]


def _draw_bands(axes: Axes, rows: pd.DataFrame) -> None:
    """The forecast of rows that are indexed by their valid time."""
    for number, (label, (low, high)) in enumerate(_BANDS.items(), start=1):
        axes.fill_between(rows.index, rows[low], rows[high], color=BLUE, alpha=_BAND_OPACITY, linewidth=0)
        axes.fill_between([], [], color=BLUE, alpha=1 - (1 - _BAND_OPACITY) ** number, linewidth=0, label=label)
    axes.plot(rows.index, rows["forecast"], color=BLUE, linewidth=1.5, label="forecast")


def _at_every_step(rows: pd.DataFrame, layout: Layout, clear_sky: _ClearSky | None) -> pd.DataFrame:
    """One forecast with rows between its horizons, where its clear-sky index runs straight from one to the next."""
    minutes = rows["horizon_min"].to_numpy()
    step = layout.step / 60
    if clear_sky is None or not step or len(rows) * step >= minutes[-1] or not (rows["clear_sky"] > 0).any():
        return rows
    every = np.union1d(np.arange(step, minutes[-1], step).round(6), minutes)
    valid = rows["issue_time"].iloc[0] + pd.to_timedelta(every, "min")
    clear = np.nan_to_num(clear_sky(valid.as_unit("ns").asi8))
    clear[np.searchsorted(every, minutes)] = rows["clear_sky"]
    lit = rows[rows["clear_sky"] > 0]
    columns = {"issue_time": rows["issue_time"].iloc[0], "valid_time": valid, "horizon_min": every, "clear_sky": clear}
    for name in ("forecast", *QUANTILE_COLUMNS):
        columns[name] = clear * np.interp(every, lit["horizon_min"], lit[name] / lit["clear_sky"])
    return pd.DataFrame(columns) if clear.any() else rows


def _draw_single(axes: Axes, rows: pd.DataFrame, measured: pd.DataFrame, step_s: float) -> None:
    """One issue time's horizons, fanning out from the measurements before it."""
    issue = rows["issue_time"].iloc[0]
    last = rows["valid_time"].iloc[-1]
    shown = measured.loc[issue - min(max(last - issue, _LEAST_PAST), _MOST_PAST) : last]
    ahead = rows.set_index("valid_time").select_dtypes("number")
    present = shown["observed"].get(issue, np.nan)
    if len(shown) > 1:
        shown = broken_at_gaps(shown.reset_index(names="valid_time"))
    clear = pd.concat([shown["clear_sky"].loc[:issue], ahead["clear_sky"]])
    if np.isfinite(present) and rows["horizon_min"].iloc[0] * 60 <= max(step_s, 900):
        ahead = pd.concat([pd.DataFrame(present, index=[issue], columns=ahead.columns), ahead])
    _draw_bands(axes, ahead)
    axes.plot(clear, color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    if shown["observed"].notna().any():
        axes.plot(shown["observed"], color="black", linewidth=1, label="measured")
    axes.axvline(issue, color=GREY, linewidth=0.8)


def _day_name(day: Day, rows: pd.DataFrame, zone: tzinfo) -> str:
    times = rows["valid_time"].iloc[day.rows].dt.tz_convert(zone)
    name = f"{times.iloc[len(times) // 2]:%a %d %b}"
    return f"{'Rest of ' if day.has_begun else ''}{name}{f', until {times.iloc[-1]:%H:%M}' if day.is_cut else ''}"


def _figures(*values: float) -> list[str]:
    """With three digits of the largest."""
    decimals = max(0, 2 - int(np.floor(np.log10(max(*values, 1e-3)))))
    return [f"{value:,.{decimals}f}" for value in values]


def _draw_days(axes: Axes, rows: pd.DataFrame, layout: Layout, zone: tzinfo) -> None:
    """Each day's energy, over its curve."""
    days = days_of(rows, layout.site.get("longitude") or 0.0)
    unit = spoken_energy_unit(layout.unit) if "W" in layout.unit else ""
    axes.set_ylim(0, _HEADROOM * axes.get_ylim()[1])
    for day in days:
        mean, low, high = _figures(day.mean, day.low, day.high)
        text = f"{_day_name(day, rows, zone)}\n{mean} {unit}\n{_INTERVAL_NAME}: {low} to {high}"
        middle = rows["valid_time"].iloc[day.rows[len(day.rows) // 2]]
        side = "right" if day.is_cut and len(days) > 1 else "center"
        where = (date2num(rows["valid_time"].iloc[-1] if side == "right" else middle), 0.98)
        axes.annotate(text, where, xycoords=("data", "axes fraction"), ha=side, va="top", fontsize="small")


def _draw_span(axes: Axes, rows: pd.DataFrame, measured: pd.DataFrame) -> None:
    """One horizon of many issue times."""
    ahead = broken_at_gaps(rows)
    _draw_bands(axes, ahead)
    axes.plot(ahead["clear_sky"], color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    shown = broken_at_gaps(measured.loc[ahead.index[0] : ahead.index[-1]].reset_index(names="valid_time"))
    axes.plot(shown["observed"], color="black", linewidth=1, label="measured")


def _zone_name(zone: tzinfo) -> str:
    return str(zone).removesuffix(":00")


def plot_forecast(
    table: pd.DataFrame,
    series: dict[str, np.ndarray],
    layout: Layout,
    zone: tzinfo | None = None,
    notes: Sequence[str] = (),
    clear_sky: _ClearSky | None = None,
) -> Figure:
    """A single forecast with its bands and each day's energy, or of many the one at the middle horizon.

    Args:
        table: The rows that ``forecast`` gives.
        series: The record's ``time``, ``observed`` and ``clear_sky``.
        layout: The data.
        zone: The site's; by default the whole hours from UTC that are nearest to the Sun's time there.
        notes: Stand under the plot.
        clear_sky: Gives it for UTC nanoseconds. With it, a forecast of few horizons is drawn at every step.
    """
    zone = zone or solar_zone(layout.site.get("longitude") or 0.0)
    measured = pd.DataFrame({name: series[name] for name in ("observed", "clear_sky")}, utc_index(series["time"]))
    is_single = table["issue_time"].nunique() == 1
    horizon = layout.horizons[(len(layout.horizons) - 1) // 2]
    issued = f"Forecast issued at {table['issue_time'].iloc[0].tz_convert(zone):%Y-%m-%d %H:%M} {_zone_name(zone)}"
    lines = [line for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    title = issued if is_single else f"{spoken_lead(horizon)} ahead"
    figure = new_figure(title, layout.simulated, height=4.2 + _LINE_INCHES * len(lines))
    axes = figure.subplots()
    quantity = layout.target if layout.target == "power" else layout.target.upper()
    if is_single:
        rows = _at_every_step(table, layout, clear_sky)
        _draw_single(axes, rows, measured, layout.step)
        minutes = rows["horizon_min"].to_numpy()
        if minutes[-1] >= _DAYS_FROM and np.diff(minutes, prepend=0).max() <= _LONGEST_STEP:
            _draw_days(axes, rows, layout, zone)
    else:
        _draw_span(axes, table[table["horizon_min"] == horizon], measured)

    axes.set(xlabel=f"Time, {_zone_name(zone)}", ylabel=f"{quantity}, {spoken_unit(layout.unit)}", ylim=(0, None))
    locator = AutoDateLocator(tz=zone)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone, show_offset=not is_single))
    axes.margins(x=0)
    figure.legend(loc="outside right center", frameon=False)
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize="small", color=GREY, parse_math=False)
    return figure


def _last_forecast(table: pd.DataFrame, layout: Layout, zone: tzinfo) -> Table:
    issue = table["issue_time"].iloc[-1]
    columns = {"Forecast": "forecast", "2.5 %": "q2.5", "50 %": "q50", "97.5 %": "q97.5", "Clear sky": "clear_sky"}
    if "energy" in table:
        columns["Energy"] = "energy"
    if "drop_probability" in table:
        columns["Probability of the drop"] = "drop_probability"
    rows = []
    last = table[table["issue_time"] == issue]
    if len(last) > _MOST_ROWS:  # a whole curve is listed by the hour, without its nights
        last = last[(last["horizon_min"] % 60 == 0) & (last["clear_sky"] > 0)]
    for row in last.to_dict("records"):
        numbers = [f"{row[name]:.4g}" for name in columns.values()]
        rows.append(
            [
                spoken_horizon(row["horizon_min"]),
                f"{row['valid_time'].tz_convert(zone):%a %H:%M:%S}",
                *numbers,
                row["status"],
                row.get("condition", ""),
            ]
        )
    title = f"Issued at {issue.tz_convert(zone):%Y-%m-%d %H:%M} {_zone_name(zone)}, in {spoken_unit(layout.unit)}"
    return Table(title, ["Minutes", "Valid time", *columns, "Status", "Condition"], rows)


def write_forecast(
    path: Path,
    table: pd.DataFrame,
    series: dict[str, np.ndarray],
    layout: Layout,
    notes: Sequence[str] = (),
    zone: tzinfo | None = None,
    clear_sky: _ClearSky | None = None,
) -> None:
    """Write :func:`plot_forecast` as a ``.png``, or as an ``.html`` page with the last forecast's numbers."""
    zone = zone or solar_zone(layout.site.get("longitude") or 0.0)
    figure = plot_forecast(table, series, layout, zone, notes if path.suffix == ".png" else (), clear_sky)
    if path.suffix == ".png":
        with atomic_path(path) as scratch:
            figure.savefig(scratch, format="png", dpi=_DPI)
        return
    lead = "The bands hold the outcome with the stated probabilities. The line is the mean."
    title = titled("solarnets: forecast", layout.simulated)
    write_page(path, title, [lead], [figure, _last_forecast(table, layout, zone)], notes)
