"""``solarnets.score`` and ``solarnets.plot``."""

import io
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from solarnets._api._config import _plain
from solarnets._api._data import Measured, as_site, by_site, given_reader
from solarnets._api._tables import Sites, is_many, sites_of
from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.console import say, to_log
from solarnets.datamodules.prepare import derive
from solarnets.datamodules.readers._given_table import GivenTable
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.tabular.header import sheet_of
from solarnets.datamodules.readers.tabular.numbers import DECIMAL_MARKS
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.times import parse_zone
from solarnets.datamodules.weather._source import given_weather
from solarnets.deploy._engine import BAD_SITE
from solarnets.errors import InputError
from solarnets.metrics._rows import scores_of
from solarnets.report.forecast import plot_forecast
from solarnets.runs.foreign_forecasts import _forecasts_in, _Station, _with_truth
from solarnets.solar.site import Site

_NAME = "the table of forecasts"


def _sheet_of(table: pd.DataFrame) -> Sheet:
    """The forecasts as a file's would be read. The rows of bad sites have no times, and are left out."""
    if "status" in table:
        table = table[table["status"] != BAD_SITE]
    cells = GivenTable(_NAME, table=table.reset_index(drop=True)).cells()
    sheet = sheet_of(cells, Path(_NAME), {})
    sheet.cells.attrs["decimal"] = DECIMAL_MARKS["point"]
    return sheet


def _by_horizon(
    table: pd.DataFrame, measured: object, site: Site, data: Settings, sun_check: bool, weather: object
) -> pd.DataFrame:
    with given_reader(measured, None, data, site) as reader:
        forecasts = _with_truth(
            table,
            _Station(reader, site, sun_check=sun_check, weather=None if weather is None else given_weather(weather)),
            _NAME,
        )
    for note in forecasts.notes:
        say(note)
    scores = scores_of(forecasts.table, forecasts.layout)
    horizons = pd.Index(np.unique(forecasts.table["horizon_min"]), name="horizon_min")
    by_horizon = pd.DataFrame(scores["horizons"].values(), horizons)
    by_horizon.attrs = {"metrics": scores, "notes": forecasts.notes}
    return by_horizon


def score(
    table: pd.DataFrame,
    measured: Measured | Mapping[str, Measured],
    site: Sites | None = None,
    data: Settings | None = None,
    sun_check: bool = True,
    weather: Any = None,
) -> pd.DataFrame:
    """Score anyone's forecasts against measurements and smart persistence, as ``solarnets evaluate table=`` does.

    Args:
        table: It has ``forecast``, two of ``issue_time``, ``valid_time`` and ``horizon_min``, and any quantiles.
        measured: As for :meth:`solarnets.TrainedModel.forecast`.
        site: By default the one that the table or the measurements remember. For several sites, the dict of them.
        data: The keys of ``data``, such as ``label``.
        sun_check: Whether measurements that disagree with the Sun are refused.
        weather: For one site, as for :meth:`solarnets.TrainedModel.forecast`. It is scored as a reference.

    Returns:
        A row for each horizon, or for each site and horizon, with ``rmse``, ``skill``, ``crps``, ``picp_95`` and the
        other scores of ``metrics.json``. For one site, ``attrs["metrics"]`` holds that whole file's content.
    """
    data = _plain(data or {})
    forecasts = _forecasts_in(_sheet_of(table), data)
    with to_log():
        if not is_many(site):
            if "site" in forecasts and forecasts["site"].nunique() > 1:
                raise InputError("The table has several sites. Give site= the dict of them.")
            return _by_horizon(forecasts, measured, as_site(site, table, measured), data, sun_check, weather)
        sites = sites_of(site)
        tables = by_site(measured, sites)
        if "site" not in forecasts or set(forecasts["site"]) - tables.keys():
            raise InputError("The table needs a column site, and each of its sites needs measurements.")
        groups = forecasts.groupby("site", sort=False)
        scores = {name: _by_horizon(rows, tables[name], sites[name], data, sun_check, None) for name, rows in groups}
    return pd.concat(scores, names=["site"])


def plot(
    table: pd.DataFrame,
    measured: Measured | None = None,
    site: Site | None = None,
    data: Settings | None = None,
    timezone: str | None = None,
) -> Figure:
    """Draw a forecast with its bands, as ``output=now.png`` does. Of many issue times, the middle horizon is drawn.

    Args:
        table: One site's forecasts. Select its rows to draw another horizon or fewer days.
        measured: Drawn beside them, if given.
        site: By default the one that the table or the measurements remember.
        data: The keys of ``data``, such as ``label``.
        timezone: Of the axis. By default it is that of the measurements' index or, if that is UTC, the whole hours
            from UTC that are nearest to the Sun's time.

    Returns:
        A Matplotlib figure, which a notebook shows and ``savefig`` writes.
    """
    needed = ["issue_time", "valid_time", "horizon_min", "forecast", "clear_sky", *QUANTILE_COLUMNS]
    if lacking := [name for name in needed if name not in table]:
        raise InputError(f"The table has no column {lacking[0]}. Give one from a model's forecast.")
    if not len(table) or ("site" in table and table["site"].nunique() > 1):
        raise InputError("A plot shows the forecasts of one site. Select its rows, as in table[table.site == NAME].")
    about: dict[str, Any] = {"target": "ghi", "unit": "", "simulated": False} | table.attrs
    layout = Layout(
        about["target"],
        about["unit"],
        np.unique(table["horizon_min"]).tolist(),
        simulated=about["simulated"],
        site=asdict(as_site(site, table, measured)),
    )
    series = {"time": np.zeros(0, "int64"), "observed": np.zeros(0), "clear_sky": np.zeros(0)}
    if measured is not None:
        place = as_site(site, table, measured)
        with given_reader(measured, None, _plain(data or {}), place) as reader:
            info, series = derive(reader.read(), reader.path, place, "ineichen", None)
        layout = replace(layout, target=info.target, unit=info.unit)
    zone = parse_zone(timezone) if timezone else getattr(getattr(measured, "index", None), "tz", None)
    figure = plot_forecast(table, series, layout, None if str(zone) == "UTC" and not timezone else zone)

    def as_png() -> bytes:
        file = io.BytesIO()
        figure.savefig(file, format="png")
        return file.getvalue()

    vars(figure)["_repr_png_"] = as_png  # a notebook then shows it without pyplot
    return figure
