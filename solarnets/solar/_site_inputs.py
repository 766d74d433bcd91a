"""Sites and plants as tensors, and the plant of a saved model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.solar._maps import mapped_turbidity
from solarnets.solar.array import Array, Plane, _array_tensors, stated_array
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site, _floats

_SAME_PLACE = 0.05  # degrees of latitude or longitude
_UNKNOWN_ARRAY = Array((Plane(0.0, 0.0, np.nan),))


def site_inputs(sites: Sequence[Site | Plant]) -> dict[str, Tensor]:
    """What :class:`ClearSky` and an export need to know of sites, in float32 and with one row for each.

    Args:
        sites: For PV power, each states its array or is a learned plant. A missing altitude comes from pvlib's map.

    Returns:
        ``site`` holds the latitude, the longitude and the altitude, and ``turbidity`` each month's Linke turbidity from
        pvlib's map. Plants add ``modules``, ``dimming``, ``skyline`` and ``ac_limit``, as an export's metadata
        describes them.
    """
    has_array = [_array_of(each) is not None for each in sites]
    if not sites or any(has_array) != all(has_array):
        raise InputError("Give at least one site, and the whole array of either every site or none.")
    return {name: value.float() for name, value in site_tensors(sites, with_plants=all(has_array)).items()}


def _array_of(site: Site | Plant) -> Array | None:
    return site.array if isinstance(site, Plant) else stated_array(site)


def site_tensors(sites: Sequence[Site | Plant], with_plants: bool) -> dict[str, Tensor]:
    """:func:`site_inputs` in float64. The power of a plant of which nothing is known is NaN."""
    places = [each.place if isinstance(each, Plant) else each.with_altitude() for each in sites]
    inputs = {
        "site": _floats(np.array([[place.latitude, place.longitude, place.altitude] for place in places])),
        "turbidity": _floats(np.array([mapped_turbidity(*place._coordinates()) for place in places])),
    }
    if with_plants:
        inputs |= _array_tensors([_array_of(each) or _UNKNOWN_ARRAY for each in sites])
    return inputs


def saved_plant(layout: Layout) -> Plant | None:
    """The plant that a model learned, under the layout's AC limit. An array that the site states goes before it."""
    site = Site(**layout.site)
    if not layout.plant or stated_array(site) is not None:
        return None
    plant = Plant.from_plain(layout.plant)
    place = plant.place
    distance = max(abs(getattr(site, name) - getattr(place, name)) for name in ("latitude", "longitude"))
    if distance > _SAME_PLACE:
        raise InputError(
            f"The model learned the plant at {place.latitude:g}, {place.longitude:g}, and this site is elsewhere. "
            "Add site.tilt, site.azimuth and site.capacity, or train on this plant."
        )
    return replace(plant, array=replace(plant.array, ac_limit=layout.ac_limit))
