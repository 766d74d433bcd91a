"""The table and the plot of several runs."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from solarnets.report.plots import BLUE, GREY, ORANGE, new_figure
from solarnets.report.tables import Table, number, percent, titled

_SCORES = {
    "validation_objective": ("Validation objective", lambda value: "-" if value is None else f"{value:.4g}"),
    "validation_skill": ("Validation skill %", percent),
    "test_skill": ("Test skill %", percent),
    "test_crps_skill": ("Test CRPS skill %", percent),
    "test_rmae": ("Test rMAE %", percent),
    "test_accuracy": ("Test accuracy %", percent),
    "fit_seconds": ("Fit, s", number),
}


def leaderboard_table(board: pd.DataFrame, simulated: bool) -> Table:
    """The columns of ``leaderboard.csv`` that a reader needs."""
    names = [name for name in _SCORES if name in board]
    rows = [
        [row["settings"], *(_SCORES[name][1](None if pd.isna(row[name]) else float(row[name])) for name in names)]
        for row in board.to_dict("records")
    ]
    return Table(titled("Runs, best first", simulated), ["Settings", *(_SCORES[name][0] for name in names)], rows)


def plot_leaderboard(board: pd.DataFrame, simulated: bool) -> list[Figure]:
    """Each run's score and fit time, if any run has them."""
    score = next((name for name in ("test_skill", "test_accuracy") if name in board), None)
    if score is None or "fit_seconds" not in board:
        return []
    board = board.dropna(subset=[score, "fit_seconds"]).head(60)
    figure = new_figure("Score and time", simulated, height=1.4 + 0.24 * len(board))
    left, right = figure.subplots(1, 2, sharey=True)
    position = range(len(board))
    left.barh(position, 100 * board[score].astype(float), color=BLUE, alpha=0.7, label="test")
    if "validation_skill" in board:
        left.plot(100 * board["validation_skill"].astype(float), position, "d", color=ORANGE, label="validation")
    left.set_yticks(position, board["settings"], fontsize=8, parse_math=False)
    left.set(xlabel=_SCORES[score][0].removeprefix("Test ").capitalize(), ylim=(len(board) - 0.4, -0.6))
    right.plot(board["fit_seconds"], position, "o", color=GREY)
    right.set(xlabel="Seconds per fit", xscale="log")
    right.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    right.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    right.tick_params(which="minor", labelbottom=False)
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return [figure]
