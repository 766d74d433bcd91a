"""The pretrained model at sites that it has never seen, beside the nowcaster trained there and beside LightGBM."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.harness import config_of, dtu, real, run
from benchmarks.skill.nowcaster import DTU_HORIZONS
from solarnets.batch import QUANTILE_LEVELS
from solarnets.datamodules.episodes import Episodes
from solarnets.datamodules.horizons import following_step
from solarnets.datamodules.plant import PLANT_QUALITY
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.models.any_site import pretrained_model
from solarnets.predictors.any_site import Change, Features
from solarnets.predictors.conformal import CONFORMAL_DEFAULTS
from solarnets.report.tables import Scores, Table, percent
from solarnets.runs.data import folds_for, load_data
from solarnets.runs.fitting import quiet_lightning
from solarnets.runs.fleet import FleetSite, forecasts_at, load_sites
from solarnets.runs.scoring import scores_of

HORIZONS = (1, 5, 15, 60, 180)  # minutes; they move to suit each site's step
STATIONS = "stations/index.csv"
FROM_SCRATCH = ("experiment=nowcaster", "init=null", "baselines=false")

TREE_EPISODES = 1000  # a quarter of the network's, to keep the peer cheap
TREES = 200
TREE_SETTINGS = {"min_data_in_leaf": 200, "max_bin": 63, "feature_fraction": 0.5, "verbose": -1}
TREE_PATIENCE = 20
_FAIR_COVERAGE = (0.93, 0.97)  # of a 95 % interval


class _Station(NamedTuple):
    """A site to score, and the overrides that give all three models the same rows of it."""

    name: str
    step_min: int
    overrides: list[str]


class _Compared(NamedTuple):
    """One station's scores."""

    station: _Station
    pretrained: Scores
    local: Scores
    trees: Scores


def _horizons(step_min: int) -> str:
    listed = ",".join(f"{minutes:g}" for minutes in following_step(HORIZONS, step_min * MINUTE))
    return f"horizons=[{listed}]"


def _stations() -> list[_Station]:
    """Those with ``use=score``, and dtu, by name."""
    stations = [_Station("dtu", 1, [*FROM_SCRATCH, *dtu(), DTU_HORIZONS])]
    for row in pd.read_csv(real(STATIONS)).query("use == 'score'").itertuples():
        path = real(f"stations/{row.id}.csv.gz")
        overrides = ["data=table", f"data.path='{path}'", f"data.label={row.label}", f"data.target={row.target}"]
        overrides += [f"site.{key}={getattr(row, key)}" for key in ("latitude", "longitude", "altitude")]
        if row.target == "power":
            overrides += [f"site.tilt={row.tilt}", f"site.azimuth={row.azimuth}", f"site.capacity={row.capacity_kw}"]
            overrides.append(f"quality={PLANT_QUALITY}")
        stations.append(_Station(row.id, row.step_min, [*FROM_SCRATCH, *overrides, _horizons(row.step_min)]))
    return sorted(stations, key=lambda station: station.name)


def _tree_rows(features: Features) -> np.ndarray:
    """All that the network is told, with a row for each issue time and horizon."""
    horizons = features.ahead.shape[1]
    present = features.present[:, None].expand(-1, horizons, -1)
    return torch.cat([present, features.ahead], 2).flatten(0, 1).numpy()


class _Trees(nn.Module):
    """LightGBM in the network's place: the same stations, kind of episodes, features and weighted squared error."""

    def __init__(self) -> None:
        import lightgbm

        super().__init__()
        config = config_of("experiment=fleet", f"data.path='{real(STATIONS)}'", "data.use=train")
        episodes = Episodes([site.windows for site in load_sites(config, [])], TREE_EPISODES, config.seed)

        def dataset(is_chosen: np.ndarray) -> lightgbm.Dataset:
            batch = episodes.batch(np.flatnonzero(is_chosen))
            features = Features(**batch.inputs)
            change = (batch.observed / features.usual_change).flatten().numpy()
            weight = batch.labels["weight"].square().flatten().numpy()
            known = np.isfinite(change)
            return lightgbm.Dataset(_tree_rows(features)[known], change[known], weight=weight[known])

        stopping = lightgbm.early_stopping(TREE_PATIENCE, verbose=False)
        held = [dataset(episodes.validates)]
        self.booster = lightgbm.train(TREE_SETTINGS, dataset(~episodes.validates), TREES, held, callbacks=[stopping])

    def forward(self, features: Features) -> Change:
        """It gives only a mean, which stands for every quantile too."""
        predicted: Tensor = torch.tensor(self.booster.predict(_tree_rows(features))).float()
        mean = features.usual_change * predicted.view_as(features.usual_change)
        return Change(mean, mean[..., None].expand(-1, -1, len(QUANTILE_LEVELS)))


