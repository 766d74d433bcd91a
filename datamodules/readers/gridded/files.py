"""Finding the files of a grid, and opening one whatever its format."""

import re
from contextlib import AbstractContextManager
from pathlib import Path

import xarray as xr

from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.datamodules.readers.gridded import grib, netcdf
from solarnets.datamodules.readers.gridded.vendors import WRF_OUTPUT
from solarnets.datamodules.readers.locate import HIDDEN, find_tables
from solarnets.errors import InputError

_UNFINISHED = (".part", ".tmp", ".crdownload")  # downloads that are under way


def _is_grid(file: Path) -> bool:
    name = file.name.lower()
    if name.startswith(HIDDEN) or name.endswith(_UNFINISHED) or not file.is_file():
        return False
    return name.endswith(netcdf.SUFFIXES + grib.SUFFIXES) or netcdf.is_netcdf(file) or grib.is_grib(file)


def _in_folder(folder: Path, watch: FolderWatch | None) -> list[Path]:
    """Its own grids or, if it has none, those of the folders within. WRF's input and restart files are left out."""
    within = watch.files(folder) if watch else folder.rglob("*")
    own = [file for file in within if file.parent == folder] if watch else folder.iterdir()
    files = sorted(filter(_is_grid, own)) or sorted(filter(_is_grid, within))
    return [file for file in files if re.fullmatch(WRF_OUTPUT, file.name)] or files


def grid_files(path: str | None, key: str, watch: FolderWatch | None = None) -> list[Path]:
    """The files that a name, a folder or a glob stands for. A ``watch`` is asked in place of a folder."""
    given = Path(str(path)).expanduser()
    matches = [given] if path is not None and given.is_dir() else find_tables(path, key)
    files = []
    for match in matches:
        if match.is_dir():
            files += _in_folder(match, watch)
        elif match == given or _is_grid(match):
            files.append(match)
    if not files:
        raise InputError(f"{given} holds no netCDF, HDF5 or GRIB file. Point {key} at the files, unpacked.")
    return files


def wrf_domains(files: list[Path]) -> dict[str, list[Path]]:
    """The files by WRF's domain, the innermost first. Other files have the domain ``""``."""
    domains: dict[str, list[Path]] = {}
    for file in files:
        named = re.fullmatch(WRF_OUTPUT, file.name)
        domains.setdefault(named[1] if named else "", []).append(file)
    return dict(sorted(domains.items(), reverse=True))


def open_dataset(path: Path, name: str | None = None) -> AbstractContextManager[xr.Dataset]:
    """The file, with its times as written. Of a GRIB file, only the variable ``name`` has values."""
    if path.suffix.lower() in grib.SUFFIXES or grib.is_grib(path):
        return grib.open_grib(path, name)
    return netcdf.open_netcdf(path)
