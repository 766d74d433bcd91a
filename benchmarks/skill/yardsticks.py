"""Two public yardsticks: GEFCom2014's solar track, and the day-ahead forecast of Belgium's grid operator."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import solarnets
from benchmarks.harness import real
from solarnets.batch import QUANTILE_COLUMNS, QUANTILE_LEVELS
from solarnets.report.tables import Table

HOUR = pd.Timedelta("1h")

GEFCOM_SITE = solarnets.Site(-35.3, 149.1)  # the contest does not state it
GEFCOM_TASKS = range(4, 16)
GEFCOM_ZONES = (1, 2, 3)
PERCENTILES = np.arange(1, 100) / 100
_SHOWN_TEAMS = 3
_OF_NEIGHBOURS = ["nwp_ghi", "nwp_cloud", "nwp_toa_net"]

BELGIUM = solarnets.Site(50.9, 4.5)
ELIA_ZONE = "Europe/Brussels"
ELIA_ISSUE_HOUR = 11
ELIA_HORIZONS = [f"{hours}h" for hours in range(18, 34)]  # 05:00 to 20:00 of the next day
ELIA_COLUMNS = {"dayahead_11h": "forecast", "dayahead_11h_p10": "q10", "dayahead_11h_p90": "q90"}
_QUARTER = pd.Timedelta("15min")


def pinball(quantiles: np.ndarray, levels: Sequence[float], observed: np.ndarray) -> float:
    """The mean loss of ``quantiles`` ``(row, level)``."""
    error = observed[:, None] - quantiles
    return float(np.maximum(error * levels, error * (np.array(levels) - 1)).mean())


def _percentiles(table: pd.DataFrame) -> np.ndarray:
    """Straight lines through our quantiles, which go on beyond the outer ones, ``(row, 99)``."""
    levels = np.array(QUANTILE_LEVELS)
    quantiles = table[list(QUANTILE_COLUMNS)].to_numpy()
    below = (np.searchsorted(levels, PERCENTILES) - 1).clip(0, len(levels) - 2)
    share = (PERCENTILES - levels[below]) / (levels[below + 1] - levels[below])
    return (quantiles[:, below] * (1 - share) + quantiles[:, below + 1] * share).clip(min=0)


def _zone(zone: int) -> pd.DataFrame:
    return pd.read_csv(real(f"gefcom2014/zone{zone}.csv.gz"), index_col="time", parse_dates=["time", "issued"])


def gefcom_loss(task: int, zone: int) -> float:
    """Trains on the months before the task's, and gives the model no measurement of that month."""
    neighbours = [_zone(other)[_OF_NEIGHBOURS].add_suffix(f"_at_{other}") for other in GEFCOM_ZONES if other != zone]
    record = _zone(zone).join(neighbours)
    before = record.loc[record["task"] < task, "power"]
    month = record.loc[record["task"] == task, "power"]
    weather = {"table": record[record["task"] <= task].drop(columns=["task", "power"]), "label": "end"}
    given = {"data": {"label": "end"}, "weather": weather}
    model = solarnets.fit(before, GEFCOM_SITE, horizons=[60], model={"meter": False}, baselines=False, **given)
    table = model.forecast(before, start=month.index[0] - HOUR, end=month.index[-1] - HOUR, every="1h", **given)
    return pinball(_percentiles(table.set_index("valid_time").loc[month.index]), PERCENTILES, month.to_numpy())


def gefcom2014() -> list[Table]:
    ours = [np.mean([gefcom_loss(task, zone) for zone in GEFCOM_ZONES]) for task in GEFCOM_TASKS]
    teams = pd.read_csv(real("gefcom2014/leaderboard.csv"), index_col="team").nsmallest(_SHOWN_TEAMS, "mean")
    theirs = teams[[f"task{task}" for task in GEFCOM_TASKS]]
    rows = [["solarnets", f"{np.mean(ours):.5f}", ""]]
    for team, losses in theirs.iterrows():
        wins = np.count_nonzero(np.array(ours) < losses.to_numpy())
        rows.append([str(team), f"{teams.loc[team, 'mean']:.5f}", f"{wins} of {len(ours)}"])
    return [Table("GEFCom2014, tasks 4 to 15", ["Entry", "Pinball loss", "Tasks in which ours is lower"], rows)]


def elia_scores(trained_from: str, tested_from: str, tested_until: str) -> list[list[str]]:
    """Every power is divided by the published capacity, which grows, and multiplied back for the scores."""
    record = pd.read_csv(real("elia/belgium.csv.gz"), index_col="time", parse_dates=True)[trained_from:tested_until]
    record.index += _QUARTER  # to the end of each mean
    shares = record[["power", *ELIA_COLUMNS]].div(record["capacity"], axis=0)
    day = record.index.tz_convert(ELIA_ZONE).tz_localize(None).normalize()
    issued = (day + (ELIA_ISSUE_HOUR - 24) * HOUR).tz_localize(ELIA_ZONE)
    runs = shares[list(ELIA_COLUMNS)].assign(issued=issued)
    given = {"data": {"label": "end"}, "weather": {"table": runs, "label": "end", "columns": {"power": "dayahead_11h"}}}

    power = shares["power"]
    model = solarnets.fit(power[power.index < tested_from], BELGIUM, horizons=ELIA_HORIZONS, baselines=False, **given)
    table = model.forecast(power, start=tested_from, every="1h", **given)
    table = table[table["issue_time"].dt.tz_convert(ELIA_ZONE).dt.hour == ELIA_ISSUE_HOUR].set_index("valid_time")
    theirs = record.reindex(table.index).dropna(subset=["power", *ELIA_COLUMNS]).rename(columns=ELIA_COLUMNS)
    ours = table.loc[theirs.index, list(ELIA_COLUMNS.values())].mul(theirs["capacity"], axis=0)
    observed = theirs["power"].to_numpy()

    def row(name: str, forecast: pd.DataFrame) -> list[str]:
        rmse = np.sqrt(np.mean((forecast["forecast"] - observed) ** 2))
        loss = pinball(forecast[["q10", "q90"]].to_numpy(), [0.1, 0.9], observed)
        return [name, f"{rmse:.1f}", f"{loss:.2f}"]

    return [row("Elia's own", theirs), row("solarnets", ours)]


def elia() -> list[Table]:
    rows = elia_scores("2022-01-01", "2023-01-01", "2023-12-31")
    return [Table("Belgium in 2023, from 11:00 of the day before", ["Forecast", "RMSE, MW", "Pinball loss, MW"], rows)]


CASES = [gefcom2014, elia]
