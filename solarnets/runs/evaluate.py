"""Scoring a saved model on new data, or anyone's table of forecasts."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import Layout, Operation, _clear_sky_model
from solarnets.datamodules.module import Data
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.prepare import prepare
from solarnets.datamodules.readers.description import model_settings, reader_for
from solarnets.datamodules.readers.interface import DAY, MINUTE, Reader, stamp
from solarnets.datamodules.readers.sites import ListedSite
from solarnets.datamodules.splits import solar_day, solar_time_offset
from solarnets.datamodules.weather._rows import WeatherSource, rows_for
from solarnets.datamodules.windows import Windows
from solarnets.deploy._files import trainable_file
from solarnets.deploy._loader import load_model
from solarnets.deploy.fleet import _minutes, _site_table, _weather_of, instant_of, lists_sites
from solarnets.deploy.pretrained import SiteReading, _Wishes
from solarnets.deploy.weights import load_weights, weights_path
from solarnets.errors import InputError
from solarnets.metrics._rows import REFERENCE, scores_of
from solarnets.models.any_site import pretrained_model
from solarnets.models.base import Model
from solarnets.models.checkpoint import load_checkpoint
from solarnets.predictors.base import Predictor
from solarnets.predictors.ceiling import ceiling_for
from solarnets.predictors.conformal import CONFORMAL_DEFAULTS
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.report.tables import Scores
from solarnets.runs.data import _data_for_saved, site_of
from solarnets.runs.decisions import _check_scorable, decision_scores, request_of, with_decisions
from solarnets.runs.fitting import _tested_alone, quiet_lightning
from solarnets.runs.foreign_forecasts import (
    ForeignForecasts,
    _of_one_site,
    _read_table,
    _Station,
    read_foreign_forecasts,
)
from solarnets.runs.illustration import plant_figures
from solarnets.runs.processes import in_processes, own_rank
from solarnets.runs.results import _of_sites, heading, overlap_notes, plant_notes, with_model_tables, write_results
from solarnets.runs.scoring import table_of
from solarnets.runs.settings import plain_settings
from solarnets.solar.site import Site

_OWN_CLIMATOLOGY_NOTE = "Nor has it a climatology of drops, so the Brier skill is over that of the tested rows."


class _Origin(NamedTuple):
    """A site to score at: its place, and the reader of a row in a table of sites."""

    site: Site
    listed: Reader | None = None
    row: ListedSite | None = None

    def weather(self, config: DictConfig, operation: Operation) -> WeatherSource | None:
        return _weather_of(plain_settings(config), operation, [self.row] if self.row else [])


def _data_for(config: DictConfig, model: Model, origin: _Origin) -> Data:
    """The new data, read as the model read its own, except where the config says otherwise."""
    layout = model.layout
    site = origin.site if origin.listed else origin.site.filled_from(Site(**layout.site))
    settings = plain_settings(config)
    of_model = model_settings(asdict(site), layout.cameras)
    reader = origin.listed or reader_for(model.operation["data"], settings["data"], settings["extra"], **of_model)
    cache = Path(config.cache_dir).expanduser()
    store = prepare(reader, site, cache, _clear_sky_model(layout), model.operation["quality"], config.sun_check)
    weather = origin.weather(config, model.operation)
    if weather and not layout.weather_model:
        raise InputError(f"{config.model_file} was trained without weather. Leave it out, or train with it.")
    return _data_for_saved(store, model, rows_for(weather, origin.row.name if origin.row else "", reader, store.info))


class _Tested(NamedTuple):
    """A model to test.

    Attributes:
        start: The first issue time that is scored, in UTC nanoseconds.
        warm_from: The first that it is given, from which it builds up its state.
    """

    model: Model
    start: int
    warm_from: int


def _last_quarter(reading: SiteReading) -> int:
    """The solar midnight with which the last quarter of a record's days begins."""
    longitude = reading.info.site["longitude"]
    days = np.unique(solar_day(reading.time, longitude))
    return int(days[len(days) * 3 // 4]) * DAY - solar_time_offset(longitude)


def _pretrained(config: DictConfig, origin: _Origin, start: int | None) -> _Tested:
    """The pretrained model as ``forecast`` builds it. It runs from the first row, whenever the scoring starts."""
    settings = plain_settings(config)
    reader = origin.listed or load_model(config.model_file).reader(origin.site, settings["data"])
    reading = SiteReading(reader, origin.site, sun_check=False)  # the store is checked
    notes = []
    if start is None and reading.info.learns_plant:
        start = _last_quarter(reading)
        notes.append(f"The scores start at {stamp(start)}, and the plant is learned before that; start= moves it.")
    has_weather = origin.weather(config, Operation()) is not None
    wishes = _Wishes(settings["horizons"], start, until=_minutes(settings, "until"), weather=has_weather)
    layout, of_plant = reading._described(wishes)
    model = pretrained_model(layout, config.model_file, CONFORMAL_DEFAULTS)
    model.operation = reading.operation(load_weights(config.model_file))
    is_guessed = bool(layout.plant) and not layout.plant["days"]  # a learned plant is described in any case
    model.notes += notes + of_plant if is_guessed else notes
    return _Tested(model, start or 0, warm_from=0)


def _tested(config: DictConfig, origin: _Origin) -> _Tested:
    start = instant_of(plain_settings(config), "start")
    if weights_path(config.model_file):
        return _pretrained(config, origin, start)
    if config.get("horizons") is not None or config.get("until"):
        raise InputError(f"{config.model_file} was trained for its own horizons. Leave out horizons.")
    model = load_checkpoint(trainable_file(config.model_file), config.trusted)
    return _Tested(model, start or 0, warm_from=start or 0)


def _scorable_rows(data: Data, first: int, last: int | None) -> np.ndarray:
    if isinstance(data, Pictures):
        if first or last:
            raise InputError("A model of single pictures is scored on all of them. Leave out start and end.")
        return np.arange(len(data))
    in_span = (data.time >= first) & (data.time <= (last or data.time[-1]))
    rows = np.flatnonzero(data.scored.any(1) & in_span)
    if not len(rows):
        raise InputError(f"{data.store.info.source} has nothing to score in that time. Check start and end.")
    return rows


class _Scored(NamedTuple):
    """One site's scored rows, what they are of, what ``metrics.json`` holds of them, and further figures."""

    table: pd.DataFrame
    layout: Layout
    metrics: Scores
    figures: list[Figure]


def _test_site(config: DictConfig, origin: _Origin) -> _Scored:
    """Test the model on a site's rows that can be scored, after any earlier ones that warm it up."""
    model, start, warm_from = _tested(config, origin)
    request = request_of(config, model.layout)  # a wrong request stops here, before the test
    data = _data_for(config, model, origin)
    _check_scorable(config, data)
    if isinstance(model.predictor, Predictor):
        model.predictor.physical_limit = ceiling_for(data.layout)
    end = instant_of(plain_settings(config), "end")
    rows = _scorable_rows(data, start, end)
    with quiet_lightning():
        columns = _tested_alone(config, model, data, _scorable_rows(data, warm_from, end))
    if isinstance(data, Windows):
        is_wanted = columns["issue_time"] >= int(data.time[rows[0]])
        if every := _minutes(plain_settings(config), "every"):
            is_wanted &= (columns["issue_time"] - start) % round(every * MINUTE) < data.step
        columns = {name: values[is_wanted] for name, values in columns.items()}
        if request:
            columns = with_decisions(columns, data, request, model.operation)
    table = table_of(columns, model, data)
    if model.layout.horizons == [0]:
        table[REFERENCE] = np.nan  # a checkpoint holds no baseline, so there is no skill
    notes = data.notes + model.notes + plant_notes(data.layout) + overlap_notes(model, data, rows)
    if request and "copula" not in model.operation:
        notes += [DEFAULT_NOTE, _OWN_CLIMATOLOGY_NOTE] if request.drop else [DEFAULT_NOTE]
    metrics = heading("evaluate", data.layout, data.store.info.source, notes)
    metrics |= scores_of(table, data.layout, model) | decision_scores(table, request) | {"baselines": {}}
    return _Scored(table, data.layout, with_model_tables(metrics, model), plant_figures(data))


def _over_sites(names: Iterable[str], scored: Callable[[str], _Scored], source: object) -> _Scored:
    """Several sites' scores as one. A site that cannot be scored gets a note."""
    by_site = {}
    notes = []
    for name in names:
        try:
            by_site[name] = scored(name)
            notes += [f"{name}: {note}" for note in by_site[name].metrics["notes"]]
        except InputError as error:
            notes.append(f"The site {name} is left out. {error}")
    if not by_site:
        raise InputError(f"No site of {source} can be scored. {notes[0]}")
    first, *_ = by_site.values()
    simulated = any(each.layout.simulated for each in by_site.values())
    metrics = heading("evaluate", first.layout, str(source), notes)
    metrics |= _of_sites({name: each.metrics for name, each in by_site.items()}, simulated)
    table = pd.concat(each.table.assign(site=name) for name, each in by_site.items())
    return _Scored(table, first.layout, metrics, [])


def _listed(config: DictConfig) -> dict[str, ListedSite]:
    """The rows of the table of sites by name, if ``data`` is one."""
    rows = _site_table(plain_settings(config.data)).sites() if lists_sites(config.data) else []
    return {row.name: row for row in rows}


def _origin(rows: dict[str, ListedSite], name: str) -> _Origin:
    if name not in rows or rows[name].fault:
        raise InputError(rows[name].fault if name in rows else "The table of sites does not list it.")
    return _Origin(rows[name].site, rows[name].reader, rows[name])


def _written(config: DictConfig, output: Path, scored: _Scored) -> Scores:
    settings = OmegaConf.to_yaml(config, resolve=True)
    write_results(output, scored.metrics, scored.table, scored.layout, scored.figures, settings)
    return scored.metrics


def test_model(config: DictConfig, output: Path) -> Scores | None:
    """What each process of :func:`evaluate_model` does. Only the first writes, and returns the scores."""
    if rows := _listed(config):
        scored = _over_sites(rows, lambda name: _test_site(config, _origin(rows, name)), config.data.path)
    else:
        scored = _test_site(config, _Origin(site_of(config)))
    return None if own_rank() else _written(config, output, scored)


def evaluate_model(config: DictConfig, output: Path) -> Scores | None:
    """Test a checkpoint, or the pretrained model, on every row that can be scored.

    Args:
        config: Of ``conf/evaluate.yaml``, with a ``model_file``.
        output: The folder for the predictions, the scores and the report.

    Returns:
        What ``metrics.json`` holds, or ``None`` in all ranks but the first.
    """
    return in_processes(test_model, config, output)


def evaluate_table(config: DictConfig, output: Path) -> Scores:
    """Score a table of forecasts, against its own ``observed`` and ``persistence`` or against ``data``.

    Args:
        config: Of ``conf/evaluate.yaml``, with a ``table``.
        output: The folder for the predictions, the scores and the report.

    Returns:
        What ``metrics.json`` holds.
    """
    table = _read_table(config)
    listed = _listed(config)

    def scored(forecasts: ForeignForecasts) -> _Scored:
        rows, layout, notes = forecasts
        metrics = heading("evaluate", layout, str(config.table), notes)
        metrics |= scores_of(rows, layout) | {"baselines": {}}
        return _Scored(rows, layout, metrics, [])

    def of_site(name: str) -> _Scored:
        origin = _origin(listed, name) if listed else _Origin(Site())
        station = _Station(origin.listed, origin.site) if origin.listed else None
        return scored(_of_one_site(config, table[table["site"] == name], station))

    names = table["site"].unique() if "site" in table else []
    if listed and not len(names):
        raise InputError(f"{config.table} has no column site. Add one, or name one site's file as data.path.")
    if not listed and len(names) < 2:
        return _written(config, output, scored(read_foreign_forecasts(config, table)))
    if not listed and (config.data.path or "observed" not in table):
        raise InputError(f"{config.table} has several sites. Name their measurements as data=sites data.path=TABLE.")
    return _written(config, output, _over_sites(names, of_site, config.table))
