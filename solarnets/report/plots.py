"""Plots of scores and forecasts. They use no global matplotlib state and need no display."""

from datetime import date
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.report.tables import (
    TOO_FEW_BLOCKS,
    Scores,
    has_too_few_blocks,
    reference_name,
    spoken,
    spoken_lead,
    spoken_unit,
    titled,
)

BLUE = "#1769aa"  # the model
GREY = "#6b6b6b"
ORANGE = "#d9730d"
OTHERS = (GREY, ORANGE, "#2a9d4a", "#8e44ad", "#c0392b", "#17a2b8")  # the baselines, in turn
FLOW_COLOUR = "#ff9d00"  # of arrows over a frame

MINUTES_PER_DEGREE = 4  # of longitude, by which mean solar time runs ahead of UTC

_WIDTH = 11  # inches, of every figure in a report
_GAP = 3  # usual steps between two rows, beyond which no line joins them


class ByHorizon(NamedTuple):
    """One score at each horizon. ``minutes`` is ``(horizon,)``, and ``values`` starts with that axis."""

    minutes: np.ndarray
    values: np.ndarray


def new_figure(title: str, simulated: bool, height: float = 3.6) -> Figure:
    """Make an empty figure of the report's width.

    Args:
        title: Stands over the figure, and is its text for screen readers.
        simulated: Whether the data is, which the title then says.
        height: In inches.

    Returns:
        A figure without axes.
    """
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    figure.suptitle(titled(title, simulated))
    return figure


def per_horizon(scores: Scores, name: str) -> ByHorizon:
    """The score ``name`` at each horizon, NaN where it is undefined, from a model's part of ``metrics.json``."""
    horizons = scores["horizons"]
    minutes = np.array(list(horizons), dtype=float)
    values = np.array([own[name] for own in horizons.values()], dtype=float)
    return ByHorizon(minutes, values)


class _SkillPanels(NamedTuple):
    rmse_skill: Axes
    crps_skill: Axes
    crps: Axes


def _is_in_seconds(scores: Scores) -> bool:
    """Whether the horizons are better told in seconds."""
    return min(map(float, scores["horizons"])) < 1


def _draw_skill(panels: _SkillPanels, scores: Scores, label: str, colour: str) -> None:
    """One model's line in each panel."""
    minutes, interval = per_horizon(scores, "skill_interval")
    ahead = 60 * minutes if _is_in_seconds(scores) else minutes
    lower, upper = 100 * interval.T
    rmse_skill = 100 * per_horizon(scores, "skill").values
    crps_skill = 100 * per_horizon(scores, "crps_skill").values
    crps = per_horizon(scores, "crps").values
    if not has_too_few_blocks(scores):
        panels.rmse_skill.fill_between(ahead, lower, upper, color=colour, alpha=0.15, linewidth=1)
    panels.rmse_skill.plot(ahead, rmse_skill, "o-", color=colour, label=label)
    panels.crps_skill.plot(ahead, crps_skill, "o-", color=colour, label=label)
    panels.crps.plot(ahead, crps, "o-", color=colour)


def plot_skill(metrics: Scores) -> Figure:
    """RMSE skill, CRPS skill and CRPS by horizon, beside those of the baselines."""
    figure = new_figure(f"Skill over {reference_name(metrics)}", metrics["simulated"])
    panels = _SkillPanels(*figure.subplots(1, 3))
    _draw_skill(panels, metrics, "model", BLUE)
    colours = cycle(OTHERS)
    for name, scores in metrics["baselines"].items():
        _draw_skill(panels, scores, spoken(name), next(colours))

    if has_too_few_blocks(metrics):
        panels.rmse_skill.set_ylabel("RMSE skill, %")
        panels.rmse_skill.set_title(TOO_FEW_BLOCKS.capitalize(), fontsize="small", color=BLUE)
    else:
        panels.rmse_skill.set_ylabel("RMSE skill, % (95 % interval)")
    panels.crps_skill.set_ylabel("CRPS skill, %")
    panels.crps.set_ylabel(f"CRPS, {spoken_unit(metrics['unit'])}")
    for axes in panels:
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set_xlabel("Horizon, seconds" if _is_in_seconds(metrics) else "Horizon, minutes")
        axes.grid(alpha=0.3)
    panels.crps_skill.legend(frameon=False)
    return figure


