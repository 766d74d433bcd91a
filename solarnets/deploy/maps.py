"""Forecast fields as CF netCDF."""

from pathlib import Path
from typing import Protocol

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.files import atomic_path
from solarnets.solar.clear_sky import clear_sky_field
from solarnets.solar.index import ground_index
from solarnets.solar.site import Site

_NS_PER_SECOND = 1e9
_NS_PER_MINUTE = 60e9
_GRID_AXES = ("y", "x")
_MAP_AXES = ("time", *_GRID_AXES)
_GHI_NAME = "surface_downwelling_shortwave_flux_in_air"  # in CF's table of standard names


class _MapsFields(Protocol):
    """A ``FieldPredictor``, or its export. One that draws sample paths has ``quantiles_of`` too."""

    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the field, each ``(batch, horizon, rows, columns)``."""


def _clear_sky_ghi(valid: np.ndarray, layout: Layout, grids: dict[str, np.ndarray]) -> np.ndarray:
    """In W/m2, ``(horizon, rows, columns)``. Where the rows are means, it is taken at the middle of each."""
    middle = valid - int(layout.interval * _NS_PER_SECOND / 2)
    model = "ineichen" if layout.clear_sky == "column" else layout.clear_sky  # a file's column is for the site alone
    return clear_sky_field(middle, grids["latitude"], grids["longitude"], Site(**layout.site), model)


def _map_variables(index: np.ndarray, spread: np.ndarray, clear_sky: np.ndarray) -> dict[str, xr.Variable]:
    """The clear-sky index and GHI with their standard deviations, from arrays ``(horizon, rows, columns)``."""
    ghi = index.clip(min=0) * clear_sky
    ghi_spread = spread * clear_sky
    return {
        "clear_sky_index": _variable(_MAP_AXES, index, units="1", long_name="mean clear-sky index"),
        "clear_sky_index_spread": _variable(_MAP_AXES, spread, units="1", long_name="its standard deviation"),
        "ghi": _variable(_MAP_AXES, ghi, units="W m-2", standard_name=_GHI_NAME),
        "ghi_spread": _variable(_MAP_AXES, ghi_spread, units="W m-2", standard_name=f"{_GHI_NAME} standard_error"),
    }


def _area_variables(quantiles: np.ndarray) -> dict[str, xr.Variable]:
    """The quantiles ``(horizon, level)`` of the whole area's mean index, and their levels."""
    return {
        "area_clear_sky_index": _variable(("time", "quantile"), quantiles, units="1", long_name="of the area's mean"),
        "quantile": _variable(("quantile",), np.array(QUANTILE_LEVELS)),
    }


def _coordinates(
    issue: int, valid: np.ndarray, minutes: np.ndarray, grids: dict[str, np.ndarray]
) -> dict[str, xr.Variable]:
    issue_time = np.array(issue, "datetime64[ns]")
    return {
        "time": _variable(("time",), valid.astype("datetime64[ns]"), standard_name="time"),
        "issue_time": _variable((), issue_time, standard_name="forecast_reference_time"),
        "horizon": _variable(("time",), minutes, standard_name="forecast_period", units="min"),
        "latitude": _variable(_GRID_AXES, grids["latitude"], standard_name="latitude", units="degrees_north"),
        "longitude": _variable(_GRID_AXES, grids["longitude"], standard_name="longitude", units="degrees_east"),
    }


def _variable(axes: tuple[str, ...], values: np.ndarray, **attributes: str) -> xr.Variable:
    return xr.Variable(axes, values, attributes)


@torch.no_grad()
def forecast_maps(
    predictor: _MapsFields,
    inputs: dict[str, Tensor],
    state: dict[str, Tensor],
    layout: Layout,
    grids: dict[str, np.ndarray],
) -> xr.Dataset:
    """Forecast the whole field for one issue time.

    Args:
        predictor: That of a satellite model, or its export.
        inputs: A batch of one, on the predictor's device.
        state: The predictor's state before these inputs.
        layout: The data that it was built for.
        grids: ``latitude`` and ``longitude`` in degrees, each ``(rows, columns)``.

    Returns:
        The clear-sky index and GHI at each horizon, with their standard deviations. A predictor that draws sample
        paths adds the quantiles of the area's mean index.
    """
    issue = int(inputs["time"][0])
    minutes = np.array(layout.horizons)
    valid = issue + (minutes * _NS_PER_MINUTE).astype("int64")

    mean, spread = predictor.maps(inputs, state)
    is_cloud_index = layout.cameras["field"]["details"]["quantity"] == "cloud_index"
    index = ground_index(mean[0], is_cloud_index, False)
    variables = _map_variables(index.cpu().numpy(), spread[0].cpu().numpy(), _clear_sky_ghi(valid, layout, grids))
    if hasattr(predictor, "quantiles_of"):
        whole_area = torch.ones_like(mean[0, 0])  # every pixel weighs the same
        quantiles = predictor.quantiles_of(inputs, state, whole_area)
        variables |= _area_variables(quantiles[0].cpu().numpy())

    source = "solarnets, trained on simulated data" if layout.simulated else "solarnets"
    attributes = {"Conventions": "CF-1.10", "source": source}
    return xr.Dataset(variables, _coordinates(issue, valid, minutes, grids), attributes)


def write_maps(maps: xr.Dataset, path: Path) -> None:
    """Write what :func:`forecast_maps` returns as a netCDF-4 file, atomically."""
    with atomic_path(path) as scratch:
        maps.to_netcdf(scratch, engine="netcdf4")
