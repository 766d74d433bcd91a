"""The predictors that estimate irradiance from all-sky frames alone (Huertas Tato 2019, section 3.2)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Forecast, Layout
from solarnets.clouds.masks import Hyta, masked_mean
from solarnets.clouds.texture import IMAGE_FEATURES, image_features
from solarnets.errors import InputError, check_choice
from solarnets.geometry.fisheye import direction_of, dome_directions, plane_directions, sun_directions
from solarnets.nets.forest import Forest
from solarnets.nets.multiview import MultiViewNetwork
from solarnets.predictors.base import Predictor, in_unit
from solarnets.predictors.quantiles import Quantiles
from solarnets.predictors.sky_views import SkyViews

SUN_DISC = 2.0  # degrees of radius, with its glare
SUN_SCALE = 20.0  # degrees over which the Sun channel rises
PROJECTIONS = ("sun", "dome", "plane")
PLANE_ZENITH = 65.0  # degrees; the thesis's

# The positions of the channels in the maps of SkyChannels.
COLOUR_CHANNELS = (0, 1, 2)
MASK_CHANNEL = 3
SUN_CHANNEL = 4
SUN_EXTRAS = 3  # east, north and up of the Sun's direction, which a network gets along with the Sun's channel

_CLEAR_COVER = 0.2  # up to this cloud cover the sky is called clear
_OVERCAST_COVER = 0.8  # above this it is called overcast
_USUAL_INDEX = 0.7  # a network learns the departure from this clear-sky index, so that it starts near the data


class _SkyMaps(NamedTuple):
    """The cameras' frames on one map.

    Attributes:
        maps: The five channels, ``(batch, view, 5, size, size)``.
        valid: The pixels that see the sky, ``(batch, view, size, size)``. A camera that is down has none.
    """

    maps: Tensor
    valid: Tensor


class _NetworkArguments(NamedTuple):
    """What a :class:`MultiViewNetwork` is called with.

    Attributes:
        maps: The channels in use, from -0.5 to 0.5, ``(batch, view, channel, size, size)``.
        present: Whether each camera gave a frame, ``(batch, view)``.
        extras: For the dense layer: the Sun's direction ``(batch, 3)``, or nothing ``(batch, 0)``.
    """

    maps: Tensor
    present: Tensor
    extras: Tensor


class _FixedMap(NamedTuple):
    """Where a map's pixels look, ``(size, size, 3)``, and the upward component of those at its edge."""

    directions: Tensor
    lowest: float


def _fixed_map(size: int, projection: str) -> _FixedMap:
    """The cloud plane, or else the dome, whose edge a map around the Sun shares."""
    if projection == "plane":
        return _FixedMap(plane_directions(size, PLANE_ZENITH), math.cos(math.radians(PLANE_ZENITH)))
    return _FixedMap(dome_directions(size), 0.0)


def _sun_distance(directions: Tensor, sun: Tensor, disc: float = SUN_DISC, scale: float = SUN_SCALE) -> Tensor:
    """0 on the Sun's disc, and rising towards 1 away from it, ``(batch, 1, size, size)``."""
    cosine = (directions * direction_of(sun)[:, None, None]).sum(3)
    degrees = torch.rad2deg(cosine.clamp(-1.0, 1.0).acos())
    beyond_disc = (degrees - disc).clamp(min=0.0)
    nearness = (-beyond_disc / scale).exp()
    return 1 - nearness[:, None]


class SkyChannels(nn.Module):
    """Each camera's frame on one map: red, green, blue, the HYTA mask, and the distance from the Sun.

    All run from 0 to 1. The last is ``1 - exp(-angle / SUN_SCALE)`` of the angle from the Sun's disc. It stands in
    for eq. 3.16, since an angle holds in any projection.

    Args:
        layout: The data.
        size: Pixels on a side of the map.
        projection: Centred on the ``sun``; or with north up, the whole ``dome`` or the cloud ``plane``.
    """

    directions: Tensor

    def __init__(self, layout: Layout, size: int, projection: str) -> None:
        super().__init__()
        check_choice("model.projection", projection, PROJECTIONS)
        if layout.horizons != [0]:
            raise InputError("This model estimates the present. Use horizons=[0], or experiment=nowcaster to forecast.")
        self.views = SkyViews(layout)
        self.mask = Hyta()
        self.disc = SUN_DISC
        self.scale = SUN_SCALE
        self.centred = projection == "sun"
        fixed = _fixed_map(size, projection)
        self.lowest = fixed.lowest
        self.register_buffer("directions", fixed.directions[None], persistent=False)

    def forward(self, images: Tensor, sun: Tensor) -> _SkyMaps:
        """Project the frames, and add the two further channels.

        Args:
            images: Raw frames, ``(batch, view, rows, columns, 3)``; all 0 for a camera that is down.
            sun: Elevation and azimuth in degrees, ``(batch, 2)``.

        Returns:
            The maps ``(batch, view, 5, size, size)``, and their valid pixels ``(batch, view, size, size)``.
        """
        size = self.directions.shape[1]
        directions = sun_directions(sun, size) if self.centred else self.directions
        inside_map = directions[..., 2] >= self.lowest
        sun_channel = _sun_distance(directions, sun, self.disc, self.scale)
        frames = self.views(images)
        maps: list[Tensor] = []
        valids: list[Tensor] = []
        for view, camera in enumerate(self.views.cameras):
            frame = frames[:, view]
            present = frame.flatten(1).amax(1) > 0
            sky = camera.sky * present[:, None, None, None]
            colour_and_sky = torch.cat([frame, sky.float()], 1)
            projected = camera(colour_and_sky, directions) * inside_map[:, None]
            colour = projected[:, :3]
            valid = projected[:, 3] > 0.5
            cloud = (self.mask(colour, valid, sun) > 0) & valid  # HYTA does not read its third argument
            mask_channel = cloud[:, None].float()
            maps.append(torch.cat([colour / 255, mask_channel, sun_channel], 1))
            valids.append(valid)
        return _SkyMaps(torch.stack(maps, 1), torch.stack(valids, 1))


