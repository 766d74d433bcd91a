"""Opening netCDF and HDF5 files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from solarnets.errors import InputError

SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")


def is_netcdf(path: Path) -> bool:
    """By its first bytes, since model output often has no suffix."""
    with path.open("rb") as file:
        return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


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
        raise InputError(f"{path} cannot be read as netCDF or HDF5 ({error}). Restore it, or move it away.") from error


def cf_times(variable: xr.DataArray, path: Path) -> np.ndarray:
    """A time variable as int64 UTC nanoseconds, to the second: CF units, unix seconds, or WRF's text."""
    values, units = np.atleast_1d(variable.values), str(variable.attrs.get("units", ""))
    try:
        if values.dtype.kind in "SUO":
            time = np.char.replace(values.astype(str), "_", "T").astype("datetime64[ns]")
        elif " since " not in units and (values > 3e8).all() and (values < 4.2e9).all():
            time = (values * 1e3).astype("datetime64[ms]")
        else:
            # The CHM 15k writes its zone without a sign.
            attributes = {**variable.attrs, "units": units.replace(".000 00:00", "")}
            time = xr.decode_cf(xr.Dataset({"t": ("n", values, attributes)}))["t"].values
        if time.dtype.kind != "M" or np.isnat(time).any():
            raise ValueError(f"its units are '{units}'")
    except (ValueError, OverflowError) as error:
        mend = "Give it units like 'seconds since 1970-01-01' and the standard calendar."
        raise InputError(f"{path}: '{variable.name}' cannot be read as times ({error}). {mend}") from error
    return (time.astype("datetime64[ms]").astype("int64") + 500) // 1000 * 10**9
