"""Forecast fields as CF netCDF."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.files import atomic_path
from solarnets.solar.clear_sky import clear_sky_field
from solarnets.solar.index import ground_index
from solarnets.solar.site import Site


@torch.no_grad()
def forecast_maps(
    predictor: Any, inputs: dict[str, Tensor], state: dict[str, Tensor], layout: Layout, grids: dict[str, np.ndarray]
) -> xr.Dataset:
    """The maps of one stream's forecast: the clear-sky index, GHI, and for sample paths the area's quantiles."""
    issue, minutes = int(inputs["time"][0]), np.array(layout.horizons)
    valid, (mean, spread) = issue + (minutes * 60e9).astype("int64"), predictor.maps(inputs, state)
    index, spread = (
        ground_index(mean[0], layout.cameras["field"]["details"]["quantity"] == "cloud_index", False).numpy(),
        spread[0].numpy(),
    )
    model = "ineichen" if layout.clear_sky == "column" else layout.clear_sky
    clear = clear_sky_field(
        valid - int(layout.interval * 5e8), grids["latitude"], grids["longitude"], Site(**layout.site), model
    )
    axes, flux = ("time", "y", "x"), "surface_downwelling_shortwave_flux_in_air"
    variables: dict[str, Any] = {
        "clear_sky_index": (axes, index, {"units": "1", "long_name": "mean clear-sky index"}),
        "clear_sky_index_spread": (axes, spread, {"units": "1", "long_name": "its standard deviation"}),
        "ghi": (axes, index.clip(min=0) * clear, {"units": "W m-2", "standard_name": flux}),
        "ghi_spread": (axes, spread * clear, {"units": "W m-2", "standard_name": f"{flux} standard_error"}),
    }
    if hasattr(predictor, "quantiles_of"):
        quantiles = predictor.quantiles_of(inputs, state, torch.ones_like(mean[0, 0]))[0].numpy()
        variables["area_clear_sky_index"] = (
            ("time", "quantile"),
            quantiles,
            {"units": "1", "long_name": "of the area's mean"},
        )
        variables["quantile"] = "quantile", np.array(QUANTILE_LEVELS)
    coordinates = {
        "time": ("time", valid.astype("datetime64[ns]"), {"standard_name": "time"}),
        "issue_time": ((), np.datetime64(issue, "ns"), {"standard_name": "forecast_reference_time"}),
        "horizon": ("time", minutes, {"standard_name": "forecast_period", "units": "min"}),
        "latitude": (axes[1:], grids["latitude"], {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": (axes[1:], grids["longitude"], {"standard_name": "longitude", "units": "degrees_east"}),
    }
    source = "solarnets" + (", trained on simulated data" if layout.simulated else "")
    return xr.Dataset(variables, coordinates, {"Conventions": "CF-1.10", "source": source})


def write_maps(maps: xr.Dataset, path: Path) -> None:
    """Write :func:`forecast_maps`."""
    with atomic_path(path) as scratch:
        maps.to_netcdf(scratch, engine="netcdf4")
