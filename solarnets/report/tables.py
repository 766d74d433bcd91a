"""Scores as tables of text, for the terminal and the report."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Scores = dict[str, Any]  # what metrics.json holds, or a branch of it. Horizons are keyed by their minutes, as text.

MODEL_TABLES = "model_tables"  # the key under which metrics.json holds the tables that the model brought

TOO_FEW_BLOCKS = "too few independent blocks of time for an interval"

_UNDEFINED = "-"
_NOW = "0"  # the only horizon of an estimate
_MOST_ROWS = 16  # of a whole curve's horizons in the first table; the report has them all
_ONE_DECIMAL_FROM = 10  # smaller numbers need two decimals to show three digits


class Table(NamedTuple):
    """A title, column headers, and rows of cells."""

    title: str
    headers: list[str]
    rows: list[list[str]]


def percent(value: float | None) -> str:
    """A fraction in percent, or a dash if it is undefined."""
    return _UNDEFINED if value is None else f"{100 * value:.1f}"


def number(value: float | None) -> str:
    """A count in full, any other number to about three digits, or a dash if it is undefined."""
    if value is None:
        return _UNDEFINED
    if isinstance(value, int):
        return str(value)
    return f"{value:.1f}" if abs(value) >= _ONE_DECIMAL_FROM else f"{value:.2f}"


def interval(ends: list[float | None]) -> str:
    """Two fractions as a range in percent, or a dash if either is undefined."""
    if None in ends:
        return _UNDEFINED
    lower, upper = ends
    return f"{percent(lower)} to {percent(upper)}"


def titled(title: str, simulated: bool) -> str:
    """The title, which says so if the data is simulated."""
    return f"{title} (simulated data)" if simulated else title


def spoken_unit(unit: str) -> str:
    """A stored unit as readers should see it. Power whose file names no unit is stored in "unit of capacity"."""
    return "the file's unit" if unit == "unit of capacity" else unit


def spoken_energy_unit(unit: str) -> str:
    """The unit of the energy of a target in ``unit``, such as Wh/m2 or kWh."""
    return unit.replace("W", "Wh") if "W" in unit else f"{spoken_unit(unit)} times hours"


def spoken_drop(metrics: Scores) -> str:
    """The drop that was asked for, in words."""
    size = metrics["drop"]["size"]
    if metrics["drop"]["relative"]:
        return f"a drop of more than {100 * size:g} %"
    unit = metrics["unit"] if "W" in metrics["unit"] else f"in {spoken_unit(metrics['unit'])}"
    return f"a drop of more than {size:g} {unit}"


def spoken(name: str) -> str:
    """A baseline's key as words."""
    return name.replace("_", " ")


def _is_estimate(metrics: Scores) -> bool:
    return _NOW in metrics["horizons"]


def reference_name(metrics: Scores) -> str:
    """What skill is measured against."""
    if "references" in metrics:
        return "smart persistence, or at night and beyond 3 hours its best mix with climatology"
    return "the cloud-fraction baseline" if _is_estimate(metrics) else "smart persistence"


def has_too_few_blocks(scores: Scores) -> bool:
    """Whether the test is too short for the skill of this model or baseline to have an interval."""
    return bool(scores.get("bootstrap", {}).get("too_few"))


class _Column(NamedTuple):
    """How one score is shown: under which header, and by which function from its value to text."""

    header: str
    text: Callable[..., str]


_COLUMNS = {
    "rows": _Column("Rows", number),
    "mbe": _Column("MBE", number),
    "mae": _Column("MAE", number),
    "rmse": _Column("RMSE", number),
    "reference_rmse": _Column("Reference RMSE", number),
    "rmae": _Column("rMAE %", percent),
    "rrmse": _Column("rRMSE %", percent),
    "mape": _Column("MAPE %", percent),
    "skill": _Column("Skill %", percent),
    "skill_interval": _Column("95 % interval", interval),
    "mape_skill": _Column("MAPE skill %", percent),
    "crps": _Column("CRPS", number),
    "crps_skill": _Column("CRPS skill %", percent),
    "picp_50": _Column("PICP 50", percent),
    "picp_80": _Column("PICP 80", percent),
    "picp_95": _Column("PICP 95", percent),
    "pinaw_50": _Column("PINAW 50", percent),
    "pinaw_80": _Column("PINAW 80", percent),
    "pinaw_95": _Column("PINAW 95", percent),
    "ramps": _Column("Ramps", number),
    "ramp_hits": _Column("Hits", number),
    "ramp_false_alarms": _Column("False alarms", number),
    "ramp_hit_rate": _Column("Hit rate %", percent),
    "ramp_false_alarm_ratio": _Column("False alarm ratio %", percent),
    "frequency": _Column("Came %", percent),
    "probability": _Column("Forecast %", percent),
    "brier": _Column("Brier score %", percent),
    "brier_skill": _Column("Brier skill %", percent),
    "observed": _Column("Mean", number),
}