_trained_trees = cache(_Trees)


def _without_fitting(station: _Station, by_trees: bool) -> Scores:
    """On the nowcaster's test rows. The site's memory and the conformal correction start empty at the first."""
    config = config_of(*station.overrides)
    windows = load_data(config)
    (fold,) = folds_for(config, windows)
    model = pretrained_model(windows.layout, conformal=None if by_trees else CONFORMAL_DEFAULTS)
    if by_trees:
        model.predictor.network = _trained_trees()
    with quiet_lightning():
        table = forecasts_at(FleetSite(station.name, windows, fold.test), model, config)
    return scores_of(table, windows.layout)


def _compared(station: _Station) -> _Compared:
    pretrained = _without_fitting(station, by_trees=False)
    local = run(f"local_{station.name}", *station.overrides)
    return _Compared(station, pretrained, local, _without_fitting(station, by_trees=True))


def _compared_sites() -> list[_Compared]:
    sites = [_compared(station) for station in _stations()]
    for site in sites:
        if not site.pretrained["rows"] == site.local["rows"] == site.trees["rows"]:
            raise RuntimeError(f"The models were scored on different rows of {site.station.name}.")
    return sites


def _by_horizon(scores: Scores, name: str) -> list[float]:
    return [row[name] for row in scores["horizons"].values()]


def _span(shares: list[float]) -> str:
    return f"{percent(min(shares))} to {percent(max(shares))}"


def _site_row(site: _Compared) -> list[str]:
    minutes = ", ".join(site.pretrained["horizons"])
    skills = ", ".join(map(percent, _by_horizon(site.pretrained, "skill")))
    means = [percent(scores["skill"]) for scores in (site.pretrained, site.local, site.trees)]
    return [site.station.name, minutes, skills, *means, _span(_by_horizon(site.pretrained, "picp_95"))]


def _summary_row(name: str, sites: list[Scores], local_skill: float, has_quantiles: bool = True) -> list[str]:
    skill = float(np.mean([scores["skill"] for scores in sites]))
    skills = [value for scores in sites for value in _by_horizon(scores, "skill")]
    wins = f"{np.count_nonzero(np.array(skills) > 0)} of {len(skills)}"
    coverages = [value for scores in sites for value in _by_horizon(scores, "picp_95")]
    low, high = _FAIR_COVERAGE
    fair = f"{sum(low <= coverage <= high for coverage in coverages)} of {len(coverages)}"
    of_intervals = [_span(coverages), fair] if has_quantiles else ["", ""]
    return [name, percent(skill), percent(skill / local_skill), wins, *of_intervals]


def pretrained_sites() -> list[Table]:
    sites = _compared_sites()
    local_skill = float(np.mean([site.local["skill"] for site in sites]))
    summary = [
        _summary_row("Pretrained", [site.pretrained for site in sites], local_skill),
        _summary_row("Nowcaster trained at the site", [site.local for site in sites], local_skill),
        _summary_row("LightGBM", [site.trees for site in sites], local_skill, has_quantiles=False),
    ]
    site_headers = ["Site", "Minutes", "Skill %", "Mean", "Trained at the site", "LightGBM", "95 % covers"]
    summary_headers = [
        "Model",
        "Mean skill %",
        "% of the nowcaster's",
        "Above persistence",
        "95 % covers",
        "93 to 97 %",
    ]
    return [
        Table("The pretrained model on the last quarter of each site's days", site_headers, [*map(_site_row, sites)]),
        Table("Over all sites and their horizons", summary_headers, summary),
    ]


CASES = [pretrained_sites]
