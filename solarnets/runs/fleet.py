"""``experiment=fleet``: one network for many sites, tested on whole sites that it has not seen."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from hydra.utils import instantiate
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.episodes import Episodes
from solarnets.datamodules.horizons import following_step
from solarnets.datamodules.module import Data, FoldData
from solarnets.datamodules.prepare import prepare
from solarnets.datamodules.readers.sites import ListedSite, SiteTable
from solarnets.datamodules.splits import Days, Fold, folds_of
from solarnets.datamodules.windows import Windows
from solarnets.deploy.weights import WEIGHTS_FILE, Weights, save_weights
from solarnets.errors import InputError
from solarnets.files import write_csv, write_text
from solarnets.metrics._rows import scores_of
from solarnets.models.any_site import FleetModel, pretrained_model
from solarnets.models.base import Model
from solarnets.predictors.any_site import check_in_range
from solarnets.report.fleet import plot_site_skills, site_table
from solarnets.report.page import write_page
from solarnets.report.tables import MODEL_TABLES, Scores, titled
from solarnets.runs.data import windows_for_fold
from solarnets.runs.fitting import Fitter, concatenated, quiet_lightning
from solarnets.runs.folder import PROGRESS, run_folder
from solarnets.runs.processes import make_trainer, process_count
from solarnets.runs.results import heading
from solarnets.runs.scoring import climate_of, table_of
from solarnets.runs.settings import changed, plain_settings
from solarnets.runs.tracking import log_results, run_logger

_PLACE_DIGITS = 1  # sites whose degrees agree to so many decimals see the same clouds, and are held out together


class FleetSite(NamedTuple):
    """One site's data.

    Attributes:
        name: Its id.
        windows: With a plant's clear-sky power learned from the days before ``test``.
        test: The rows of the last quarter of its days, on which it is scored if it is held out.
    """

    name: str
    windows: Windows
    test: np.ndarray

    def place(self) -> tuple[float, float]:
        site = self.windows.layout.site
        return site["latitude"], site["longitude"]


def _load_site(listed: ListedSite, config: DictConfig) -> FleetSite:
    if listed.fault:
        raise InputError(listed.fault)
    cache = Path(config.cache_dir).expanduser()
    store = prepare(listed.reader, listed.site, cache, config.clear_sky, config.quality, config.sun_check)
    windows = Windows(store, following_step(config.horizons, store.info.step), **config.window)
    check_in_range(windows.layout)
    (fold,) = folds_of(windows, Days())
    return FleetSite(listed.name, windows_for_fold(windows, fold), fold.test)


def load_sites(config: DictConfig, notes: list[str]) -> list[FleetSite]:
    """The sites that can be read. Each of the others gets a note."""
    table = instantiate(config.data, _convert_="all")
    if not isinstance(table, SiteTable):
        raise InputError("experiment=fleet trains on many sites. Use data=sites data.path=TABLE.")
    sites = []
    for listed in table.sites():
        try:
            sites.append(_load_site(listed, config))
        except InputError as error:
            notes.append(f"The site {listed.name} is left out. {error}")
            say(notes[-1])
    return sites


def _is_held_out(sites: list[FleetSite], every: int, source: str) -> np.ndarray:
    """Which sites stand at every ``every``-th place, counted from the east, so that the test spans the fleet."""
    west_to_east = np.array([site.place()[::-1] for site in sites]).round(_PLACE_DIGITS)
    places, place_of_site = np.unique(west_to_east, axis=0, return_inverse=True)
    if not isinstance(every, int) or every < 2:
        raise InputError(f"fleet.hold_out={every} cannot be used. Give a whole number from 2.")
    if len(places) < 2:
        raise InputError(f"{source} has fewer than two usable sites 10 km apart, so none can be held out. Add sites.")
    return (len(places) - 1 - place_of_site) % every == 0


class _Fit(NamedTuple):
    """Trained weights, and the validation scores of their training."""

    weights: Weights
    validation: dict[str, float]


def _fit(config: DictConfig, sites: list[FleetSite], name: str, folder: Path, logger: Logger | None) -> _Fit:
    episodes = Episodes([site.windows for site in sites], config.fleet.episodes, config.seed)
    rows = np.arange(len(episodes))
    fold = Fold(train=rows[~episodes.validates], validation=rows[episodes.validates], test=rows[:0])
    fitter = Fitter(config, cast(Data, episodes), folder / PROGRESS, logger)  # it serves batches as they do
    outcome = fitter.over_folds(name, plain_settings(config.model), [fold], keep=True)
    model = cast(FleetModel, outcome.trainer and outcome.trainer.lightning_module)
    climates = [climate_of(site.windows, np.flatnonzero(site.windows.scored.any(1))) for site in sites]
    places = sorted({site.place() for site in sites})
    weights = Weights(model.predictor, np.mean(climates, 0).tolist(), [list(place) for place in places])
    return _Fit(weights, model.validation)


def forecasts_at(site: FleetSite, model: Model, config: DictConfig) -> pd.DataFrame:
    """The rows of ``predictions.csv`` for a site's test rows, from a model whose state starts empty."""
    fold = Fold(train=site.test[:0], validation=site.test[:0], test=site.test)
    model._logs_scores = False
    trainer = make_trainer(config.trainer, [])
    trainer.test(model, datamodule=FoldData(site.windows, fold, model.reading), verbose=False)
    return table_of(concatenated(model.tested), model, site.windows).assign(site=site.name)


