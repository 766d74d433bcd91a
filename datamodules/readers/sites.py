"""``data=sites``: a table that lists many sites, each with its file, place and array."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.cells import read_cells
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.errors import InputError
from solarnets.solar.site import Site

_SITE_NUMBERS = ("latitude", "longitude", "altitude", "tilt", "azimuth", "capacity", "ac_limit")
_TRACKER_NUMBERS = ("max_angle", "ground_cover")
_READER_TEXTS = ("label", "timezone", "target", "unit", "date_order")
_OTHER_HEADERS = {"id": ("site", "name"), "file": ("path",), "latitude": ("lat",), "longitude": ("lon",)}
_OTHER_HEADERS |= {"capacity": ("capacity_kw",), "ac_limit": ("ac_limit_kw",)}
_COLUMNS = (
    "id",
    "file",
    "use",
    "weather",
    "weather_label",
    "tracker",
    *_SITE_NUMBERS,
    *_TRACKER_NUMBERS,
    *_READER_TEXTS,
)
_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".xlsx", ".json", ".jsonl")  # tried after the id, without a column file
_YES = ("true", "yes", "1")

_Row = dict[str, str]


class ListedSite(NamedTuple):
    """One row of the table.

    Attributes:
        name: Its ``id``.
        reader: Of its measurements.
        site: Its place and array.
        fault: Why the row cannot be used, with its mend; or empty.
        weather: The file of its weather model's forecasts, if it names one.
        weather_label: What that file's stamps mark, if it says.
    """

    name: str
    reader: TableReader
    site: Site
    fault: str = ""
    weather: str = ""
    weather_label: str = ""


def _number(row: _Row, column: str) -> float | None:
    if column not in row:
        return None
    try:
        return float(row[column].replace(",", "."))
    except ValueError as error:
        raise InputError(f"its {column} '{row[column]}' is no number. Mend that cell.") from error


def _site(row: _Row) -> Site:
    numbers = {column: _number(row, column) for column in (*_SITE_NUMBERS, *_TRACKER_NUMBERS)}
    if numbers["latitude"] is None or numbers["longitude"] is None:
        raise InputError("it has no latitude or no longitude. Fill those cells.")
    is_tracker = row.get("tracker", "").lower() in _YES
    return Site(**numbers, planes=None, tracker=is_tracker or None)


def _file(row: _Row, folder: Path) -> Path:
    """A relative name is relative to the table. Without one, the file is named as the id."""
    if "file" in row:
        return folder / Path(row["file"]).expanduser()
    candidates = [folder / f"{row['id']}{suffix}" for suffix in _SUFFIXES]
    return next(filter(Path.exists, candidates), candidates[0])


@dataclass(frozen=True)
class SiteTable:
    """Lists sites. A bad row is kept with its fault, so that it need not stop the others.

    Attributes:
        path: The table. It has the columns ``id``, ``latitude`` and ``longitude``, and may have ``file``, the other
            keys of ``site``, ``label``, ``timezone``, ``target``, ``unit``, ``date_order``, ``weather`` and
            ``weather_label``.
        use: Only the rows whose column ``use`` holds this are taken.
        timezone: For the rows that state none.
        label: What a stamp marks, for the rows that do not state it.
    """

    path: str | None = None
    use: str | None = None
    timezone: str | None = None
    label: str | None = None

    def sites(self) -> list[ListedSite]:
        """The listed sites, in the table's order."""
        if self.path is None or not Path(self.path).expanduser().is_file():
            raise InputError(f"data.path={self.path} is no file. Name the table that lists the sites.")
        path = Path(self.path).expanduser()
        rows = [row for row in self._rows(path) if self.use in (None, row.get("use"))]
        if not rows:
            chosen = f" whose column use is '{self.use}'" if self.use else ""
            raise InputError(f"{path} lists no site{chosen}. Check the table and data.use.")
        names = [row.get("id", "") for row in rows]
        if "" in names or len(set(names)) < len(names):
            raise InputError(f"{path} has a row without an id, or two with the same. Give each site its own.")
        return [self._listed(row, path) for row in rows]

    def _rows(self, path: Path) -> list[_Row]:
        """The cells that are filled, by the column's own name."""
        header, *lines = read_cells(path).to_numpy().tolist()
        known: dict[str, str] = {}
        for column in _COLUMNS:
            known |= {plain_name(spelling): column for spelling in (column, *_OTHER_HEADERS.get(column, ()))}
        columns = [known.get(plain_name(name)) for name in header]
        if lacking := [column for column in ("id", "latitude", "longitude") if column not in columns]:
            raise InputError(f"{path} has no column {lacking[0]}. A table of sites needs id, latitude and longitude.")
        return [{column: cell for column, cell in zip(columns, line, strict=True) if column and cell} for line in lines]

    def _listed(self, row: _Row, path: Path) -> ListedSite:
        reader = TableReader(str(_file(row, path.parent)), timezone=self.timezone, label=self.label)
        stated: dict = {key: row[key] for key in _READER_TEXTS if key in row}
        reader = replace(reader, **stated)
        weather = str(path.parent / Path(row["weather"]).expanduser()) if "weather" in row else ""
        try:
            return ListedSite(row["id"], reader, _site(row), "", weather, row.get("weather_label", ""))
        except InputError as error:
            return ListedSite(row["id"], reader, Site(), f"{path}, site {row['id']}: {error}")
