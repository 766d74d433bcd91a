"""Site, sun position, clear sky and quality control."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.solar.plant import Plant
    from solarnets.solar.plant_fit import fit_plant

__all__ = ["Plant", "fit_plant"]

__getattr__ = lazy_names(__name__, {"plant": ["Plant"], "plant_fit": ["fit_plant"]})
