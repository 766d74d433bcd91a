"""``experiment=fleet``: one network for many sites, tested on whole sites that it has not seen."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from hydra.utils import instantiate
from lightning import Trainer
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import Operation
from solarnets.console import say
from solarnets.datamodules._curve_episodes import CurveEpisodes
from solarnets.datamodules.episodes import Episodes
from solarnets.datamodules.horizons import following_step
from solarnets.datamodules.module import Data
from solarnets.datamodules.plant import PLANT_QUALITY
from solarnets.datamodules.prepare import prepare
from solarnets.datamodules.readers.description import describe_reader
from solarnets.datamodules.readers.sites import ListedSite, SiteTable
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.splits import Days, Fold, folds_of
from solarnets.datamodules.weather._rows import WeatherSource, rows_for
from solarnets.datamodules.weather._source import weather_source
from solarnets.datamodules.windows import Windows, _needs_any_hour
from solarnets.deploy.export import export_torchscript
from solarnets.deploy.pretrained import WINDOW, predictor_for
from solarnets.deploy.weights import WEIGHTS_FILE, _plain_network, load_weights, save_weights, weights_path
from solarnets.errors import InputError
from solarnets.metrics._rows import scores_of
from solarnets.models._curve_fleet import CurveFleetModel
from solarnets.models._description import STAGE_KEYS
from solarnets.models.any_site import pretrained_model
from solarnets.models.base import Model
from solarnets.models.checkpoint import save_checkpoint
from solarnets.predictors._curve import check_curve_range
from solarnets.predictors.any_site import AnySiteNetwork
from solarnets.report.tables import Scores
from solarnets.runs._setup import model_config
from solarnets.runs.data import windows_for_fold
from solarnets.runs.fitting import Fitter, _tested_alone, quiet_lightning
from solarnets.runs.folder import PROGRESS, run_folder
from solarnets.runs.processes import process_count
from solarnets.runs.results import _of_sites, heading, write_results
from solarnets.runs.scoring import climate_of, table_of
from solarnets.runs.settings import Settings, changed, plain_settings
from solarnets.runs.tracking import _for_fit, log_results, run_logger

_CHECKPOINT = "model.ckpt"
_CURVE_MODEL = f"{CurveFleetModel.__module__}.{CurveFleetModel.__name__}"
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


def _load_site(listed: ListedSite, config: DictConfig, weather: WeatherSource | None) -> FleetSite:
    if listed.fault:
        raise InputError(listed.fault)
    cache = Path(config.cache_dir).expanduser()
    store = prepare(listed.reader, listed.site, cache, config.clear_sky, config.quality, config.sun_check)
    horizons = following_step(config.horizons, store.info.step)
    rows = rows_for(weather, listed.name, listed.reader, store.info)
    windows = Windows(store, horizons, **config.window, any_hour=_needs_any_hour(horizons, False), weather=rows)
    check_curve_range(windows.layout)
    (fold,) = folds_of(windows, Days())
    return FleetSite(listed.name, windows_for_fold(windows, fold), fold.test)


def load_sites(config: DictConfig, notes: list[str]) -> list[FleetSite]:
    """The sites that can be read. Each of the others gets a note."""
    table = instantiate(config.data, _convert_="all")
    if not isinstance(table, SiteTable):
        raise InputError("experiment=fleet trains on many sites. Use data=sites data.path=TABLE.")
    sites = []
    rows = table.sites()
    weather = weather_source(plain_settings(config.weather), None, rows, Path(config.cache_dir).expanduser())
    for listed in rows:
        try:
            sites.append(_load_site(listed, config, weather))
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


def _is_fleet(config: DictConfig) -> bool:
    return "fleet" in config


def _episodes_of(config: DictConfig, sites: list[FleetSite]) -> tuple[Data, Fold, Operation]:
    """What is trained on, its rows in each role, and what the weights need in operation."""
    episodes = Episodes([site.windows for site in sites], config.fleet.episodes, config.seed)
    return cast(Data, episodes), _fold_of(episodes), _operation_of(sites)


def _fold_of(episodes: Episodes | CurveEpisodes) -> Fold:
    rows = np.arange(len(episodes))
    return Fold(train=rows[~episodes.validates], validation=rows[episodes.validates], test=rows[:0])


def _operation_of(sites: list[FleetSite]) -> Operation:
    climates = [climate_of(site.windows, np.flatnonzero(site.windows.scored.any(1))) for site in sites]
    places = [list(place) for place in sorted({site.place() for site in sites})]
    return Operation(climate=np.mean(climates, 0).tolist(), places=places)


def _fit(config: DictConfig, sites: list[FleetSite], name: str, folder: Path, logger: Logger | None) -> Model:
    """Train the nowcast, unless ``init`` brings one, and the curve. Save both as ``model.ckpt`` in the progress."""
    settings = {key: value for key, value in model_config(config).items() if key not in STAGE_KEYS}
    operation = _operation_of(sites)

    def trained(episodes: Episodes | CurveEpisodes, part: str, model: Settings, own_logger: Logger | None) -> Trainer:
        fitter = Fitter(config, cast(Data, episodes), folder / PROGRESS, own_logger)
        return cast(Trainer, fitter.over_folds(f"{part} {name}", model, [_fold_of(episodes)], keep=True).trainer)

    windows = [site.windows for site in sites]
    if config.init in (None, "auto"):
        episodes = Episodes(windows, config.fleet.episodes, config.seed)
        trainer = trained(episodes, "the nowcast", settings, next(iter(_for_fit(logger, "nowcast/")), None))
        nowcast = cast(AnySiteNetwork, cast(Model, trainer.lightning_module).predictor).cpu().eval()
        del episodes, trainer
    else:
        start = load_weights(config.init)
        nowcast = start.network
        operation["places"] += [place for place in start.places if place not in operation["places"]]

    of_curve = settings | {"_target_": _CURVE_MODEL, "width": config.fleet.curve_width}
    trainer = trained(
        CurveEpisodes(windows, nowcast, config.fleet.curve_episodes, config.seed), "the curve", of_curve, logger
    )
    model = cast(Model, trainer.lightning_module)
    model.operation = operation | {"nowcast": _plain_network(nowcast)}
    save_checkpoint(trainer, folder / PROGRESS / _CHECKPOINT)
    return model


def forecasts_at(site: FleetSite, model: Model, config: DictConfig) -> pd.DataFrame:
    """The rows of ``predictions.csv`` for a site's test rows, from a model whose state starts empty."""
    return table_of(_tested_alone(config, model, site.windows, site.test), model, site.windows).assign(site=site.name)


