"""Site, sun position, clear sky and quality control."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.solar._batched import ClearSky
    from solarnets.solar._site_inputs import site_inputs
    from solarnets.solar.plant import Plant
    from solarnets.solar.plant_fit import fit_plant

__all__ = ["ClearSky", "Plant", "fit_plant", "site_inputs"]

__getattr__ = lazy_names(
    __name__,
    {"_batched": ["ClearSky"], "_site_inputs": ["site_inputs"], "plant": ["Plant"], "plant_fit": ["fit_plant"]},
)
