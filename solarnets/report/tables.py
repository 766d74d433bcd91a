"""Scores as tables of text, for the terminal and the report."""

from collections.abc import Callable
from typing import Any, NamedTuple

Scores = dict[str, Any]

MODEL_TABLES = "model_tables"  # the key under which metrics.json holds the tables that the model brought


class Table(NamedTuple):
    """A title, column headers, and rows of cells."""

    title: str
    headers: list[str]
    rows: list[list[str]]


def percent(value: float | None) -> str:
    """A fraction in percent, or a dash if it is undefined."""
    return "-" if value is None else f"{100 * value:.1f}"


def number(value: float | None) -> str:
    """A count in full, and anything else to about three digits."""
    if value is None or isinstance(value, int):
        return "-" if value is None else str(value)
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def interval(ends: list[float | None]) -> str:
    """Two fractions as a range in percent."""
    return "-" if None in ends else f"{percent(ends[0])} to {percent(ends[1])}"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "rows": ("Rows", number),
    "mbe": ("MBE", number),
    "mae": ("MAE", number),
    "rmse": ("RMSE", number),
    "reference_rmse": ("Persistence RMSE", number),
    "rmae": ("rMAE %", percent),
    "rrmse": ("rRMSE %", percent),
    "mape": ("MAPE %", percent),
    "skill": ("Skill %", percent),
    "skill_interval": ("95 % interval", interval),
    "mape_skill": ("MAPE skill %", percent),
    "crps": ("CRPS", number),
    "crps_skill": ("CRPS skill %", percent),
    **{f"picp_{level}": (f"PICP {level}", percent) for level in (50, 80, 95)},
    **{f"pinaw_{level}": (f"PINAW {level}", percent) for level in (50, 80, 95)},
    "ramps": ("Ramps", number),
    "ramp_hits": ("Hits", number),
    "ramp_false_alarms": ("False alarms", number),
    "ramp_hit_rate": ("Hit rate %", percent),
    "ramp_false_alarm_ratio": ("False alarm ratio %", percent),
}


def _by_horizon(title: str, horizons: dict[str, Scores], names: list[str]) -> Table:
    rows = [[horizon, *(_COLUMNS[name][1](scores[name]) for name in names)] for horizon, scores in horizons.items()]
    return Table(title, ["Minutes", *(_COLUMNS[name][0] for name in names)], rows)


def titled(title: str, simulated: bool) -> str:
    """The title, which says so if the data is simulated."""
    return title + (" (simulated data)" if simulated else "")


def _titled(title: str, metrics: Scores) -> str:
    return titled(title, metrics["simulated"])


def spoken_unit(unit: str) -> str:
    """A stored unit as readers should see it. Power whose file names no unit is stored in "unit of capacity"."""
    return "the file's unit" if unit == "unit of capacity" else unit


def spoken(name: str) -> str:
    """A baseline's key as words."""
    return name.replace("_", " ")


def reference_name(metrics: Scores) -> str:
    """What skill is measured against."""
    return "the cloud-fraction baseline" if "0" in metrics["horizons"] else "smart persistence"


def skill_table(metrics: Scores) -> Table:
    """Skill per horizon and its mean, beside that of the baselines."""
    title = _titled(f"Test skill over smart persistence; RMSE in {spoken_unit(metrics['unit'])}", metrics)
    table = _by_horizon(title, metrics["horizons"], ["rmse", "skill", "skill_interval", "crps_skill", "picp_95"])
    mean = percent(metrics["skill"]), interval(metrics["skill_interval"]), percent(metrics["crps_skill"])
    table.rows.append(["mean", "", *mean, ""])
    for name, other in metrics["baselines"].items():
        table.headers.append(f"Skill %, {spoken(name)}")
        for row in table.rows:
            row.append(percent(other["horizons"].get(row[0], other)["skill"]))
    return table


def _contenders(metrics: Scores) -> dict[str, Scores]:
    return {"model": metrics, **{spoken(name): scores for name, scores in metrics.get("baselines", {}).items()}}


def interval_table(metrics: Scores) -> Table:
    """Coverage and width of the 95 % intervals, for the model and its baselines."""
    rows = [
        [name, horizon, percent(row["picp_95"]), percent(row["pinaw_95"]), number(row["crps"])]
        for name, scores in _contenders(metrics).items()
        for horizon, row in scores["horizons"].items()
    ]
    return Table(_titled("95 % intervals", metrics), ["", "Minutes", "PICP %", "PINAW %", "CRPS"], rows)


def map_table(metrics: Scores) -> Table:
    """The matching errors of cloud maps."""
    names = "matching_error", "persistence_matching_error", "skill"
    rows = [
        [horizon, str(row["rows"]), *(percent(row[name]) for name in names), number(row["cover_correlation"])]
        for horizon, row in metrics["cloud_maps"].items()
    ]
    headers = ["Minutes", "Maps", "Matching error %", "Of persistence %", "Gain %", "Correlation of cover and sensor"]
    return Table(_titled("Cloud maps", metrics), headers, rows)


