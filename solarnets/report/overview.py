"""A record by day and hour."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from solarnets.report.plots import new_figure


def plot_record(series: dict[str, np.ndarray], step: int, longitude: float, label: str, simulated: bool) -> Figure:
    """The values as they were read, with the Sun's rise and set. Light outside those lines means a wrong clock."""
    minutes = max(5, step // (60 * 10**9))
    solar = series["time"] // (60 * 10**9) + round(4 * longitude)
    table = pd.DataFrame(
        {"day": solar // 1440, "slot": solar % 1440 // minutes, "value": series["measured"], "sun": series["elevation"]}
    )
    days, slots = np.arange(table["day"].min(), table["day"].max() + 1), np.arange(-(-1440 // minutes))
    means = table.groupby(["slot", "day"]).mean().reindex(pd.MultiIndex.from_product([slots, days]))
    value, sun = (means[name].to_numpy().reshape(len(slots), -1) for name in ("value", "sun"))
    figure = new_figure("The data by day and hour; red marks sunrise and sunset, and white is missing", simulated, 4.5)
    axes, edges = figure.subplots(), np.append(days, days[-1] + 1).astype("datetime64[D]")
    figure.colorbar(axes.pcolormesh(edges, np.append(slots, len(slots)) * minutes / 60, value), label=label)
    slot, day = np.nonzero(sun[1:] * sun[:-1] < 0)
    axes.plot(edges[day] + np.timedelta64(12, "h"), (slot + 1) * minutes / 60, "_", color="red", markersize=3)
    axes.set(ylabel="Mean solar time, hours", yticks=range(0, 25, 3))
    return figure
