"""Weather from tables and grids on disk, and from DataFrames."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from solarnets.datamodules.horizons import _duration
from solarnets.datamodules.readers._given_table import GivenTable
from solarnets.datamodules.readers._unmetered import Unmetered
from solarnets.datamodules.readers.interface import DAY, MINUTE, Plain
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.sites import ListedSite
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.weather._rows import Asked, WeatherRows, WeatherSource
from solarnets.datamodules.weather._tables import WeatherSettings, _in_own_words, in_order, sheet_rows
from solarnets.errors import InputError, _or_fault
from solarnets.solar.site import Site

_GRID_SUFFIXES = (".nc", ".nc4", ".cdf", ".grib", ".grib2", ".grb", ".grb2", ".gb2")
_GRID_MARKS = (b"CDF", b"\x89HDF", b"GRIB")
_NAME = "the weather's DataFrame"
_NO_ROWS = WeatherRows("the weather")
_KEPT_DAYS = 4  # before the newest row that a live site is given, for which its older rows stay

_BySite = dict[str | None, WeatherRows]


def _table_of(asked: Asked) -> object:
    """The reader of a site's table of measurements, which holds the settings that the weather inherits."""
    reader = getattr(asked.reader, "data", asked.reader)  # of combined readers, the one that brings the table
    return getattr(reader, "table", None) or reader


def _inheriting(settings: WeatherSettings, asked: Asked) -> WeatherSettings:
    table = _table_of(asked)
    inherited: Plain = {key: getattr(settings, key) or getattr(table, key, None) for key in ("timezone", "date_order")}
    return replace(settings, **inherited)


def _own(by_site: _BySite, asked: Asked, source: str) -> WeatherRows:
    """A site that is alone has no name, and takes a table's only site."""
    name = None if None in by_site else next(iter(by_site)) if len(by_site) == 1 and not asked.name else asked.name
    if name not in by_site:
        problem = f"has no rows of the site {name}. Add them" if name else "has several sites. Give one site's rows"
        raise InputError(f"{source} {problem}.")
    return by_site[name]


def _joined(sheets: list[Sheet], settings: WeatherSettings, source: str, beside: str | None) -> _BySite:
    parts = [sheet_rows(sheet, settings, beside) for sheet in sheets]
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: in_order([part[name] for part in parts if name in part], source) for name in names}


def _is_grid(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4).startswith(_GRID_MARKS)


def _grid_rows(settings: WeatherSettings, asked: Asked) -> WeatherRows:
    from solarnets.datamodules.readers._weather_runs import _GridChoice, _series_at  # xarray is slow to import

    choice = _GridChoice(settings.variable, settings.unit, settings.label, settings.restart, "weather.", "weather.path")
    series, read_as = _series_at(str(settings.path), asked.site, "ghi", choice)
    recipe = series.recipe
    delay = round(_duration("weather.delay", settings.delay, may_be_zero=True) * MINUTE)
    table = pd.DataFrame({"known": recipe.run + delay, "start": recipe.start, "end": recipe.end})
    table["ghi"] = series.read(table.index.to_numpy()).ravel()
    notes = [*read_as, f"Each run is known {delay / MINUTE:g} minutes after its reference time (weather.delay)."]
    return in_order([WeatherRows(str(settings.path), table, notes=notes)], str(settings.path))