# The columns of each table that has a row for each horizon.
_SKILL = ("rmse", "skill", "skill_interval", "crps_skill", "picp_95")
_ANY_HOUR = ("rrmse", "crps", "picp_95")
_ERRORS = ("rows", "mbe", "mae", "rmse", "reference_rmse", "rmae", "rrmse", "mape", "mape_skill")
_DISTRIBUTIONS = ("crps", "crps_skill", "picp_50", "picp_80", "picp_95", "pinaw_50", "pinaw_80", "pinaw_95")
_RAMPS = ("ramps", "ramp_hits", "ramp_false_alarms", "ramp_hit_rate", "ramp_false_alarm_ratio")
_BY_SKY = ("rows", "mbe", "mae", "rmse", "reference_rmse", "skill", "crps", "picp_95", "pinaw_95")
_DROP = ("rows", "frequency", "probability", "brier", "brier_skill")
_ENERGY = ("observed", "mbe", "crps", "crps_skill", "picp_50", "picp_80", "picp_95")
_ESTIMATE_ERRORS = ("rows", "mbe", "mae", "rmse", "crps", "picp_50", "picp_80", "picp_95", "pinaw_95")


def spoken_horizon(minutes: float | str) -> str:
    """A horizon or its key in ``metrics.json``, for a column of minutes: those under one are given in seconds."""
    return f"{60 * float(minutes):.4g} s" if 0 < float(minutes) < 1 else f"{float(minutes):g}"


def spoken_lead(minutes: float | str) -> str:
    """A horizon with its unit."""
    return spoken_horizon(minutes) if 0 < float(minutes) < 1 else f"{spoken_horizon(minutes)} minutes"


def _titled(title: str, metrics: Scores) -> str:
    return titled(title, metrics["simulated"])


def _by_horizon(title: str, horizons: dict[str, Scores], names: Sequence[str]) -> Table:
    """A row for each horizon, and a column for each of the named scores."""
    headers = [_COLUMNS[name].header for name in names]
    rows = []
    for horizon, scores in horizons.items():
        cells = [_COLUMNS[name].text(scores[name]) for name in names]
        rows.append([spoken_horizon(horizon), *cells])
    return Table(title, ["Minutes", *headers], rows)


def _contenders(metrics: Scores) -> dict[str, Scores]:
    """The scores of the model and then of each baseline, by the names that readers see."""
    contenders = {"model": metrics}
    for name, scores in metrics.get("baselines", {}).items():
        contenders[spoken(name)] = scores
    return contenders


def _percentages(scores: Scores, names: Sequence[str]) -> list[str]:
    return [percent(scores[name]) for name in names]


def _row_for_each_contender(metrics: Scores, names: Sequence[str]) -> list[list[str]]:
    return [[contender, *_percentages(scores, names)] for contender, scores in _contenders(metrics).items()]


def skill_table(metrics: Scores) -> Table:
    """Skill at each horizon and its mean, beside that of the baselines."""
    title = f"Test skill over smart persistence; RMSE in {spoken_unit(metrics['unit'])}"
    names = list(_SKILL)
    if has_too_few_blocks(metrics):
        names.remove("skill_interval")
        title += f"; {TOO_FEW_BLOCKS}"
    table = _by_horizon(_titled(title, metrics), metrics["horizons"], names)

    averaged = ("skill", "skill_interval", "crps_skill")
    means = [_COLUMNS[name].text(metrics[name]) if name in averaged else "" for name in names]
    table.rows.append(["mean", *means])

    for name, baseline in metrics["baselines"].items():
        table.headers.append(f"Skill %, {spoken(name)}")
        for horizon, row in zip([*metrics["horizons"], "mean"], table.rows, strict=True):
            scores = baseline["horizons"].get(horizon, baseline)  # the row of means takes the baseline's own mean
            row.append(percent(scores["skill"]))
    return table


