"""``solarnets.read``, and the readers for what the other functions are given in memory."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from solarnets._api._config import _plain
from solarnets.batch import Layout
from solarnets.console import say, to_log
from solarnets.datamodules._memory import InMemory
from solarnets.datamodules.plant import PLANT_QUALITY
from solarnets.datamodules.prepare import _read_whole, derive, name_of
from solarnets.datamodules.readers._given import GivenData, frames_of
from solarnets.datamodules.readers._given_table import TABLE_NAME, GivenTable
from solarnets.datamodules.readers.description import Settings, describe_reader, reader_for
from solarnets.datamodules.readers.interface import WEATHER, Reader
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.quantity import UNSTATED_POWER
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.errors import InputError
from solarnets.solar.site import Site, utc_index

Measured: TypeAlias = pd.DataFrame | pd.Series

# The name of the index says what its stamps mark, as a file's header does. It outlasts slices, joins and files.
_INDEX_NAMES = {"instant": "time", "start": "period_start", "end": "period_end"}
_FIELD_KEYS = ("variable", "quantity", "patch", "grid_unit", "grid_label", "restart", "delay")


def as_site(site: object, *others: object) -> Site:
    """A ``Site`` from one or from its keys. Without any, it is the first that one of the other tables remembers."""
    if site is None:
        site = next(filter(None, (getattr(other, "attrs", {}).get("site") for other in others)), {})
    if isinstance(site, Site):
        return site
    known = {field.name for field in fields(Site)}
    if not isinstance(site, Mapping) or site.keys() - known:
        raise InputError(f"site={site} cannot be used. Give solarnets.Site(latitude=..., longitude=...).")
    return Site(**_plain(site))


def as_table(measured: object) -> pd.DataFrame:
    """Measurements as a DataFrame."""
    if isinstance(measured, pd.Series):
        if measured.name is None:
            raise InputError("The Series has no name. Call it ghi, dni or power, as in series.rename('ghi').")
        return measured.to_frame()
    if not isinstance(measured, pd.DataFrame):
        raise InputError(
            f"The measurements are a {type(measured).__name__}. Give a DataFrame or a Series, as solarnets.read does."
        )
    return measured


def by_site(measured: object, names: Mapping[str, object]) -> dict[str, pd.DataFrame]:
    """Several sites' measurements, from a dict of them or from one DataFrame with a column ``site``."""
    if isinstance(measured, Mapping):
        tables = {name: as_table(table) for name, table in measured.items()}
    elif "site" in (whole := as_table(measured)):
        groups = whole.groupby("site", sort=False, observed=True)
        tables = {name: rows.drop(columns="site").dropna(axis=1, how="all") for name, rows in groups}
    else:
        raise InputError("Several sites need a dict of their measurements, or a DataFrame with a column site.")
    if unknown := tables.keys() - names.keys():
        raise InputError(
            f"There are measurements of the site {unknown.pop()}, which is not known. Add it to the sites."
        )
    return tables


def _table_reader(measured: object, settings: Settings, name: str = "") -> GivenTable:
    table = as_table(measured)
    known = {field.name for field in fields(TableReader)} - {"path", "live"}
    if unknown := settings.keys() - known:
        raise InputError(f"A DataFrame has no setting data.{unknown.pop()}. Leave it out.")
    columns = {role: role for role in ("clear_sky", *WEATHER) if role in table.attrs.get("roles", [])}
    stated = {"unit": table.attrs.get("unit"), **settings, "columns": columns | settings.get("columns", {})}
    return GivenTable(f"{TABLE_NAME} of {name}" if name else TABLE_NAME, table=table, **stated)


def _field_reader(field: Any, settings: Settings, site: Site, folder: str) -> Reader:
    """The reader of an xarray. It passes through netCDF, so that its units, times and grid are read as a file's."""
    from solarnets.datamodules.readers.field import FieldReader  # xarray is slow to import

    if not hasattr(field, "to_netcdf"):
        raise InputError("frames['field'] must be an xarray, with its times, latitudes and longitudes.")
    path = Path(folder, "field.nc")
    field.to_netcdf(path, engine="netcdf4")
    return FieldReader(str(path), latitude=site.latitude, longitude=site.longitude, altitude=site.altitude, **settings)


@contextmanager
def given_reader(
    measured: object,
    frames: Mapping[str, Any] | None,
    data: Settings,
    site: Site,
    layout: Layout | None = None,
    name: str = "",
) -> Iterator[GivenData]:
    """The reader of data in memory, which can be used within the block.

    Args:
        measured: A DataFrame or a Series, or ``None``.
        frames: Arrays by their source, or ``None``.
        data: Settings of a table, or of a field.
        site: Where they were measured.
        layout: That of the model that is to read them, if it has one.
        name: Of the site, among several.
    """
    arrays = dict(frames or {})
    field = arrays.pop("field", None)
    of_field = {key: value for key, value in data.items() if key in _FIELD_KEYS and field is not None}
    of_table = {key: value for key, value in data.items() if key not in of_field}
    table = None if measured is None else _table_reader(measured, of_table, name)
    camera = layout.cameras.get("images") if layout else None
    size = (camera["shape"][2], camera["shape"][1]) if camera else None
    reader = GivenData(table, {source: frames_of(source, given) for source, given in arrays.items()}, size)
    if field is None:
        yield reader
        return
    site = site.filled_from(Site(**layout.site)) if layout else site
    with tempfile.TemporaryDirectory(prefix="solarnets-") as folder:
        yield replace(reader, files=_field_reader(field, of_field if table else data, site, folder))


def read(
    source: str | PathLike[str] | Measured, site: Site | None = None, sun_check: bool = True, **data: Any
) -> pd.DataFrame:
    """Read measurements from any table that the commands read, and check them against the Sun.

    Args:
        source: A file, a folder or a glob. Or a DataFrame in a logger's own layout, with its times as a column.
        site: Where they were measured, unless the file says.
        sun_check: Whether data that disagrees with the Sun is refused.
        data: The keys of ``data=table``, such as ``timezone``, ``label``, ``unit`` and ``columns``.

    Returns:
        The column ``ghi``, ``dni`` or ``power``, with any clear sky and weather that ``columns`` names. The index is in
        UTC. It is called ``time`` for instants, and ``period_start`` or ``period_end`` for means. ``attrs`` holds the
        ``unit``, the ``site`` and the ``notes``.

    Raises:
        InputError: With the cause and the mend, if they cannot be read or cannot be right.
    """
    data = _plain(data)
    if isinstance(source, str | PathLike):
        reader = reader_for(describe_reader(TableReader()), {**data, "path": _plain(source)})
    else:
        reader = GivenData(_table_reader(source, data))
    recording = _read_whole(reader)
    quality = PLANT_QUALITY if recording.target == "power" else "possible"
    info, series = derive(recording, name_of(reader), as_site(site), "ineichen", quality)
    if sun_check and (doubt := sun_doubt(InMemory(info, series, {}))):
        raise InputError(doubt)
    with to_log():
        for note in info.notes:
            say(note)

    table = recording.table.rename(columns={"observed": recording.target})
    table.index = utc_index(table.index.to_numpy()).rename(_INDEX_NAMES[recording.label])
    unit = None if recording.unit == UNSTATED_POWER else recording.unit
    table.attrs = {"unit": unit, "site": asdict(Site(**info.site)), "notes": info.notes, "roles": list(table)}
    return table