def _days_by_change(rows: pd.DataFrame, longitude: float) -> list[tuple[date, pd.DataFrame]]:
    """The solar days on which the observations rose and fell the most, middling and the least, with their rows."""
    solar_time = rows["valid_time"] + pd.Timedelta(minutes=MINUTES_PER_DEGREE * longitude)
    day = solar_time.dt.floor("D")
    change = rows["observed"].groupby(day).diff().abs().groupby(day).sum().sort_values(ascending=False).index
    shown = change[[0, len(change) // 2, -1]] if len(change) >= 3 else change
    return [(midnight.date(), rows[day == midnight]) for midnight in shown]


def broken_at_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """The numbers by valid time, with a row of NaN in each gap, across which matplotlib then draws no line."""
    rows = rows.set_index("valid_time").select_dtypes("number")
    step = rows.index.to_series().diff()
    usual_step = step.median()
    after_gaps = rows.index[step > _GAP * usual_step]
    return rows.reindex(rows.index.union(after_gaps - usual_step))


def _draw_day(axes: Axes, rows: pd.DataFrame) -> None:
    """A day's observations and forecasts, with the 50 % and 95 % bands."""
    rows = broken_at_gaps(rows)
    time = rows.index
    axes.fill_between(time, rows["q2.5"], rows["q97.5"], color=BLUE, alpha=0.15, linewidth=0, label="95 %")
    axes.fill_between(time, rows["q25"], rows["q75"], color=BLUE, alpha=0.3, linewidth=0, label="50 %")
    axes.plot(time, rows["clear_sky"], color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    axes.plot(time, rows["forecast"], color=BLUE, linewidth=1, label="forecast")
    axes.plot(time, rows["observed"], color="black", linewidth=1, label="observed")
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    axes.set_xlabel("Valid time, UTC")


def plot_day(predictions: pd.DataFrame, layout: Layout) -> Figure:
    """The most changeable test day at the middle horizon; of three days or more, the middle and the steadiest too."""
    horizons = np.unique(predictions["horizon_min"])
    horizon = horizons[(len(horizons) - 1) // 2]
    drawn = ["valid_time", "observed", "forecast", "clear_sky", "q2.5", "q25", "q75", "q97.5"]
    at_horizon = predictions.loc[predictions["horizon_min"] == horizon, drawn]
    days = _days_by_change(at_horizon, layout.site["longitude"] or 0.0)
    day, rows = days[0]
    others = {"A middling day": days[len(days) // 2], "The steadiest day": days[-1]} if len(days) >= 3 else {}

    lead = f"{spoken_lead(horizon)} ahead" if horizon else "Estimates"
    height = 6.0 if others else 3.6
    figure = new_figure(f"{lead} on {day}, the most changeable test day", layout.simulated, height)
    grid = figure.add_gridspec(2, 2, height_ratios=[3, 2])
    main = figure.add_subplot(grid[0, :] if others else grid[:, :])
    _draw_day(main, rows)
    figure.legend(loc="outside right center", frameon=False)
    for column, (kind, (day, rows)) in enumerate(others.items()):
        axes = figure.add_subplot(grid[1, column], sharey=main)
        _draw_day(axes, rows)
        axes.set_title(f"{kind}, {day}", fontsize="medium")

    quantity = layout.target if layout.target == "power" else layout.target.upper()
    main.set(ylabel=f"{quantity}, {spoken_unit(layout.unit)}", ylim=(0, None))
    return figure


def plot_calibration(metrics: Scores) -> Figure:
    """The reliability of the quantiles, and the histogram of the probability integral transform, over all horizons."""
    # The share of observations in each bin between two quantiles, and in the two beyond them: (levels + 1,).
    shares_by_horizon = per_horizon(metrics, "pit").values
    shares = np.average(shares_by_horizon, axis=0, weights=per_horizon(metrics, "rows").values)
    share_below = shares.cumsum()[:-1]
    edges = np.array([0.0, *QUANTILE_LEVELS, 1.0])
    density = shares / np.diff(edges)

    figure = new_figure("Calibration", metrics["simulated"])
    reliability, histogram = figure.subplots(1, 2)
    reliability.plot([0, 1], [0, 1], color=GREY, linestyle="--", label="calibrated")
    reliability.plot(QUANTILE_LEVELS, share_below, "o-", color=BLUE, markersize=4, label="model")
    reliability.set(xlabel="Quantile level", ylabel="Share of observations below")
    reliability.legend(frameon=False)
    histogram.stairs(density, edges, fill=True, color=BLUE, alpha=0.6)
    histogram.axhline(1, color=GREY, linestyle="--")
    histogram.set(xlabel="Probability integral transform", ylabel="Density")
    return figure


def plot_scatter(predictions: pd.DataFrame, layout: Layout) -> Figure:
    """Estimates against observations, for the model and for the cloud-fraction baseline."""
    figure = new_figure("Estimated against observed", layout.simulated, height=4.4)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    titles = {"forecast": "model", "cloud_fraction": "cloud fraction"}
    for axes, column in zip(panels, titles, strict=True):
        axes.plot(predictions["observed"], predictions[column], ".", color=BLUE, alpha=0.4, markersize=3)
        axes.axline((0, 0), slope=1, color=GREY, linewidth=1)
        axes.set(title=titles[column], xlabel=f"Observed, {spoken_unit(layout.unit)}", ylabel="Estimated")
    return figure


def forecast_figures(metrics: Scores, predictions: pd.DataFrame, layout: Layout) -> list[Figure]:
    """The figures of every irradiance or power model: its skill, one test day, and its calibration."""
    is_estimate = layout.horizons == [0]
    overall = plot_scatter(predictions, layout) if is_estimate else plot_skill(metrics)
    return [overall, plot_day(predictions, layout), plot_calibration(metrics)]
