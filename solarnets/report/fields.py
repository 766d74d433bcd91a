"""Pictures of satellite forecasts and of blends."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from solarnets.report.plots import new_figure, per_horizon
from solarnets.report.tables import Scores

_BRIGHTEST = 1.1  # the clear-sky index at the top of the colour scale, which all maps of it share


def plot_fields(
    title: str, simulated: bool, fields: dict[str, np.ndarray], grids: dict[str, np.ndarray], pixel: list[int]
) -> Figure:
    """Draw maps of the clear-sky index side by side, with the site on each.

    Args:
        title: Of the figure.
        simulated: Whether the data is.
        fields: Each ``(rows, columns)``, by its title. The last is a standard deviation, with a scale of its own.
        grids: ``latitude`` and ``longitude`` in degrees, each ``(rows, columns)``.
        pixel: The site's row and column.
    """
    latitude = np.nan_to_num(grids["latitude"])  # pcolormesh refuses NaN among its coordinates
    longitude = np.nan_to_num(grids["longitude"])
    row, column = pixel

    figure = new_figure(title, simulated, height=3.4)
    panels = figure.subplots(1, len(fields), sharey=True)
    spread_panel = panels[-1]
    with_key = list(panels[-2:])  # one key for the maps of the index, and one for the spread
    for axes, name in zip(panels, fields, strict=True):
        if axes is spread_panel:
            shown = axes.pcolormesh(longitude, latitude, fields[name], vmin=0, cmap="magma")
        else:
            shown = axes.pcolormesh(longitude, latitude, fields[name], vmin=0, vmax=_BRIGHTEST, cmap="Blues")
        axes.plot(longitude[row, column], latitude[row, column], "o", color="gold", markeredgecolor="black")
        axes.set(title=name, xlabel="Longitude")
        if axes in with_key:
            figure.colorbar(shown, ax=axes, label="Clear-sky index")
    panels[0].set_ylabel("Latitude")
    return figure


def _in_percent(fractions: Iterable[float | None]) -> np.ndarray:
    return 100 * np.array(list(fractions), dtype=float)


def plot_members(metrics: Scores) -> Figure:
    """Each member's rRMSE by horizon, the best of them, and the blend's."""
    members = metrics["members"]["rrmse"]
    best_members = metrics["members"]["best"]
    best = _in_percent(members[name]["horizons"][horizon] for horizon, name in best_members.items())
    minutes, blend = per_horizon(metrics, "rrmse")

    figure = new_figure("Members and blend", metrics["simulated"])
    axes = figure.subplots()
    for name, member in members.items():
        label = name.replace("$", r"\$")  # matplotlib would read the user's dollar signs as maths
        axes.plot(minutes, _in_percent(member["horizons"].values()), ".-", linewidth=1, label=label)
    axes.plot(minutes, best, "o", color="black", fillstyle="none", markersize=10, label="best member")
    axes.plot(minutes, 100 * blend, "s-", color="black", linewidth=3, label="blend")
    axes.set(xlabel="Horizon, minutes", ylabel="rRMSE, %")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
