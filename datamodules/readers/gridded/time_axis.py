"""When each field is valid, which run it belongs to, and the bounds of its period."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from solarnets.datamodules.readers.gridded import grib, vendors
from solarnets.datamodules.readers.gridded.coordinates import axis_of
from solarnets.datamodules.readers.gridded.netcdf import cf_times
from solarnets.datamodules.readers.gridded.variables import some_names, with_role
from solarnets.datamodules.readers.interface import SECOND
from solarnets.errors import InputError


class TimeAxis(NamedTuple):
    """The times of a file's fields, as flat int64 UTC nanoseconds.

    Attributes:
        valid: The stamps.
        reference: When each field's run began, if the file says.
        bounds: The start and end of each field's period, ``(field, 2)``, if the file says.
        dimensions: The file's axes that were flattened: none, one, or run and step.
        account: Where the times come from, for the user.
    """

    valid: np.ndarray
    reference: np.ndarray | None
    bounds: np.ndarray | None
    dimensions: tuple[str, ...]
    account: str


def _times(variable: xr.DataArray, path: Path) -> xr.Variable:
    return xr.Variable(variable.dims, cf_times(variable, path).reshape(variable.shape))


def _durations(step: xr.DataArray, path: Path) -> xr.Variable:
    units = str(step.attrs.get("units", ""))
    try:
        unit = pd.Timedelta(f"1 {units}").value if units else None
    except ValueError:
        unit = None
    if unit is None:
        raise InputError(f"{path}: the steps '{step.name}' have the units '{units}'. Give them units like 'hours'.")
    seconds = np.round(step.values.astype(float) * (unit / SECOND)).astype("int64")
    return xr.Variable(step.dims, seconds * SECOND)


def _belonging(data: xr.Dataset, variable: xr.DataArray, role: str) -> str | None:
    """The first coordinate with this role that runs along no other axes than the variable's."""
    return next((name for name in with_role(data, role) if set(data[name].dims) <= set(variable.dims)), None)


def _clocks(data: xr.Dataset, variable: xr.DataArray) -> list[str]:
    """The variables that may hold the valid time, the most likely first."""
    ranks = {}
    for name, candidate in data.variables.items():
        matches = [bool(re.fullmatch(pattern, str(name).lower())) for pattern in vendors.VALID_TIMES]
        matches.append(candidate.attrs.get("standard_name") == "time")
        matches.append(name in variable.dims and " since " in str(candidate.attrs.get("units")))
        if any(matches) and candidate.ndim <= 2:  # WRF's T is a temperature
            foreign = not set(candidate.dims) <= set(variable.dims)
            ranks[str(name)] = (foreign, matches.index(True))
    return sorted(ranks, key=ranks.__getitem__)


def _time_is_the_runs(data: xr.Dataset, variable: xr.DataArray, step: str) -> bool:
    """Whether a plain ``time`` is the run's: it is if the steps have their own axis, or cfgrib's name."""
    if "time" not in data.variables or data["time"].attrs.get("standard_name") == "time":
        return False
    return step in variable.dims or (step == "step" and not data[step].ndim) or "valid_time" in data.variables


def _reference_in_attributes(data: xr.Dataset, clock: xr.DataArray) -> xr.DataArray | None:
    """WRF and wgrib2 note the run's start in an attribute."""
    if vendors.WRF_START in data.attrs:
        return xr.DataArray(data.attrs[vendors.WRF_START], name=vendors.WRF_START)
    if "reference_time" in clock.attrs and clock.attrs.get("reference_time_type") in vendors.WGRIB2_ONE_RUN:
        return xr.DataArray(clock.attrs["reference_time"], name="reference_time")
    return None


def _bounds(data: xr.Dataset, clock: xr.DataArray, valid: np.ndarray, path: Path) -> np.ndarray | None:
    """By the CF conventions, bounds have the units of their coordinate."""
    name = clock.attrs.get("bounds")
    if name not in data.variables or data[name].size != 2 * len(valid):
        return None
    bounds = data[name].transpose(*clock.dims, ..., missing_dims="ignore")
    in_own_units = bounds.assign_attrs({**clock.attrs, **bounds.attrs})
    return np.sort(cf_times(in_own_units, path).reshape(-1, 2), axis=1)


def read_time_axis(data: xr.Dataset, variable: xr.DataArray, path: Path) -> TimeAxis:
    """That of a variable. A run's time is never taken for the valid time while a step says otherwise."""
    step = _belonging(data, variable, "step")
    run = _belonging(data, variable, "reference")
    if run is None and step and _time_is_the_runs(data, variable, step):
        run = "time"
    clocks = [name for name in _clocks(data, variable) if name != run]
    if not clocks and run is None:
        raise InputError(f"{path} has no time among {some_names(data.variables)}. Rename its variable.")
    clock = data[clocks[0] if clocks else run]
    valid = _times(clock, path)
    account = f"The valid time is '{clock.name}'"
    if not clocks and step:
        valid = valid + _durations(data[step], path)
        account += f" plus '{step}'"

    reference = None
    stated = data[run] if run and (clocks or step) else _reference_in_attributes(data, clock)
    if stated is not None:
        reference = _times(stated, path)
        account += f", and a run's start is '{stated.name}'"
    elif step:
        reference = valid - _durations(data[step], path)
        account += f", and a run starts '{step}' before it"

    def flat(values: xr.Variable) -> np.ndarray:
        return values.set_dims(dict(valid.sizes)).values.ravel()

    if reference is not None:
        valid = valid.set_dims({**reference.sizes, **valid.sizes})
    stamps = flat(valid)
    bounds = _bounds(data, clock, stamps, path) if clocks else None
    if grib.PERIOD in data.coords:
        bounds = np.stack([stamps - SECOND * flat(data[grib.PERIOD].variable), stamps], axis=1)
    dimensions = tuple(map(str, valid.dims))
    if dimensions and not set(dimensions) <= set(variable.dims):
        # A lone time need not be an axis of the variable.
        lone = valid.size == 1 and 1 not in variable.shape
        dimensions = () if lone else (axis_of(variable, clock, [], path),)
    return TimeAxis(stamps, None if reference is None else flat(reference), bounds, dimensions, account + ".")
