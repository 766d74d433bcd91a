"""Layers for a model of your own: the preprocessing of clips, and a head that gives a forecast.

A *clip* is the input ``<source>_clip``, which ``window.frames`` adds to a batch. *Maps* are floats
``(batch, frame, channel, rows, columns)``, oldest frame first, and 0 throughout a frame that is missing. Every layer is
batched, has gradients, scripts and exports.
"""

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast, Layout, Source
from solarnets.clouds.masks import Hyta
from solarnets.clouds.sky_condition import StationSky
from solarnets.errors import InputError, check_choice
from solarnets.geometry.fisheye import sun_directions
from solarnets.motion.advection import advect
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.predictors.base import camera_of, in_unit
from solarnets.predictors.estimation import _USUAL_INDEX, PROJECTIONS, _fixed_map, _sun_distance
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import stacked_quantiles
from solarnets.predictors.sky_views import SkyViews, channels_first

__all__ = ["FisheyeProjection", "Flow", "ForecastHead", "HytaChannel", "Pixels", "Streamline", "SunDistance"]

_WHITE = 255.0
_COLDEST_SKY = 22000.0  # centikelvin; with the next, about the range from a clear sky to a low cloud
_SKY_RANGE = 8000.0
_TYPICAL_CHANGE = 0.1  # of the clear-sky index, which is the unit of a head's outputs


def _check_clips(layout: Layout, name: str) -> None:
    camera_of(layout, name)
    if not layout.frames:
        raise InputError(f"This model reads clips of {name}. Add window.frames=4, or as many as it should see.")


class Pixels(nn.Module):
    """A raw clip as maps from about 0 to 1: the colours of an all-sky camera, or else one channel.

    Args:
        layout: The data.
        source: ``images``, ``infrared`` or ``field``.
        size: Rows and columns of the maps; by default those of the frames.
        view: Which of several all-sky cameras.
    """

    def __init__(self, layout: Layout, source: str, size: tuple[int, int] | None = None, view: int = 0) -> None:
        super().__init__()
        check_choice("source", source, ("images", "infrared", "field"))
        _check_clips(layout, source)
        shape = layout.cameras[source]["shape"]
        self.has_colour = source == "images"
        self.shape = list(size or (shape[1:3] if self.has_colour else shape))
        self.view = view
        self.zero = _COLDEST_SKY if source == "infrared" else 0.0
        self.range = {"images": _WHITE, "infrared": _SKY_RANGE, "field": 1.0}[source]

    def forward(self, clip: Tensor) -> Tensor:
        """The maps of the input ``<source>_clip``."""
        frames = clip[:, :, self.view] if self.has_colour else clip[..., None]
        scaled = ((frames.flatten(0, 1) - self.zero) / self.range).nan_to_num()
        return channels_first(scaled, self.shape).unflatten(0, [-1, clip.shape[1]])


class FisheyeProjection(nn.Module):
    """An all-sky clip on a square map of the sky. The camera's geometry is given, or found when the model is fitted.

    Args:
        layout: The data.
        size: Pixels on a side of the map.
        projection: Centred on the ``sun``; or with north up, the whole ``dome`` or the cloud ``plane``. On the plane,
            a layer of cloud moves without changing its shape.
        view: Which of several cameras.
    """

    fixed: Tensor

    def __init__(self, layout: Layout, size: int = 32, projection: str = "plane", view: int = 0) -> None:
        super().__init__()
        check_choice("projection", projection, PROJECTIONS)
        _check_clips(layout, "images")
        self.views = SkyViews(layout)
        if not 0 <= view < len(self.views.cameras):
            raise InputError(f"There is no view {view}. Give a number from 0, and window.all_views=true for several.")
        self.view = view
        self.white = _WHITE
        self.centred = projection == "sun"
        fixed = _fixed_map(size, projection)
        self.lowest = fixed.lowest
        self.register_buffer("fixed", fixed.directions[None], persistent=False)

    def fit(self, source: Source) -> list[str]:
        """Find the horizon, the lens and north from training frames. A model does this for each of its layers."""
        return self.views.fit(source)

    @torch.jit.export
    def directions(self, sun: Tensor) -> Tensor:
        """Where each pixel looks, as east, north and up ``(batch, size, size, 3)``, for the input ``sun``."""
        if self.centred:
            return sun_directions(sun, self.fixed.shape[1])
        return self.fixed.expand(sun.shape[0], -1, -1, -1)

    def forward(self, clip: Tensor, sun: Tensor) -> Tensor:
        """Maps of red, green and blue from the inputs ``images_clip`` and ``sun``. They are 0 outside the sky."""
        frames = channels_first(clip[:, :, self.view].flatten(0, 1), self.views.shape)
        side_by_side = frames.unflatten(0, [-1, clip.shape[1]]).flatten(1, 2)  # all frames of a row share one map
        directions = self.directions(sun)
        maps = side_by_side
        for view, camera in enumerate(self.views.cameras):  # TorchScript cannot index modules by an attribute
            if view == self.view:
                maps = camera(side_by_side * camera.sky, directions)
        inside_map = directions[:, None, :, :, 2] >= self.lowest
        return (maps * inside_map / self.white).unflatten(1, [-1, 3])


