"""The predictors that estimate irradiance from all-sky frames alone."""

import math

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


class SkyChannels(nn.Module):
    """Each camera's frame on one map: red, green, blue, the HYTA mask, and the distance from the Sun.

    All run from 0 to 1. The last is ``1 - exp(-angle / SUN_SCALE)`` of the angle from the Sun's disc.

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
        self.views, self.mask, self.disc, self.scale = SkyViews(layout), Hyta(), SUN_DISC, SUN_SCALE
        self.centred, flat = projection == "sun", projection == "plane"
        self.lowest = math.cos(math.radians(PLANE_ZENITH)) if flat else 0.0
        directions = plane_directions(size, PLANE_ZENITH) if flat else dome_directions(size)
        self.register_buffer("directions", directions[None], persistent=False)

    def forward(self, images: Tensor, sun: Tensor) -> tuple[Tensor, Tensor]:
        """Maps ``(batch, view, 5, size, size)``, and their valid pixels ``(batch, view, size, size)``."""
        directions = sun_directions(sun, self.directions.shape[1]) if self.centred else self.directions
        frames, inside = self.views(images), directions[..., 2] >= self.lowest
        angle = torch.rad2deg((directions * direction_of(sun)[:, None, None]).sum(3).clamp(-1.0, 1.0).acos())
        distance = 1 - (-(angle - self.disc).clamp(min=0.0) / self.scale).exp()
        maps, valids = [], []
        for view, camera in enumerate(self.views.cameras):
            frame = frames[:, view]
            sky = camera.sky * (frame.flatten(1).amax(1) > 0)[:, None, None, None]
            flat = camera(torch.cat([frame, sky.float()], 1), directions) * inside[:, None]
            valid = flat[:, 3] > 0.5
            cloud = (self.mask(flat[:, :3], valid, sun) > 0) & valid
            maps.append(torch.cat([flat[:, :3] / 255, cloud[:, None].float(), distance[:, None]], 1))
            valids.append(valid)
        return torch.stack(maps, 1), torch.stack(valids, 1)


def cloud_cover(maps: Tensor, valid: Tensor) -> Tensor:
    """Over all cameras, ``(batch,)``."""
    return masked_mean(maps[:, :, 3].flatten(1, 2), valid.flatten(1, 2))


class Estimator(Predictor):
    """A subclass writes :meth:`index`. The sky is ``clear`` under 20 % cover, and ``overcast`` above 80 %."""

    def __init__(self, channels: SkyChannels) -> None:
        super().__init__()
        self.channels, self.quantiles = channels, Quantiles(1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """The clear-sky index, ``(batch,)``."""
        raise NotImplementedError

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        maps, valid = self.channels(inputs["images"], inputs["sun"])
        index = torch.where(valid.flatten(1).any(1), self.index(maps, valid, inputs["sun"]), torch.nan)
        cover, quantiles = cloud_cover(maps, valid), self.quantiles(index[:, None], index[:, None] * 0, index)
        sky = (cover > 0.2).long() + (cover > 0.8).long()
        return in_unit(index[:, None], quantiles, inputs["clear_sky"], sky), self.own_state(0)


class CloudFraction(Estimator):
    """A straight line in the cloud cover."""

    line: Tensor

    def __init__(self, channels: SkyChannels) -> None:
        super().__init__(channels)
        self.register_buffer("line", torch.tensor([1.0, -1.0]))

    def features(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        cover = cloud_cover(maps, valid)
        return torch.stack([torch.ones_like(cover), cover], 1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        return self.features(maps, valid, sun) @ self.line


class ForestEstimator(Estimator):
    """A random forest on the Sun's position and the image features of the first ``views`` cameras."""

    def __init__(self, channels: SkyChannels, views: int) -> None:
        super().__init__(channels)
        self.views, self.count, self.forest = views, len(IMAGE_FEATURES), Forest(1)

    def features(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """A missing camera takes the mean of the others."""
        flat, present = maps.flatten(0, 1), valid.flatten(2).any(2, keepdim=True)
        found = image_features(255 * flat[:, :3], valid.flatten(0, 1), flat[:, 3]).view(-1, maps.shape[1], self.count)
        mean = (found * present).sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
        return torch.cat([torch.where(present, found, mean)[:, : self.views].flatten(1), direction_of(sun)], 1)

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        return self.forest(self.features(maps, valid, sun))[:, 0]


class NetworkEstimator(Estimator):
    """A network on some of the five channels. With the Sun's channel, its dense layer gets the Sun's direction too."""

    used: Tensor

    def __init__(self, channels: SkyChannels, network: MultiViewNetwork, used: list[int]) -> None:
        super().__init__(channels)
        self.network, self.extras, self.usual = network, 3 * (4 in used), 0.7  # the index from which it starts
        self.register_buffer("used", torch.tensor(used), persistent=False)

    def arguments(self, maps: Tensor, valid: Tensor, sun: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the network."""
        return maps.index_select(2, self.used) - 0.5, valid.flatten(2).any(2), direction_of(sun)[:, : self.extras]

    def index(self, maps: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        chosen, present, extras = self.arguments(maps, valid, sun)
        return self.usual + self.network(chosen, present, extras)