def _any_hour_table(metrics: Scores) -> Table:
    """The rRMSE and the CRPS over every lit valid time, beside the rRMSE of the baselines and the references."""
    title = f"Test errors, issued at any hour; CRPS in {spoken_unit(metrics['unit'])}"
    horizons = list(metrics["horizons"])
    shown = (
        horizons
        if len(horizons) <= _MOST_ROWS
        else horizons[len(horizons) - 1 :: -(len(horizons) // _MOST_ROWS + 1)][::-1]
    )
    table = _by_horizon(_titled(title, metrics), {key: metrics["horizons"][key] for key in shown}, _ANY_HOUR)
    others = {name: baseline["horizons"] for name, baseline in metrics["baselines"].items()} | metrics["references"]
    for name, scores in others.items():
        table.headers.append(f"rRMSE %, {spoken(name)}")
        for horizon, row in zip(shown, table.rows, strict=True):
            row.append(percent(scores.get(horizon, {}).get("rrmse")))
    return table


def interval_table(metrics: Scores) -> Table:
    """Coverage (PICP) and normalised width (PINAW) of the 95 % intervals, for the model and its baselines."""
    rows = []
    for contender, own in _contenders(metrics).items():
        for horizon, scores in own["horizons"].items():
            shares = _percentages(scores, ("picp_95", "pinaw_95"))
            rows.append([contender, spoken_horizon(horizon), *shares, number(scores["crps"])])
    headers = ["", "Minutes", "PICP %", "PINAW %", "CRPS"]
    return Table(_titled("95 % intervals", metrics), headers, rows)


def map_table(metrics: Scores) -> Table:
    """The matching errors of cloud maps at each horizon, beside those of the map that is held."""
    rows = []
    for horizon, scores in metrics["cloud_maps"].items():
        shares = _percentages(scores, ("matching_error", "persistence_matching_error", "skill"))
        correlation = number(scores["cover_correlation"])
        rows.append([horizon, str(scores["rows"]), *shares, correlation])
    headers = ["Minutes", "Maps", "Matching error %", "Of persistence %", "Gain %", "Correlation of cover and sensor"]
    return Table(_titled("Cloud maps", metrics), headers, rows)


def estimation_table(metrics: Scores) -> Table:
    """Relative errors of an estimate, over all rows and averaged over the sky types."""
    rows = _row_for_each_contender(metrics, ("rmae", "rrmse", "macro_rmae", "macro_rrmse", "skill"))
    headers = ["", "rMAE %", "rRMSE %", "Macro rMAE %", "Macro rRMSE %", "Skill over cloud fraction %"]
    return Table(_titled("Test errors of the estimate", metrics), headers, rows)


def field_table(metrics: Scores) -> Table:
    """RMSE and skill at each horizon, over all pixels of a satellite field."""
    rows = []
    for horizon, skill in metrics["field_skill"].items():
        rmse = metrics["field_rmse"][horizon] or 0
        rows.append([horizon, f"{rmse:.3g}", percent(skill)])
    return Table(_titled("The whole field", metrics), ["Minutes", "RMSE", "Skill %"], rows)


def member_table(metrics: Scores) -> Table:
    """The rRMSE of each member and of the blend, and the name of the best member, at each horizon and over all."""
    members = metrics["members"]["rrmse"]
    blends = _contenders(metrics)
    rows = []
    for horizon, best in metrics["members"]["best"].items():
        of_members = [percent(member["horizons"][horizon]) for member in members.values()]
        of_blends = [percent(blend["horizons"][horizon]["rrmse"]) for blend in blends.values()]
        rows.append([horizon, *of_members, best, *of_blends])

    of_members = [percent(member["all"]) for member in members.values()]
    of_blends = [percent(blend["rrmse"]) for blend in blends.values()]
    rows.append(["all", *of_members, "", *of_blends])

    _, *baselines = blends
    headers = ["Minutes", *members, "Best member", "Blend", *baselines]
    return Table(_titled("rRMSE, %", metrics), headers, rows)


def accuracy_table(metrics: Scores) -> Table:
    """The accuracy of masks or classes, for the model and its baselines."""
    names = [name for name in ("accuracy", "macro_accuracy") if name in metrics]
    headers = [f"{spoken(name).capitalize()} %" for name in names]
    return Table(_titled("Test accuracy", metrics), ["", *headers], _row_for_each_contender(metrics, names))


def _decision_tables(metrics: Scores, sky: str | None = None) -> list[Table]:
    """The scores of the drop and of the energy, if they were asked for, over all rows or under one sky condition."""
    titles = {}
    if "drop" in metrics:
        titles["drop"] = f"Probability of {spoken_drop(metrics)}; skill over the sky's climatology"
    if "energy" in metrics:
        titles["energy"] = f"Energy up to the horizon, {spoken_energy_unit(metrics['unit'])}"
    tables = []
    for key, title in titles.items():
        horizons = metrics[key]["sky"][sky] if sky else metrics[key]["horizons"]
        whole_title = f"Sky condition: {sky}. {title}" if sky else title
        tables.append(_by_horizon(_titled(whole_title, metrics), horizons, _DROP if key == "drop" else _ENERGY))
    return tables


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
        The table that the target calls for, those of any drop or energy, and then the model's own.
    """
    tables = []
    if "references" in metrics:
        tables.append(_any_hour_table(metrics))
    elif "horizons" in metrics:
        tables.append(estimation_table(metrics) if _is_estimate(metrics) else skill_table(metrics))
    if metrics["target"] in ("mask", "class"):
        tables.append(accuracy_table(metrics))
    tables += _decision_tables(metrics)
    if MODEL_TABLES not in metrics:
        return tables + _tables_told_from_scores(metrics)
    return tables + [Table(**stored) for stored in metrics[MODEL_TABLES]]


def _confusion_table(metrics: Scores) -> Table:
    classes = metrics["classes"]
    rows = []
    for truth, counts in zip(classes, metrics["confusion"], strict=True):
        rows.append([truth, *map(str, counts)])
    return Table(_titled("Confusion: true classes down, answers across", metrics), ["", *classes], rows)


def _errors_under_sky(contender: Scores, sky: str) -> str:
    """An estimate's rMAE and rRMSE under one sky type, in one cell. A baseline may lack that type."""
    scores = contender["sky"].get(sky, {}).get(_NOW, {})
    return f"{percent(scores.get('rmae'))} / {percent(scores.get('rrmse'))}"


def _sky_type_table(metrics: Scores) -> Table:
    contenders = _contenders(metrics)
    rows = []
    for sky, horizons in metrics["sky"].items():
        errors = [_errors_under_sky(contender, sky) for contender in contenders.values()]
        rows.append([sky, str(horizons[_NOW]["rows"]), *errors])
    return Table(_titled("rMAE / rRMSE in % by sky type", metrics), ["Sky", "Rows", *contenders], rows)


def _estimate_details(metrics: Scores) -> list[Table]:
    title = _titled(f"Errors, {spoken_unit(metrics['unit'])}", metrics)
    return [_sky_type_table(metrics), _by_horizon(title, metrics["horizons"], _ESTIMATE_ERRORS)]


def _forecast_details(metrics: Scores) -> list[Table]:
    unit = spoken_unit(metrics["unit"])
    over_all_skies = {
        f"Errors, {unit}": _ERRORS,
        f"Distributions; CRPS in {unit}, the rest in %": _DISTRIBUTIONS,
        "Ramps: changes of the clear-sky index by 0.15 or more": _RAMPS,
    }
    tables = []
    for title, names in over_all_skies.items():
        tables.append(_by_horizon(_titled(title, metrics), metrics["horizons"], names))
    for sky, horizons in metrics["sky"].items():
        tables.append(_by_horizon(_titled(f"Sky condition: {sky}", metrics), horizons, _BY_SKY))
        tables += _decision_tables(metrics, sky)
    return tables


def detail_tables(metrics: Scores) -> list[Table]:
    """The tables that close the report.

    Args:
        metrics: What ``metrics.json`` holds.

    Returns:
        The scores that :func:`headline_tables` leaves out. Masks and maps without a sensor have none.
    """
    if "confusion" in metrics:
        return [_confusion_table(metrics)]
    if "horizons" not in metrics:
        return []
    return _estimate_details(metrics) if _is_estimate(metrics) else _forecast_details(metrics)