class SunDistance(nn.Module):
    """A channel that is 0 on the Sun's disc and rises towards 1 away from it (Huertas Tato 2019, section 3.2)."""

    def forward(self, directions: Tensor, sun: Tensor) -> Tensor:
        """``(batch, 1, size, size)``, from :meth:`FisheyeProjection.directions` and the input ``sun``."""
        return _sun_distance(directions, sun)


class HytaChannel(nn.Module):
    """The probability of cloud by the HYTA threshold (Li, Lu and Yang 2011)."""

    def __init__(self) -> None:
        super().__init__()
        self.mask = Hyta()
        self.white = _WHITE

    def forward(self, maps: Tensor) -> Tensor:
        """One channel for each frame of colour maps. It is 0 where they are black."""
        colour = self.white * maps.flatten(0, 1)
        valid = colour.amax(1) > 0
        no_sun = colour[:, :2, 0, 0]  # HYTA does not read its third argument
        cloud = self.mask(colour, valid, no_sun).sigmoid() * valid
        return cloud[:, None].unflatten(0, [-1, maps.shape[1]])


class Flow(nn.Module):
    """The motion in a clip: Lucas-Kanade on each pair of neighbouring frames, averaged by its confidence.

    Args:
        shape: Rows and columns of the maps.
        window: Standard deviation of the Lucas-Kanade window, in pixels.
    """

    def __init__(self, shape: tuple[int, int], window: float = 4.0) -> None:
        super().__init__()
        self.motion = LucasKanade(shape, window)

    def forward(self, maps: Tensor, time: Tensor) -> Tensor:
        """Pixels a second to the right and down, ``(batch, 2, rows, columns)``. Without a pair of frames it is 0.

        Args:
            maps: Of two frames or more. Their channels are averaged.
            time: The input ``<source>_clip_time``.
        """
        grey = maps.mean(2)
        motion = self.motion(grey[:, :-1].flatten(0, 1), grey[:, 1:].flatten(0, 1))
        pairs = [-1, maps.shape[1] - 1]
        elapsed_s = (time.diff(dim=1) / 1e9)[..., None, None, None]
        is_pair = (time[:, :-1, None, None, None] > 0) & (elapsed_s > 0)
        velocity = motion.flow.unflatten(0, pairs) / elapsed_s.clamp(min=1e-3)
        trust = motion.confidence[:, None].unflatten(0, pairs) * is_pair
        return (trust * velocity).sum(1) / (trust.sum(1) + 1e-6)


class Streamline(nn.Module):
    """The latest frame as it will be at each horizon: every pixel takes what lies upwind along its streamline.

    Args:
        layout: The data, whose horizons are taken.
        steps: Parts in which each streamline is traced.
    """

    seconds: Tensor

    def __init__(self, layout: Layout, steps: int = 4) -> None:
        super().__init__()
        self.steps = steps
        self.register_buffer("seconds", 60.0 * torch.tensor(layout.horizons), persistent=False)

    def forward(self, maps: Tensor, flow: Tensor) -> Tensor:
        """Maps with a frame for each horizon, from a clip's maps and their :class:`Flow`.

        Air that comes from outside takes the value at the edge.
        """
        horizons = self.seconds.shape[0]
        shift = flow[:, None] * self.seconds[:, None, None, None]
        latest = maps[:, -1:].expand(-1, horizons, -1, -1, -1)
        moved = advect(latest.flatten(0, 1), shift.flatten(0, 1), self.steps)
        return moved.image.unflatten(0, [-1, horizons])


class ForecastHead(nn.Module):
    """From a network's features to a mean and quantiles that never cross. Untrained, it gives smart persistence.

    Args:
        layout: The data.
        features: How many there are.
    """

    gaps: Tensor

    def __init__(self, layout: Layout, features: int) -> None:
        super().__init__()
        gaussian_gaps = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)).diff()
        self.register_buffer("gaps", gaussian_gaps, persistent=False)
        self.sizes = [1, 1, 1, len(gaussian_gaps)]  # the mean, the median, the spread, and each gap
        self.linear = nn.Linear(features, len(layout.horizons) * sum(self.sizes))
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        self.sky = StationSky()
        self.unit = _TYPICAL_CHANGE
        self.usual_index = _USUAL_INDEX

    def forward(self, features: Tensor, inputs: dict[str, Tensor]) -> Forecast:
        """The forecast in the target's unit, from features ``(batch, features)`` and the predictor's inputs."""
        clear_sky = inputs["clear_sky"]
        index = index_history(inputs) if "history" in inputs else torch.full_like(clear_sky[:, :1], self.usual_index)
        now = index[:, :1]
        outputs = self.linear(features).float().unflatten(1, [clear_sky.shape[1], -1])
        mean_change, median_change, log_spread, log_gaps = outputs.split(self.sizes, 2)
        mean = now + self.unit * mean_change[..., 0]
        quantiles = now[..., None] + self.unit * (median_change + stacked_quantiles(self.gaps, log_gaps, log_spread))
        return in_unit(mean, quantiles, clear_sky, self.sky(now[:, 0], variability(index), now))
