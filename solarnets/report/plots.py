"""Plots of scores and forecasts. They use no global matplotlib state and need no display."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.report.tables import spoken, spoken_unit, titled

BLUE, GREY, ORANGE = "#1769aa", "#6b6b6b", "#d9730d"
OTHERS = (GREY, ORANGE, "#2a9d4a", "#8e44ad", "#c0392b", "#17a2b8")


def new_figure(title: str, simulated: bool, height: float = 3.6) -> Figure:
    """An empty figure of the report's width, whose title says if the data is simulated."""
    figure = Figure(figsize=(11, height), layout="constrained")
    figure.suptitle(titled(title, simulated))
    return figure


def per_horizon(scores: dict[str, Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The horizons in minutes, and one score at each, from the structure of ``metrics.json``."""
    rows = scores["horizons"]
    return np.array(list(rows), dtype=float), np.array([row[name] for row in rows.values()], dtype=float)


def plot_skill(metrics: dict[str, Any]) -> Figure:
    """RMSE and CRPS skill by horizon, beside those of the baselines."""
    figure = new_figure("Skill over smart persistence", metrics["simulated"])
    left, right, last = figure.subplots(1, 3)
    others = zip(metrics["baselines"].items(), cycle(OTHERS))
    models = [("model", metrics, BLUE), *((spoken(name), scores, colour) for (name, scores), colour in others)]
    for label, scores, colour in models:
        horizons, interval = per_horizon(scores, "skill_interval")
        left.fill_between(horizons, *100 * interval.T, color=colour, alpha=0.15, linewidth=1)
        for axes, name in ((left, "skill"), (right, "crps_skill")):
            axes.plot(horizons, 100 * per_horizon(scores, name)[1], "o-", color=colour, label=label)
        last.plot(horizons, per_horizon(scores, "crps")[1], "o-", color=colour)
    for axes, label in (
        (left, "RMSE skill, % (95 % interval)"),
        (right, "CRPS skill, %"),
        (last, f"CRPS, {spoken_unit(metrics['unit'])}"),
    ):
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="Horizon, minutes", ylabel=label)
        axes.grid(alpha=0.3)
    right.legend(frameon=False)
    return figure


def plot_day(predictions: pd.DataFrame, layout: Layout) -> Figure:
    """The most changeable test day at the middle horizon, with the forecast's bands."""
    horizons = np.unique(predictions["horizon_min"])
    horizon = horizons[(len(horizons) - 1) // 2]
    rows = predictions[predictions["horizon_min"] == horizon]
    day = (rows["valid_time"] + pd.Timedelta(minutes=4 * (layout.site["longitude"] or 0.0))).dt.date
    chosen = (rows["observed"].diff().abs()).groupby(day).sum().idxmax()
    rows = rows[day == chosen].set_index("valid_time").select_dtypes("number")
    step = rows.index.to_series().diff()
    rows = rows.reindex(rows.index.union(rows.index[step > 3 * step.median()] - step.median()))  # gaps break lines

    lead = f"{horizon:g} minutes ahead" if horizon else "Estimates"
    figure = new_figure(f"{lead} on {chosen}, the most changeable test day", layout.simulated)
    axes = figure.subplots()
    axes.fill_between(rows.index, rows["q2.5"], rows["q97.5"], color=BLUE, alpha=0.15, linewidth=0, label="95 %")
    axes.fill_between(rows.index, rows["q25"], rows["q75"], color=BLUE, alpha=0.3, linewidth=0, label="50 %")
    axes.plot(rows.index, rows["clear_sky"], color=ORANGE, linestyle="--", linewidth=1, label="clear sky")
    axes.plot(rows.index, rows["forecast"], color=BLUE, linewidth=1, label="forecast")
    axes.plot(rows.index, rows["observed"], color="black", linewidth=1, label="observed")
    name = layout.target if layout.target == "power" else layout.target.upper()
    axes.set(xlabel="Valid time, UTC", ylabel=f"{name}, {spoken_unit(layout.unit)}", ylim=(0, None))
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    figure.legend(loc="outside right center", frameon=False)
    return figure


def plot_calibration(metrics: dict[str, Any]) -> Figure:
    """The reliability of the quantiles, and the PIT histogram, over all horizons."""
    figure = new_figure("Calibration", metrics["simulated"])
    left, right = figure.subplots(1, 2)
    shares = np.average(per_horizon(metrics, "pit")[1], 0, per_horizon(metrics, "rows")[1])
    edges = np.array([0.0, *QUANTILE_LEVELS, 1.0])
    left.plot([0, 1], [0, 1], color=GREY, linestyle="--", label="calibrated")
    left.plot(QUANTILE_LEVELS, shares.cumsum()[:-1], "o-", color=BLUE, markersize=4, label="model")
    left.set(xlabel="Quantile level", ylabel="Share of observations below")
    left.legend(frameon=False)
    right.stairs(shares / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.6)
    right.axhline(1, color=GREY, linestyle="--")
    right.set(xlabel="Probability integral transform", ylabel="Density")
    return figure


def plot_scatter(predictions: pd.DataFrame, layout: Layout) -> Figure:
    """Estimates against observations, for the model and the cloud fraction."""
    figure = new_figure("Estimated against observed", layout.simulated, height=4.4)
    for axes, name in zip(figure.subplots(1, 2, sharex=True, sharey=True), ("forecast", "cloud_fraction"), strict=True):
        axes.plot(predictions["observed"], predictions[name], ".", color=BLUE, alpha=0.4, markersize=3)
        axes.axline((0, 0), slope=1, color=GREY, linewidth=1)
        axes.set(
            title="model" if name == "forecast" else spoken(name),
            xlabel=f"Observed, {spoken_unit(layout.unit)}",
            ylabel="Estimated",
        )
    return figure


def forecast_figures(metrics: dict[str, Any], predictions: pd.DataFrame, layout: Layout) -> list[Figure]:
    """The figures of every irradiance or power model."""
    first = plot_scatter(predictions, layout) if layout.horizons == [0] else plot_skill(metrics)
    return [first, plot_day(predictions, layout), plot_calibration(metrics)]