def _cloud_mask(maps: Tensor, channel: int = MASK_CHANNEL) -> Tensor:
    """The mask channel of the maps, ``(batch, view, size, size)``."""
    return maps[:, :, channel]


def cloud_cover(maps: Tensor, valid: Tensor) -> Tensor:
    """The cloudy share of the valid pixels of all cameras, ``(batch,)``, from what :class:`SkyChannels` gives."""
    cloud = _cloud_mask(maps)
    return masked_mean(cloud.flatten(1, 2), valid.flatten(1, 2))


def _sky_condition(cover: Tensor, clear: float = _CLEAR_COVER, overcast: float = _OVERCAST_COVER) -> Tensor:
    """For each cloud cover, 0 for a clear sky, 1 for a broken one and 2 for an overcast one."""
    clear_or_broken = torch.where(cover > clear, 1, 0)
    return torch.where(cover > overcast, 2, clear_or_broken)


class Estimator(Predictor):
    """A subclass writes :meth:`index`. The sky is ``clear`` under 20 % cover, and ``overcast`` above 80 %.

    Args:
        channels: Turns the frames into maps.
    """

    def __init__(self, channels: SkyChannels) -> None:
        super().__init__()
        self.channels = channels
        self.quantiles = Quantiles(1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The clear-sky index ``(batch,)``, from what :class:`SkyChannels` gives and the Sun's angles."""
        raise NotImplementedError

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The estimate, which is NaN where all cameras are down, and an empty state."""
        maps, valid = self.channels(inputs["images"], inputs["sun"])
        sees_sky = valid.flatten(1).any(1)
        index = torch.where(sees_sky, self.index(maps, valid, inputs["sun"]), torch.nan)
        mean = index[:, None]  # the one horizon is the present
        no_variance = mean * 0
        quantiles = self.quantiles(mean, no_variance, index)  # residuals are binned by the estimate itself
        sky = _sky_condition(cloud_cover(maps, valid))
        return in_unit(mean, quantiles, inputs["clear_sky"], sky), self.own_state(0)


class CloudFraction(Estimator):
    """Estimates the clear-sky index as a straight line in the cloud cover.

    Attributes:
        line: The intercept and the slope.
    """

    line: Tensor

    def __init__(self, channels: SkyChannels) -> None:
        super().__init__(channels)
        self.register_buffer("line", torch.tensor([1.0, -1.0]))

    def features(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """A constant 1 and the cloud cover, ``(batch, 2)``."""
        cover = cloud_cover(maps, valid)
        return torch.stack([torch.ones_like(cover), cover], 1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The line's clear-sky index, ``(batch,)``."""
        return self.features(maps, valid, sun) @ self.line


class ForestEstimator(Estimator):
    """A random forest on the Sun's position and the image features of the first cameras.

    Args:
        channels: Turns the frames into maps.
        views: How many cameras it reads.
    """

    def __init__(self, channels: SkyChannels, views: int) -> None:
        super().__init__(channels)
        self.views = views
        self.count = len(IMAGE_FEATURES)
        self.forest = Forest(1)

    def features(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The image features of each camera and then the Sun's direction, ``(batch, views * count + 3)``.

        A missing camera takes the mean of the others.
        """
        colour = 255 * maps.flatten(0, 1)[:, :3]
        cloud = _cloud_mask(maps).flatten(0, 1)
        by_image = image_features(colour, valid.flatten(0, 1), cloud)
        by_view = by_image.view(-1, maps.shape[1], self.count)
        present = valid.flatten(2).any(2, keepdim=True)  # (batch, view, 1)
        present_views = present.sum(1, keepdim=True).clamp(min=1)
        mean = (by_view * present).sum(1, keepdim=True) / present_views
        filled = torch.where(present, by_view, mean)
        return torch.cat([filled[:, : self.views].flatten(1), direction_of(sun)], 1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The forest's clear-sky index, ``(batch,)``."""
        return self.forest(self.features(maps, valid, sun))[:, 0]


class NetworkEstimator(Estimator):
    """A network on some of the five channels. With the Sun's channel, its dense layer gets the Sun's direction too.

    Args:
        channels: Turns the frames into maps.
        network: Gives the departure of the clear-sky index from ``usual``.
        used: The positions of the channels that it reads.
    """

    used: Tensor

    def __init__(self, channels: SkyChannels, network: MultiViewNetwork, used: list[int]) -> None:
        super().__init__(channels)
        self.network = network
        self.extras = SUN_EXTRAS if SUN_CHANNEL in used else 0
        self.usual = _USUAL_INDEX
        self.register_buffer("used", torch.tensor(used), persistent=False)

    def arguments(self, maps: Tensor, valid: Tensor, sun: Tensor) -> _NetworkArguments:
        """The network's arguments: the centred channels, which cameras are present, and the extras."""
        centred = maps.index_select(2, self.used) - 0.5
        present = valid.flatten(2).any(2)
        extras = direction_of(sun)[:, : self.extras]
        return _NetworkArguments(centred, present, extras)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The network's clear-sky index, ``(batch,)``."""
        centred, present, extras = self.arguments(maps, valid, sun)
        return self.usual + self.network(centred, present, extras)
