"""Sites and plants as tensors, and the plant of a saved model."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.solar.array import stated_array
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site, _monthly_turbidity, _place_of

_SAME_PLACE = 0.05  # degrees of latitude or longitude


def site_inputs(sites: Sequence[Site | Plant]) -> dict[str, Tensor]:
    """What :class:`ClearSky` and an export need to know of sites, in float32 and with one row for each.

    Args:
        sites: For PV power, each states its array or is a learned plant. A missing altitude comes from pvlib's map.

    Returns:
        ``site`` holds the latitude, the longitude and the altitude, and ``turbidity`` each month's Linke turbidity from
        pvlib's map. Plants add ``modules``, ``dimming``, ``skyline`` and ``ac_limit``, as an export's metadata
        describes them.
    """
    places = [each.place if isinstance(each, Plant) else each.with_altitude() for each in sites]
    arrays = [each.array if isinstance(each, Plant) else stated_array(each) for each in sites]
    if not places or any(arrays) != all(arrays):
        raise InputError("Give at least one site, and the whole array of either every site or none.")
    inputs = {
        "site": torch.cat([_place_of(place) for place in places]),
        "turbidity": torch.cat([_monthly_turbidity(place) for place in places]),
    }
    plants = [array._as_tensors() for array in arrays if array]
    for name in plants[0] if plants else ():
        own = [plant[name][0] for plant in plants]
        inputs[name] = pad_sequence(own, batch_first=True) if name == "modules" else torch.stack(own)
    return {name: value.float() for name, value in inputs.items()}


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
