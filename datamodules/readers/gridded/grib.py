"""Opening GRIB files through cfgrib, which the extra ``grib`` installs."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import xarray as xr

from solarnets.errors import InputError

SUFFIXES = (".grib", ".grib2", ".grb", ".grb2")
PERIOD = "period_seconds"  # the coordinate that says how long each step's mean or sum has run
_SECONDS_PER_HOUR = 3600


class _Message(NamedTuple):
    """The header of one field. ``lead`` and ``period`` are in seconds."""

    name: str
    level_type: str
    step_type: str
    lead: int
    period: int


def is_grib(path: Path) -> bool:
    """By its first bytes, since names such as ``gfs.t00z.pgrb2.0p25.f003`` have no suffix."""
    with path.open("rb") as file:
        return file.read(4) == b"GRIB"


def _eccodes(path: Path) -> ModuleType:
    # Some builds of ecCodes export their own PROJ. If pyproj is loaded after them, the process crashes as it ends.
    import_module("pyproj")
    try:
        import_module("cfgrib")
        return import_module("eccodes")
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{path} is GRIB, which needs cfgrib. Run: pip install 'solarnets[grib]'") from error


def _header(eccodes: ModuleType, handle: int) -> _Message:
    def number(key: str) -> int:
        return eccodes.codes_get(handle, key, int)

    def moment(prefix: str) -> datetime:
        return datetime.strptime(f"{number(prefix + 'Date')}{number(prefix + 'Time'):04}", "%Y%m%d%H%M")

    lead = round((moment("validity") - moment("data")).total_seconds())
    share_before = number("startStep") / max(number("endStep"), 1)  # a ratio, so that the steps' unit does not matter
    return _Message(
        name=eccodes.codes_get(handle, "cfVarName"),
        level_type=eccodes.codes_get(handle, "typeOfLevel"),
        step_type=eccodes.codes_get(handle, "stepType"),
        lead=lead,
        period=round(lead * (1 - share_before)),
    )


def _headers(path: Path) -> list[_Message]:
    eccodes = _eccodes(path)
    headers = []
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                headers.append(_header(eccodes, handle))
            finally:
                eccodes.codes_release(handle)
    return headers


@lru_cache(maxsize=8)
def _dataset(path: Path, name: str | None, changed: int) -> xr.Dataset:
    """cfgrib goes through the whole file to open it, so the result is kept until the file has ``changed``."""
    headers = _headers(path)
    own = [header for header in headers if header.name == name]
    if not own:
        return xr.Dataset({header.name: np.nan for header in headers})
    # cfgrib opens one kind of field at a time. The surface goes first, and means before instants.
    best = max(own, key=lambda header: (header.level_type == "surface", header.step_type != "instant"))
    data = xr.open_dataset(
        path,
        engine="cfgrib",
        filter_by_keys={"cfVarName": name, "typeOfLevel": best.level_type, "stepType": best.step_type},
        indexpath="",  # no index is written beside the user's file
        errors="raise",
        decode_times=False,
        decode_timedelta=False,
        cache=False,
    )
    periods = {header.lead: header.period for header in own if header.step_type == best.step_type}
    if not all(period for lead, period in periods.items() if lead):  # instants, or GRIB 1 sums that do not say
        return data
    seconds = [periods[round(hours * _SECONDS_PER_HOUR)] for hours in np.ravel(data["step"])]
    return data.assign_coords({PERIOD: (data["step"].dims, np.reshape(seconds, data["step"].shape))})


@contextmanager
def open_grib(path: Path, name: str | None) -> Iterator[xr.Dataset]:
    """One variable of the file. If it has none of that name, the result only lists the names that it has."""
    eccodes = _eccodes(path)
    try:
        yield _dataset(path.absolute(), name, path.stat().st_mtime_ns)
    except InputError:
        raise
    except (eccodes.CodesInternalError, OSError, EOFError, ValueError, KeyError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} cannot be read as GRIB ({cause}). Restore it, or move it away.") from error
