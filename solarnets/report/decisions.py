"""The plot of the probability of a drop."""

from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure

from solarnets.report.plots import BLUE, GREY, OTHERS, new_figure
from solarnets.report.tables import Scores, spoken_drop, spoken_lead

_FEWEST_IN_BIN = 20  # forecasts; the frequency among fewer is mostly chance


def plot_reliability(metrics: Scores) -> Figure:
    """How often the drop came at each forecast probability, and how often each probability was given."""
    figure = new_figure(f"Probability of {spoken_drop(metrics)}", metrics["simulated"])
    reliability, counts = figure.subplots(1, 2, sharex=True)
    reliability.plot([0, 100], [0, 100], color=GREY, linestyle="--", label="reliable")
    colours = cycle([BLUE, *(colour for colour in OTHERS if colour != GREY)])
    for horizon, scores in metrics["drop"]["horizons"].items():
        bins = pd.DataFrame(scores["reliability"])
        filled = bins[bins["rows"] >= _FEWEST_IN_BIN]
        style = {"color": next(colours), "marker": "o", "markersize": 4}
        reliability.plot(100 * filled["probability"], 100 * filled["frequency"], label=spoken_lead(horizon), **style)
        counts.plot(100 * bins["probability"], bins["rows"], **style)
    reliability.set(xlabel="Forecast probability, %", ylabel="Share in which the drop came, %")
    counts.set(xlabel="Forecast probability, %", ylabel="Forecasts", yscale="log")
    figure.legend(loc="outside right center", frameon=False)
    return figure