def _test(config: DictConfig, site: FleetSite, weights: Path) -> pd.DataFrame:
    conformal = plain_settings(config.conformal) if config.conformal.enabled else None
    return forecasts_at(site, pretrained_model(site.windows.layout, str(weights), conformal), config)


def _metrics(config: DictConfig, by_site: dict[str, Scores], layout: Layout, notes: list[str]) -> Scores:
    """Sites differ in unit and step, so only their skills are averaged."""
    metrics = heading(config.name, layout, str(config.data.path), notes)
    metrics["rows"] = sum(scores["rows"] for scores in by_site.values())
    for name in ("skill", "crps_skill"):
        metrics[name] = float(np.mean([scores[name] or 0.0 for scores in by_site.values()]))
    metrics["sites"] = by_site
    metrics[MODEL_TABLES] = [site_table(metrics)._asdict()]
    return metrics


def _write(config: DictConfig, folder: Path, metrics: Scores, table: pd.DataFrame, logger: Logger | None) -> None:
    settings = OmegaConf.to_yaml(changed(config, {"run_dir": str(folder)}), resolve=True)
    write_text(folder / "config.yaml", settings)
    write_csv(folder / "predictions.csv", table[[name for name in table if not name.startswith("_")]])
    lead = "Each site is scored on the last quarter of its days, by weights that never saw its place."
    figure = plot_site_skills(metrics)
    title = titled(f"solarnets: {config.name}", metrics["simulated"])
    write_page(folder / "report.html", title, [lead], [site_table(metrics), figure], metrics["notes"], settings)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    if logger:
        log_results(logger, folder, metrics, [figure])


def train_fleet(config: DictConfig, overrides: Sequence[str] = ()) -> tuple[Path, Scores]:
    """Train without some sites and test on those, then train on all sites and keep those weights.

    Args:
        config: Of ``conf/train.yaml``, with ``experiment=fleet``.
        overrides: What the user typed.

    Returns:
        The run folder, and what its ``metrics.json`` holds.
    """
    if process_count(config.trainer) > 1 or config.init not in (None, "auto"):
        raise InputError("experiment=fleet trains from scratch, on one device. Leave out init and trainer=ddp.")
    notes: list[str] = []
    sites = load_sites(config, notes)
    is_held_out = _is_held_out(sites, config.fleet.hold_out, config.data.path)
    held_out = [site for site, held in zip(sites, is_held_out, strict=True) if held]
    others = [site for site, held in zip(sites, is_held_out, strict=True) if not held]
    stores = "".join(site.windows.store.path.name for site in sites)
    all_data = Path(hashlib.sha256(stores.encode()).hexdigest())

    with run_folder(config, all_data) as folder, quiet_lightning(), run_logger(config, folder, True) as logger:
        trial = _fit(config, others, "without some sites", folder, None)
        trial_file = folder / PROGRESS / WEIGHTS_FILE
        save_weights(trial.weights, trial_file)
        tables = {site.name: _test(config, site, trial_file) for site in held_out}
        by_site = {site.name: scores_of(tables[site.name], site.windows.layout) for site in held_out}

        final = _fit(config, sites, "on all sites", folder, logger) if config.fleet.refit else trial
        (folder / "metrics.json").unlink(missing_ok=True)  # a folder that has scores is whole
        save_weights(final.weights, folder / WEIGHTS_FILE)
        layout = replace(sites[0].windows.layout, simulated=any(site.windows.layout.simulated for site in sites))
        metrics = _metrics(config, by_site, layout, notes)
        metrics |= {"overrides": list(overrides), "validation": trial.validation, "baselines": {}}
        _write(config, folder, metrics, pd.concat(tables.values()), logger)
    return folder, metrics