class WeatherFiles(WeatherSource):
    """Reads ``weather.path``, or each site's own file. A file is read again only when it has changed.

    Args:
        settings: The user's.
        listed: The rows of a table of sites, some of which may name their own files.
    """

    def __init__(self, settings: WeatherSettings, listed: Sequence[ListedSite] = ()) -> None:
        self.settings = settings
        self._listed = {row.name: row for row in listed if row.weather}
        self._read: dict[Hashable, tuple[object, _BySite]] = {}

    def described(self) -> Plain:
        path = self.settings.path and str(Path(self.settings.path).expanduser().absolute())
        return asdict(self.settings) | {"path": path}

    def _unless_changed(self, key: Hashable, files: list[Path], read: Callable[[], _BySite]) -> _BySite:
        marks = [(file, (status := file.stat()).st_size, status.st_mtime_ns) for file in files]
        if key not in self._read or self._read[key][0] != marks:
            self._read[key] = (marks, read())
        return self._read[key][1]

    def _of_site(self, asked: Asked) -> WeatherRows:
        table = _table_of(asked)
        settings = _inheriting(self.settings, asked)
        if row := self._listed.get(asked.name):
            settings = replace(settings, path=row.weather, label=row.weather_label or settings.label)
        elif self._listed and not (settings.path or settings.columns):
            return _NO_ROWS
        path = settings.path
        if isinstance(table, GivenTable) and path is None:
            return _of_frame(table.table, settings, asked, asked.label or "instant")
        own_path = None if isinstance(table, GivenTable | Unmetered) else getattr(table, "path", None)
        settings = replace(settings, path=path or own_path)
        if settings.path is None:
            raise InputError("No weather is named. Add weather.path=FILE, a folder or a glob.")
        source = str(settings.path)
        folder = Path(source).expanduser()
        has_grids = folder.is_dir() and any(file.suffix.lower() in _GRID_SUFFIXES for file in folder.iterdir())
        files = (
            find_tables(source, "weather.path", _GRID_SUFFIXES) if has_grids else find_tables(source, "weather.path")
        )
        if _is_grid(files[0]):
            place = (source, asked.site.latitude, asked.site.longitude)
            return self._unless_changed(place, files, lambda: {None: _grid_rows(settings, asked)})[None]

        own_files = {file.resolve() for file in find_tables(own_path)} if isinstance(own_path, str) else set()
        beside = (asked.label or "instant") if files[0].resolve() in own_files else None

        def read() -> _BySite:
            try:
                sheets = [read_sheet(file, settings.names()) for file in files]
            except InputError as error:
                raise _in_own_words(error) from error
            return _joined(sheets, settings, source, beside)

        return _own(
            self._unless_changed((source, settings.timezone, settings.label, beside), files, read), asked, source
        )

    def rows(self, asked: Sequence[Asked]) -> list[WeatherRows | InputError]:
        return [_or_fault(self._of_site, each) for each in asked]


def _frame_by_site(frame: object, settings: WeatherSettings, beside: str | None = None) -> _BySite:
    table = frame.to_frame(frame.name or "") if isinstance(frame, pd.Series) else frame
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The weather is a {type(frame).__name__}. Give a DataFrame, a file, or the keys of weather.")
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    try:
        sheet = GivenTable(_NAME, table=table, columns=settings.names())._sheet(Path(_NAME), None)
    except InputError as error:
        raise _in_own_words(error) from error
    return _joined([sheet], settings, _NAME, beside)


def _of_frame(frame: object, settings: WeatherSettings, asked: Asked, beside: str | None = None) -> WeatherRows:
    return _own(_frame_by_site(frame, settings, beside), asked, _NAME)


class GivenWeather(WeatherSource):
    """DataFrames. One may serve every site, or name each row's in a column ``site``.

    Args:
        settings: How they are read.
    """

    def __init__(self, settings: WeatherSettings) -> None:
        self.settings = settings
        self.held: _BySite = {}

    def described(self) -> Plain:
        return asdict(self.settings) | {"in_memory": True}

    def add(self, given: object, keeps_all: bool = True) -> None:
        """Take a DataFrame, or a dict of them by site. Its rows go before earlier ones for the same run and time."""
        if isinstance(given, Mapping):
            new: _BySite = {name: _of_frame(own, self.settings, Asked("", Site())) for name, own in given.items()}
        else:
            new = _frame_by_site(given, self.settings)
        for name, rows in new.items():
            if old := self.held.get(name):
                is_kept = keeps_all | (old.table["end"] > rows.table["start"].min() - _KEPT_DAYS * DAY)
                rows = in_order([replace(old, table=old.table[is_kept], variables=old.variables[is_kept]), rows], _NAME)
            self.held[name] = rows

    def rows(self, asked: Sequence[Asked]) -> list[WeatherRows | InputError]:
        """A site that has none so far gets no rows."""
        alone = next(iter(self.held.values())) if len(self.held) == 1 else None
        return [
            self.held.get(each.name) or self.held.get(None) or (not each.name and alone) or _NO_ROWS for each in asked
        ]
