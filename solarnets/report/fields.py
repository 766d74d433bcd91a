"""Pictures of satellite forecasts and of blends."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from solarnets.report.plots import new_figure, per_horizon


def plot_fields(
    title: str, simulated: bool, fields: dict[str, np.ndarray], grids: dict[str, np.ndarray], pixel: list[int]
) -> Figure:
    """Maps of the clear-sky index side by side, with the site. The last is a spread."""
    figure = new_figure(title, simulated, height=3.4)
    panels, (north, east) = (
        figure.subplots(1, len(fields), sharey=True),
        (np.nan_to_num(grids[n]) for n in ("latitude", "longitude")),
    )
    for axes, (name, values) in zip(panels, fields.items(), strict=True):
        style: dict[str, Any] = {"cmap": "magma"} if axes is panels[-1] else {"cmap": "Blues", "vmax": 1.1}
        shown = axes.pcolormesh(east, north, values, vmin=0, **style)
        axes.plot(east[*pixel], north[*pixel], "o", color="gold", markeredgecolor="black")
        axes.set(title=name, xlabel="Longitude")
        if axes in panels[-2:]:
            figure.colorbar(shown, ax=axes, label="Clear-sky index")
    panels[0].set_ylabel("Latitude")
    return figure


def plot_members(metrics: dict[str, Any]) -> Figure:
    """Each member's rRMSE by horizon, the best of them, and the blend's."""
    figure = new_figure("Members and blend", metrics["simulated"])
    axes, members = figure.subplots(), metrics["members"]
    horizons, blend = per_horizon(metrics, "rrmse")
    for name, scores in members["rrmse"].items():
        axes.plot(
            horizons,
            100 * np.array(list(scores["horizons"].values()), dtype=float),
            ".-",
            linewidth=1,
            label=name.replace("$", r"\$"),
        )
    best = [members["rrmse"][name]["horizons"][horizon] for horizon, name in members["best"].items()]
    axes.plot(
        horizons,
        100 * np.array(best, dtype=float),
        "o",
        color="black",
        fillstyle="none",
        markersize=10,
        label="best member",
    )
    axes.plot(horizons, 100 * blend, "s-", color="black", linewidth=3, label="blend")
    axes.set(xlabel="Horizon, minutes", ylabel="rRMSE, %")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
