"""The files of NSRDB, PVGIS, CAMS and SolarAnywhere, through pvlib's readers."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pvlib

from solarnets.datamodules.readers.tabular.preamble import Preamble
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.text import HEAD_BYTES, read_text
from solarnets.datamodules.readers.tabular.vendors import Column, Vendor
from solarnets.datamodules.readers.tabular.workbooks import frame_cells


class _Download(NamedTuple):
    """A table indexed by time, the metadata that pvlib found, and the vendor's columns as pvlib gives them."""

    table: pd.DataFrame
    metadata: dict[str, object]
    vendor: Vendor


def _nsrdb(path: Path) -> _Download:
    table, metadata = pvlib.iotools.read_nsrdb_psm4(io.StringIO(read_text(path)), map_variables=False)
    return _Download(table, metadata, Vendor("NSRDB", "", label="instant"))


def _pvgis(path: Path) -> _Download:
    text = read_text(path)
    form = "json" if text.lstrip().startswith("{") else "csv"
    table, metadata = pvlib.iotools.read_pvgis_hourly(io.StringIO(text), form, map_variables=False)
    if form == "csv" and len(table) != len(re.findall(r"(?m)^\d{8}:", text)):
        raise ValueError("pvlib stops at an empty line")
    inputs = metadata["inputs"]
    slope = inputs.get("Slope") or inputs.get("mounting_system", {}).get("fixed", {}).get("slope", {}).get("value")
    columns = [Column("P", "power", "W")]
    if re.match(r"0(\.0+)?( |$)", str(slope)):  # the plane is horizontal
        columns.append(Column(r"G\(i\)", "ghi", "W/m2"))
        if "Gb(i)" in table:
            table["G(i)"] = table["Gb(i)"] + table["Gd(i)"] + table["Gr(i)"]
    return _Download(table, inputs.get("location", inputs), Vendor("PVGIS", "", tuple(columns), label="instant"))


def _cams(path: Path) -> _Download:
    text = io.StringIO(read_text(path))
    table, metadata = pvlib.iotools.read_cams(text, integrated=True, label="left", map_variables=False)
    sums = Column(".*(GHI|BNI)", "", "Wh/m2", counter=False)
    return _Download(table.drop(columns="Observation period"), metadata, Vendor("CAMS", "", (sums,), label="start"))


def _solaranywhere(path: Path) -> _Download:
    table, metadata = pvlib.iotools.read_solaranywhere(path.absolute(), map_variables=False)
    table = table.drop(columns=table.filter(like="ObservationTime").columns)
    return _Download(table, metadata, Vendor("SolarAnywhere", "", label="end"))


# Each reader, by a pattern of how its files start.
_SERVICES: dict[bytes, Callable[[Path], _Download]] = {
    rb"Source,Location ID,": _nsrdb,
    rb'Latitude \(decimal degrees\):.*Radiation database:|\{\s*"inputs":.*"radiation_db"': _pvgis,
    rb"#.*\n# Observation period;": _cams,
    rb"[^\n]*\nObservationTime\(LST\),": _solaranywhere,
}


def _download(path: Path) -> _Download | None:
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        read = next((read for start, read in _SERVICES.items() if re.match(start, head, re.DOTALL)), None)
        return read(path) if read else None
    except (ValueError, LookupError, TypeError, AttributeError, OSError):
        return None  # pvlib takes only untouched files. The other stages read one that was edited, or name its fault.


def service_sheet(path: Path, names: dict[str, str | None]) -> Sheet | None:
    """The sheet of a file as one of the services wrote it; ``None`` for any other file."""
    download = None if names.get("time") else _download(path)
    if download is None or download.table.empty or download.table.index.hasnans:
        return None
    if not isinstance(download.table.index.dtype, pd.DatetimeTZDtype):
        return None
    cells = frame_cells(download.table.rename_axis("time (UTC)"))
    header = cells.iloc[0].str.strip().tolist()
    rows = cells.iloc[1:]
    rows.attrs = {"delimiter": ",", "cut": 0}
    preamble = Preamble([(key, str(value)) for key, value in download.metadata.items()], download.vendor)
    return Sheet(path, header, [""] * len(header), rows, names, preamble)
