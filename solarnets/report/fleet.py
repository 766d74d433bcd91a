"""The scores of several sites."""

from matplotlib.figure import Figure

from solarnets.report.plots import new_figure, per_horizon
from solarnets.report.tables import Scores, Table, interval, percent, titled

_MOST_NAMED = 12  # sites in a legend


def site_table(metrics: Scores) -> Table:
    """Each site's mean skill over its horizons, and the range of its coverage."""
    rows = []
    for name, scores in metrics["sites"].items():
        coverages = [row["picp_95"] for row in scores["horizons"].values()]
        skills = [percent(scores["skill"]), percent(scores["crps_skill"])]
        rows.append([name, ", ".join(scores["horizons"]), *skills, interval([min(coverages), max(coverages)])])
    rows.append(["mean", "", percent(metrics["skill"]), percent(metrics["crps_skill"]), ""])
    title = titled("Skill over smart persistence at each site", metrics["simulated"])
    return Table(title, ["Site", "Minutes", "Skill %", "CRPS skill %", "PICP 95"], rows)


def plot_site_skills(metrics: Scores) -> Figure:
    """Skill against horizon, with a line for each site."""
    figure = new_figure("Skill over smart persistence at each site", metrics["simulated"])
    axes = figure.subplots()
    for name, scores in metrics["sites"].items():
        minutes, skill = per_horizon(scores, "skill")
        axes.plot(minutes, 100 * skill, "o-", label=name.replace("$", r"\$"))  # between two, it would be read as maths
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="Horizon, minutes", ylabel="RMSE skill, %")
    axes.grid(alpha=0.3)
    if len(metrics["sites"]) <= _MOST_NAMED:
        figure.legend(loc="outside right center", frameon=False)
    return figure