def estimation_table(metrics: Scores) -> Table:
    """Relative errors, over all rows and averaged over the sky types."""
    names = "rmae", "rrmse", "macro_rmae", "macro_rrmse", "skill"
    rows = [[name, *(percent(scores[key]) for key in names)] for name, scores in _contenders(metrics).items()]
    headers = ["", "rMAE %", "rRMSE %", "Macro rMAE %", "Macro rRMSE %", "Skill over cloud fraction %"]
    return Table(_titled("Test errors of the estimate", metrics), headers, rows)


def _sky_type_table(metrics: Scores) -> Table:
    contenders = _contenders(metrics)
    rows = [
        [sky, str(own["0"]["rows"])]
        + [
            " / ".join(percent(other["sky"].get(sky, {}).get("0", {}).get(n)) for n in ("rmae", "rrmse"))
            for other in contenders.values()
        ]
        for sky, own in metrics["sky"].items()
    ]
    return Table(_titled("rMAE / rRMSE in % by sky type", metrics), ["Sky", "Rows", *contenders], rows)


def field_table(metrics: Scores) -> Table:
    """Over all pixels."""
    rows = [[h, f"{metrics['field_rmse'][h] or 0:.3g}", percent(skill)] for h, skill in metrics["field_skill"].items()]
    return Table(_titled("The whole field", metrics), ["Minutes", "RMSE", "Skill %"], rows)


def member_table(metrics: Scores) -> Table:
    """Each member, the best of them, and the blend."""
    members, blends = metrics["members"]["rrmse"], _contenders(metrics)
    rows = [
        [h, *(percent(own["horizons"][h]) for own in members.values()), best]
        + [percent(blend["horizons"][h]["rrmse"]) for blend in blends.values()]
        for h, best in metrics["members"]["best"].items()
    ]
    rows.append(
        ["all", *(percent(own["all"]) for own in members.values()), "", *(percent(b["rrmse"]) for b in blends.values())]
    )
    return Table(_titled("rRMSE, %", metrics), ["Minutes", *members, "Best member", "Blend", *list(blends)[1:]], rows)


def accuracy_table(metrics: Scores) -> Table:
    """Of masks or classes."""
    names = [name for name in ("accuracy", "macro_accuracy") if name in metrics]
    rows = [[name, *(percent(scores[key]) for key in names)] for name, scores in _contenders(metrics).items()]
    return Table(_titled("Test accuracy", metrics), ["", *(f"{spoken(name).capitalize()} %" for name in names)], rows)


def _tables_told_from_scores(metrics: Scores) -> list[Table]:
    """The models' own tables for a ``metrics.json`` that does not hold them, such as one of the first release."""
    tables = []
    if "horizons" in metrics and metrics["experiment"] in ("sky_intervals", "satellite_gp"):
        tables.append(interval_table(metrics))
    if "field_skill" in metrics:
        tables.append(field_table(metrics))
    if "members" in metrics:
        tables.append(member_table(metrics))
    if "cloud_maps" in metrics:
        tables.append(map_table(metrics))
    return tables


def headline_tables(metrics: Scores) -> list[Table]:
    """The tables that the terminal shows and the report starts with.

    Args:
        metrics: What ``metrics.json`` holds.

    Returns:
        The table that the target calls for, and then the model's own.
    """
    tables = []
    if "horizons" in metrics:
        tables.append(estimation_table(metrics) if "0" in metrics["horizons"] else skill_table(metrics))
    if metrics["target"] in ("mask", "class"):
        tables.append(accuracy_table(metrics))
    if MODEL_TABLES not in metrics:
        return tables + _tables_told_from_scores(metrics)
    return tables + [Table(**stored) for stored in metrics[MODEL_TABLES]]


def detail_tables(metrics: Scores) -> list[Table]:
    """Everything else in ``metrics.json``."""
    if "confusion" in metrics:
        rows = [[name, *map(str, row)] for name, row in zip(metrics["classes"], metrics["confusion"], strict=True)]
        return [
            Table(_titled("Confusion: true classes down, answers across", metrics), ["", *metrics["classes"]], rows)
        ]
    if "horizons" not in metrics:
        return []
    if "0" in metrics["horizons"]:
        errors = ["rows", "mbe", "mae", "rmse", "crps", "picp_50", "picp_80", "picp_95", "pinaw_95"]
        return [
            _sky_type_table(metrics),
            _by_horizon(_titled(f"Errors, {spoken_unit(metrics['unit'])}", metrics), metrics["horizons"], errors),
        ]
    names = list(_COLUMNS)
    unit = spoken_unit(metrics["unit"])
    errors = ["rows", "mbe", "mae", "rmse", "reference_rmse", "rmae", "rrmse", "mape", "mape_skill"]
    by_sky = ["rows", "mbe", "mae", "rmse", "reference_rmse", "skill", "crps", "picp_95", "pinaw_95"]
    groups = [
        (f"Errors, {unit}", metrics["horizons"], errors),
        (
            f"Distributions; CRPS in {unit}, the rest in %",
            metrics["horizons"],
            names[names.index("crps") : names.index("ramps")],
        ),
        ("Ramps: changes of the clear-sky index by 0.15 or more", metrics["horizons"], names[names.index("ramps") :]),
        *((f"Sky condition: {sky}", horizons, by_sky) for sky, horizons in metrics["sky"].items()),
    ]
    return [_by_horizon(_titled(title, metrics), horizons, columns) for title, horizons, columns in groups]
