"""Opening netCDF and HDF5 files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from solarnets.datamodules.readers.interface import SECOND
from solarnets.errors import InputError

SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")
_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_EARLIEST_UNIX = 3e8  # numbers without a unit are unix seconds if they fall between 1979 and 2103
_LATEST_UNIX = 4.2e9


def is_netcdf(path: Path) -> bool:
    """By its first bytes, since model output often has no suffix."""
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


@contextmanager
def open_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """The file, with fill values as NaN and packed integers unpacked. Times stay as they are written."""
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            # An absolute path cannot be taken for a URL.
            data = xr.open_dataset(
                path.absolute(), engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
            )
        with data:
            yield data
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} cannot be read as netCDF or HDF5 ({cause}). Restore it, or move it away.") from error


def _datetimes(values: np.ndarray, attributes: dict[str, object]) -> np.ndarray:
    units = str(attributes.get("units", ""))
    if values.dtype.kind in "SUO":
        return np.char.replace(values.astype(str), "_", "T").astype("datetime64[ns]")
    if " since " not in units and ((values > _EARLIEST_UNIX) & (values < _LATEST_UNIX)).all():
        return (values * 1e3).astype("datetime64[ms]")
    units = units.replace(".000 00:00", "")  # the CHM 15k writes its zone without a sign
    alone = xr.Dataset({"t": ("n", values, {**attributes, "units": units})})
    return xr.decode_cf(alone, decode_timedelta=False)["t"].values


def cf_times(variable: xr.DataArray, path: Path) -> np.ndarray:
    """A time variable as flat int64 UTC nanoseconds, to the second: CF units, unix seconds, or WRF's text."""
    refusal = InputError(
        f"{path}: '{variable.name}' cannot be read as times (its units are '{variable.attrs.get('units', '')}'). "
        "Give it units like 'seconds since 1970-01-01' and the standard calendar."
    )
    try:
        time = _datetimes(np.ravel(variable.values), variable.attrs)
    except (ValueError, OverflowError) as error:
        raise refusal from error
    if time.dtype.kind != "M" or np.isnat(time).any():
        raise refusal
    milliseconds = time.astype("datetime64[ms]").astype("int64")
    return (milliseconds + 500) // 1000 * SECOND