def _test(config: DictConfig, site: FleetSite, weights: Path) -> pd.DataFrame:
    conformal = plain_settings(config.conformal) if config.conformal.enabled else None
    return forecasts_at(site, pretrained_model(site.windows.layout, str(weights), conformal), config)


def _keep(checkpoint: Path, site: FleetSite, folder: Path) -> str:
    """Fill the folder with the model as a checkpoint, as weights, and as an export for one site. Returns a note."""
    weights = load_weights(checkpoint)
    save_weights(weights, folder / WEIGHTS_FILE)
    checkpoint.replace(folder / _CHECKPOINT)
    layout = replace(site.windows.layout, weather_model={})
    quality = PLANT_QUALITY if layout.target == "power" else "possible"
    operation = Operation(data=describe_reader(TableReader()), quality=quality, climate=weights.climate, window=WINDOW)
    export_torchscript(predictor_for(layout, weights), layout, folder / "model.pt", operation)
    return f"model.pt has the step and the place of {site.name}. `solarnets export` writes one for any other site."


def train_fleet(config: DictConfig, overrides: Sequence[str] = ()) -> tuple[Path, Scores]:
    """Train without some sites and test on those, then train on all sites and keep those weights.

    Args:
        config: Of ``conf/train.yaml``, with ``experiment=fleet``.
        overrides: What the user typed.

    Returns:
        The run folder, and what its ``metrics.json`` holds.
    """
    if process_count(config.trainer) > 1 or not (config.init in (None, "auto") or weights_path(config.init)):
        raise InputError("experiment=fleet trains on one device, from scratch or from weights. Check init and trainer.")
    if config.trainer.get("fast_dev_run"):
        raise InputError("experiment=fleet has no fast_dev_run. Try it with fleet.episodes=10 trainer.max_epochs=1.")
    notes: list[str] = []
    sites = load_sites(config, notes)
    is_held_out = _is_held_out(sites, config.fleet.hold_out, config.data.path)
    held_out = [site for site, held in zip(sites, is_held_out, strict=True) if held]
    others = [site for site, held in zip(sites, is_held_out, strict=True) if not held]
    stores = "".join(site.windows.store.path.name for site in sites)
    all_data = Path(hashlib.sha256(stores.encode()).hexdigest())

    with (
        run_folder(config, all_data, overrides) as folder,
        quiet_lightning(),
        run_logger(config, folder, True) as logger,
    ):
        checkpoint = folder / PROGRESS / _CHECKPOINT
        trial_logger = next(iter(_for_fit(logger, "without_some_sites/" if config.fleet.refit else "")), None)
        trial = _fit(config, others, "without some sites", folder, trial_logger)
        tables = {site.name: _test(config, site, checkpoint) for site in held_out}
        by_site = {site.name: scores_of(tables[site.name], site.windows.layout) for site in held_out}
        notes.append("Each site is scored on the last quarter of its days, by weights that never saw its place.")
        if config.fleet.refit:
            _fit(config, sites, "on all sites", folder, logger)
        (folder / "metrics.json").unlink(missing_ok=True)  # a folder that has scores is whole
        notes.append(_keep(checkpoint, sites[0], folder))

        layout = sites[0].windows.layout
        metrics = heading(config.name, layout, str(config.data.path), notes)
        metrics |= _of_sites(by_site, any(site.windows.layout.simulated for site in sites))
        metrics |= {"overrides": list(overrides), "validation": trial.validation}
        settings = OmegaConf.to_yaml(changed(config, {"run_dir": str(folder)}), resolve=True)
        figures = write_results(folder, metrics, pd.concat(tables.values()), layout, [], settings)
        if logger:
            log_results(logger, folder, metrics, figures)
    return folder, metrics
