"""The table and the plot of several runs."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from solarnets.report.plots import BLUE, GREY, ORANGE, new_figure
from solarnets.report.tables import Table, number, percent, titled

_MOST_BARS = 60  # the best runs that the plot shows; the table has them all
_MARGIN_HEIGHT = 1.4  # inches, for the title, the axis and the legend
_BAR_HEIGHT = 0.24  # inches


class _Column(NamedTuple):
    """How one score is shown: under which header, and by which function from its value to text."""

    header: str
    text: Callable[[float | None], str]


def _four_digits(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"


_COLUMNS = {
    "validation_objective": _Column("Validation objective", _four_digits),
    "validation_skill": _Column("Validation skill %", percent),
    "test_skill": _Column("Test skill %", percent),
    "test_crps_skill": _Column("Test CRPS skill %", percent),
    "test_rmae": _Column("Test rMAE %", percent),
    "test_accuracy": _Column("Test accuracy %", percent),
    "fit_seconds": _Column("Fit, s", number),
}
_PLOTTED = {"test_skill": "Skill %", "test_accuracy": "Accuracy %"}  # the first that the runs have, with its label


def _cell(name: str, value: float) -> str:
    return _COLUMNS[name].text(None if pd.isna(value) else float(value))


def leaderboard_table(board: pd.DataFrame, simulated: bool) -> Table:
    """The columns of ``leaderboard.csv`` that a reader needs."""
    names = [name for name in _COLUMNS if name in board]
    headers = [_COLUMNS[name].header for name in names]
    rows = []
    for run in board.to_dict("records"):
        cells = [_cell(name, run[name]) for name in names]
        rows.append([run["settings"], *cells])
    return Table(titled("Runs, best first", simulated), ["Settings", *headers], rows)


def _draw_scores(axes: Axes, board: pd.DataFrame, score: str) -> None:
    """A bar for each run, with the first at the top."""
    position = range(len(board))
    axes.barh(position, 100 * board[score].astype(float), color=BLUE, alpha=0.7, label="test")
    if "validation_skill" in board:
        axes.plot(100 * board["validation_skill"].astype(float), position, "d", color=ORANGE, label="validation")
    axes.set_yticks(position, board["settings"], fontsize=8, parse_math=False)
    axes.set(xlabel=_PLOTTED[score], ylim=(len(board) - 0.4, -0.6))
    axes.grid(alpha=0.3)


def _draw_times(axes: Axes, board: pd.DataFrame) -> None:
    axes.plot(board["fit_seconds"], range(len(board)), "o", color=GREY)
    axes.set(xlabel="Seconds per fit", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(alpha=0.3)


def plot_leaderboard(board: pd.DataFrame, simulated: bool) -> list[Figure]:
    """One figure of each run's score and fit time, or none if no run has both."""
    score = next((name for name in _PLOTTED if name in board), None)
    if score is None or "fit_seconds" not in board:
        return []
    board = board.dropna(subset=[score, "fit_seconds"]).head(_MOST_BARS)
    figure = new_figure("Score and time", simulated, height=_MARGIN_HEIGHT + _BAR_HEIGHT * len(board))
    score_panel, time_panel = figure.subplots(1, 2, sharey=True)
    _draw_scores(score_panel, board, score)
    _draw_times(time_panel, board)
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return [figure]
