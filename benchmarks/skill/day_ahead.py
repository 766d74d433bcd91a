"""From one hour to one day ahead with a weather model, at the five ``pvod`` plants, which no weights have seen."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import RESULTS, MissingDataError, real, run
from solarnets.report.tables import Scores, Table, percent

HORIZONS = (60, 180, 360, 1440)  # minutes
HEADERS = [f"{minutes // 60} h" for minutes in HORIZONS]
STEP = pd.Timedelta("15min")

CHRONOS = "amazon/chronos-2"
CHRONOS_ISSUES = 60  # of each plant
CHRONOS_CONTEXT = 14 * 96  # rows
CHRONOS_LEVELS = [round(0.1 * tenth, 1) for tenth in range(1, 10)]


class _Plant(NamedTuple):
    name: str
    file: str
    overrides: list[str]


def _plants() -> list[_Plant]:
    plants = []
    for row in pd.read_csv(real("pvod/sites.csv")).itertuples():
        file = str(real("pvod") / row.file)
        overrides = ["data=table", f"data.path='{file}'", f"data.label={row.label}", "data.target=power"]
        overrides += [f"site.{key}={getattr(row, key)}" for key in ("latitude", "longitude", "tilt", "azimuth")]
        overrides += [f"site.capacity={row.capacity}", "weather.columns.ghi=nwp_ghi"]
        plants.append(_Plant(row.id, file, overrides))
    return plants


def _models(metrics: Scores) -> dict[str, Scores]:
    """The scores of each by horizon."""
    return {
        "Persistence and climatology": metrics["references"]["persistence_and_climatology"],
        "The weather model, scaled to the plant": metrics["references"]["scaled_weather_model"],
        "Trained at the plant, without weather": metrics["baselines"]["without_weather_model"]["horizons"],
        "Pretrained": metrics["baselines"]["pretrained"]["horizons"],
        "Trained at the plant": metrics["horizons"],
    }


def day_ahead_pvod() -> list[Table]:
    horizons = f"horizons=[{','.join(map(str, HORIZONS))}]"
    plants = [_models(run(plant.name, "experiment=nowcaster", *plant.overrides, horizons)) for plant in _plants()]

    def means(model: str, score: str) -> list[str]:
        return [percent(np.mean([plant[model][str(ahead)][score] for plant in plants])) for ahead in HORIZONS]

    errors = [[model, *means(model, "rrmse")] for model in plants[0]]
    coverages = [[model, *means(model, "picp_95")] for model in ("Pretrained", "Trained at the plant")]
    return [
        Table("Mean rRMSE in % over the five plants, in the last quarter of their days", ["", *HEADERS], errors),
        Table("What the 95 % interval covers there, in %", ["", *HEADERS], coverages),
    ]


def _chronos_forecasts(pipeline: object, record: pd.DataFrame, issues: pd.DatetimeIndex) -> pd.Series:
    """The mean of its deciles, by issue time and horizon."""
    steps = [round(pd.Timedelta(minutes=minutes) / STEP) for minutes in HORIZONS]
    tasks = []
    for position in record.index.get_indexer(issues) + 1:
        past = record.iloc[position - CHRONOS_CONTEXT : position]
        ahead = record.iloc[position : position + max(steps)]
        task = {"target": past["power"].to_numpy(), "past_covariates": {"ghi": past["nwp_ghi"].to_numpy()}}
        tasks.append(task | {"future_covariates": {"ghi": ahead["nwp_ghi"].to_numpy()}})
    quantiles, _ = pipeline.predict_quantiles(tasks, max(steps), CHRONOS_LEVELS, batch_size=32)
    means = torch.cat(quantiles).mean(2).clamp(min=0)[:, np.array(steps) - 1]
    return pd.Series(means.flatten(), pd.MultiIndex.from_product([issues, HORIZONS]))


def chronos_pvod() -> list[Table]:
    """Chronos-2 gets two weeks of rows with the nights as zeros, and the weather model's GHI as its covariate."""
    try:
        from chronos import Chronos2Pipeline
    except ImportError as error:
        raise MissingDataError("pip install chronos-forecasting") from error
    from solarnets.cli import main

    pipeline = Chronos2Pipeline.from_pretrained(CHRONOS)
    errors = []
    for plant in _plants():
        folder = RESULTS / "runs" / f"pretrained_{plant.name}"
        settings = [f"horizons=[{','.join(map(str, HORIZONS))}]", f"output='{folder}'", "overwrite=true"]
        record = pd.read_csv(plant.file, index_col="time", parse_dates=True).asfreq(STEP).fillna(0.0)
        main(["evaluate", "model=pretrained", *plant.overrides, *settings])
        rows = pd.read_csv(folder / "predictions.csv", parse_dates=["issue_time"])
        last_quarter = record.index[len(record) * 3 // 4 : -96].intersection(rows["issue_time"].unique())
        issues = pd.DatetimeIndex(last_quarter.to_series().sample(CHRONOS_ISSUES, random_state=0)).sort_values()
        rows = rows[rows["issue_time"].isin(issues)].set_index(["issue_time", "horizon_min"])
        rows["chronos"] = _chronos_forecasts(pipeline, record, issues).reindex(rows.index)
        squared = rows[["forecast", "chronos"]].sub(rows["observed"], axis=0) ** 2
        mean_observed = rows["observed"].groupby("horizon_min").mean()
        errors.append((squared.groupby("horizon_min").mean() ** 0.5).div(mean_observed, axis=0))
    mean = sum(errors) / len(errors)
    rows = [["Pretrained", *map(percent, mean["forecast"])], ["Chronos-2", *map(percent, mean["chronos"])]]
    return [Table(f"Mean rRMSE in % at {CHRONOS_ISSUES} random issue times of each plant", ["", *HEADERS], rows)]


CASES = [day_ahead_pvod, chronos_pvod]
