"""The infrared chain: from raw frames to features of the air that will cover the Sun.

It follows Terren-Serrano and Martinez-Ramon 2021. In shapes, ``n`` stands for the batch and time axes merged.
TorchScript cannot read a module's constants, so the scripted steps take theirs as default arguments.
"""

from typing import NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor, nn

from solarnets.adjustment import Adjustment
from solarnets.batch import Layout, Source
from solarnets.clouds.atmosphere import fit_profile, render_profile
from solarnets.clouds.infrared import Clouds, InfraredClouds, Survey, normalise
from solarnets.clouds.window import WindowState
from solarnets.errors import InputError
from solarnets.geometry.tracker import TrackerCamera
from solarnets.motion.arrival import (
    Origin,
    cover_probability,
    origin_of_cover,
    sun_streamline,
    wave_weight,
    weighted_moments,
)
from solarnets.motion.interface import Motion, dynamics
from solarnets.motion.layer_wind import LayerWind
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.motion.wind import Wind
from solarnets.predictors.base import Encoder, camera_of
from solarnets.predictors.columns import Column
from solarnets.tensors import decaying_sum, gaussian_blur, norm

MOMENT_GROUPS = ("temperature", "processed_temperature", "height", "magnitude", "divergence", "vorticity")
DESCRIPTORS = ("cloud cover", "mean excess", "excess spread", "layer height", "texture", "wind speed")
MIN_FRAME = 24  # pixels on the short side

_SECONDS_PER_MINUTE = 60.0
_FINE_BLUR = 0.7  # pixels: finer structure is the sensor's noise
_COARSE_BLUR = 3.0  # pixels: coarser structure holds the camera's drifting offset
_STREAMLINE_REACH = 1.5  # times the last horizon, since arrival times spread to both sides of it
_FOREVER_S = 1e9  # an interval after which every running sum has forgotten its past
_BLANK_FRAMES = 4.0  # join the standing pattern's mean, so that a stream's first frames are not taken for a pattern
_CLEAR_SKY_WEIGHT = 0.01  # in the flow, against 1 for cloud, so that a frame without cloud still has some weight
_GLARE_RADIUS = 5.0  # pixels around the Sun that are left out of the flow, as in the authors' code
_GLARE_FADE = 2.0  # pixels beyond that radius over which the weight rises to 1
_HIGHEST_LAYER_M = 15000.0  # about the top of the troposphere
_FOOTPRINT = 0.02  # layer heights: even a perfect wind points at an area about a pixel wide
_SUN_WINDOW = 2.5  # pixels: the standard deviation of the window that stands for the air in front of the Sun
_LEAST_LOG_WEIGHT = -40.0  # lesser weights add nothing, and their denormal products are slow on a CPU


class Trace(NamedTuple):
    """The chain's steps, for batch and time merged into ``n``.

    Attributes:
        features: ``(n, column)``.
        clouds: The processed frames.
        motion: Flow in pixels since the frame before.
        plane: Each pixel's place on the cloud layer, in layer heights, ``(n, 2, height, width)``.
        layer_height: Metres, ``(n,)``.
        wind: In layer heights per second, against the point in front of the Sun.
        cover: Each pixel's probability of covering the Sun, ``(n, horizon, height * width)``.
        survey: The frames before processing.
    """

    features: Tensor
    clouds: Clouds
    motion: Motion
    plane: Tensor
    layer_height: Tensor
    wind: Wind
    cover: Tensor
    survey: Survey


class _CloudSettings(TypedDict, total=False):
    """The settings that are passed on to :class:`InfraredClouds`."""

    window_frames: int
    cloud_threshold: float
    clear_glare: float
    clear_texture: float


class _Intervals(NamedTuple):
    """The time from each frame's predecessor to it.

    Attributes:
        seconds: Always above 0, ``(batch, time)``.
        paired: Whether the two frames are near enough in time to show motion, ``(batch, time)``.
    """

    seconds: Tensor
    paired: Tensor


class _Relief(NamedTuple):
    """Temperature without what does not move with the wind. Images are in kelvin, ``(n, height, width)``.

    Attributes:
        image: The processed temperature, less the frame's own warming towards the horizon.
        anomaly: That image, less the pattern that stands still in the recent frames.
        previous_anomaly: The image of the frame before, less the same pattern.
        pattern_sums: The running sum of each pixel, and then of the frames' count, ``(batch, pixel + 1)``.
    """

    image: Tensor
    anomaly: Tensor
    previous_anomaly: Tensor
    pattern_sums: Tensor


def _intervals(time: Tensor, last_time: Tensor, max_gap: float, forever_s: float = _FOREVER_S) -> _Intervals:
    """The intervals before frames at ``time`` ``(batch, time)``, which follow one at ``last_time`` ``(batch,)``."""
    nanoseconds = torch.cat([last_time[:, None], time], 1).diff(dim=1)
    seconds = (nanoseconds.double() / 1e9).float()
    advancing = seconds > 0
    paired = advancing & (seconds <= max_gap)
    # A clock that stops or steps back ends the memory.
    return _Intervals(torch.where(advancing, seconds, forever_s), paired)


def _distance_from_sun(survey: Survey) -> Tensor:
    """Each pixel's distance from the Sun's, in pixels, ``(n, height, width)``."""
    columns, rows = survey.offsets.unbind(1)
    return (columns.square() + rows.square() + 1e-6).sqrt()


def _flow_weight(
    cloud: Tensor,
    sky: Tensor,
    sun_distance: Tensor,
    paired: Tensor,
    clear_sky_weight: float = _CLEAR_SKY_WEIGHT,
    glare_radius: float = _GLARE_RADIUS,
    glare_fade: float = _GLARE_FADE,
) -> Tensor:
    """How much each pixel counts in the flow, ``(n, height, width)``: cloud does, away from the Sun's glare."""
    cloudiness = cloud + clear_sky_weight * sky
    outside_glare = ((sun_distance - glare_radius) / glare_fade).clamp(0.0, 1.0)
    return cloudiness * outside_glare * paired.view(-1, 1, 1)


def _layer_height(clouds: Clouds, highest_m: float = _HIGHEST_LAYER_M) -> Tensor:
    """The mean height of each frame's cloud in metres, ``(n,)``. Without cloud, all pixels count alike."""
    weight = clouds.probability + 1e-6
    mean_height = (weight * clouds.height).sum((1, 2)) / weight.sum((1, 2))
    return mean_height.clamp(max=highest_m)


def _describe_sky(survey: Survey, clouds: Clouds, layer_height: Tensor, wind: Wind) -> Tensor:
    """The ``DESCRIPTORS`` of the whole sky, ``(n, descriptor)``."""
    sky_pixels = survey.sky.sum((1, 2))[:, None]
    share = survey.sky.flatten(1) / (sky_pixels + 1e-6)  # (n, pixel)
    excess = clouds.excess.flatten(1)
    excess_moments = weighted_moments(share[:, None], excess[:, None])  # (n, 1 field, 1 horizon, 2)
    mean_excess, excess_spread = excess_moments[:, 0, 0].unbind(1)
    cloud_cover = (share * clouds.probability.flatten(1)).sum(1)
    layer_height_km = layer_height / 1000.0
    velocity_x, velocity_y = wind.velocity.unbind(1)
    metres_per_second = norm(velocity_x, velocity_y) * layer_height
    return torch.stack([cloud_cover, mean_excess, excess_spread, layer_height_km, survey.texture, metres_per_second], 1)


def _moment_fields(centikelvin: Tensor, clouds: Clouds, velocity: Tensor) -> list[Tensor]:
    """The images of ``MOMENT_GROUPS``, from raw frames ``(n, height, width)`` and the pixels' velocity in m/s."""
    kelvin = centikelvin / 100.0
    height_km = clouds.height / 1000.0
    flow = dynamics(velocity)
    return [kelvin, clouds.temperature, height_km, flow.magnitude, flow.divergence, flow.vorticity]


def _sun_window(sun_distance: Tensor, width: float = _SUN_WINDOW, least_log: float = _LEAST_LOG_WEIGHT) -> Tensor:
    """Gaussian weights around the Sun that sum to 1, ``(n, pixel)``."""
    log_weight = -0.5 * (sun_distance / width).square()
    return log_weight.clamp(min=least_log).flatten(1).softmax(1)


def _upwind_features(
    fields: list[Tensor], relief: _Relief, cover: Tensor, sun_window: Tensor, elevation: Tensor, glare: Tensor
) -> Tensor:
    """The columns that follow the descriptors: moments, upwind contrasts and the circumsolar pair, ``(n, column)``.

    Args:
        fields: The images whose mean and spread are taken over each horizon's covering air.
        relief: Gives the contrasts, which compare that air with the air now in front of the Sun.
        cover: Each pixel's probability of covering the Sun, ``(n, horizon, pixel)``.
        sun_window: The weights of the pixels in front of the Sun, ``(n, pixel)``.
        elevation: The Sun's, in degrees, ``(n,)``.
        glare: The strength of the Sun's glare, ``(n,)``.
    """
    images = torch.stack(fields + [relief.image, relief.anomaly], 1).flatten(2)
    moments = weighted_moments(cover, images)  # (n, image, horizon, mean and spread)
    field_moments = moments[:, : len(fields)]
    upwind_means = moments[:, len(fields) :, :, 0]

    relief_at_sun = (sun_window * relief.image.flatten(1)).sum(1)
    anomaly_at_sun = (sun_window * relief.anomaly.flatten(1)).sum(1)
    at_sun = torch.stack([relief_at_sun, anomaly_at_sun], 1)
    # The sine turns warmth along a slanted path into the cloud's own thickness.
    to_vertical = torch.deg2rad(elevation[:, None]).sin()
    contrasts = (upwind_means - at_sun[..., None]).flatten(1) * to_vertical

    circumsolar = torch.stack([glare, anomaly_at_sun], 1)
    return torch.cat([field_moments.flatten(1), contrasts, circumsolar], 1)


def _next_state(
    time: Tensor, survey: Survey, window: WindowState, relief: _Relief, wind_statistics: Tensor
) -> dict[str, Tensor]:
    """What each stream remembers after the last of its frames, which came at ``time`` ``(batch, time)``."""
    batch_and_time = [time.shape[0], time.shape[1]]
    return {
        "infrared_time": time[:, -1],
        "infrared_sun_pixel": survey.sun_pixel.unflatten(0, batch_and_time)[:, -1],
        "infrared_stains": window.stains,
        "infrared_clear_frames": window.recent,
        "infrared_frame_counts": window.counts,
        "infrared_previous": relief.image.unflatten(0, batch_and_time)[:, -1],
        "infrared_pattern": relief.pattern_sums,
        "infrared_wind": wind_statistics,
    }


class InfraredEncoder(Encoder):
    """Turns a stream of frames from a tracking infrared camera into one feature vector each.

    Args:
        layout: The data's frame shape and horizons.
        focal_length: In pixels.
        flow_window: Standard deviation of the Lucas-Kanade window, in pixels.
        wind_memory: Seconds over which flow is pooled.
        pattern_memory: Seconds over which whatever stands still in the frames is averaged.
        clouds: Settings of :class:`solarnets.clouds.infrared.InfraredClouds`.

    Attributes:
        horizons: Seconds ahead, ``(horizon,)``.
        duration: Seconds for which the streamline is followed upwind of the Sun.
    """

    horizons: Tensor

    def __init__(
        self,
        layout: Layout,
        focal_length: float = 80.4,
        flow_window: float = 4.0,
        wind_memory: float = 60.0,
        pattern_memory: float = 600.0,
        **clouds: Unpack[_CloudSettings],
    ) -> None:
        super().__init__("infrared", settings=(focal_length, flow_window, wind_memory, pattern_memory, clouds))
        camera = camera_of(layout, "infrared")
        if min(camera["shape"]) < MIN_FRAME:
            raise InputError(
                f"The infrared chain needs frames of at least {MIN_FRAME} x {MIN_FRAME} pixels, "
                f"not {camera['shape']}. Use experiment=station for irradiance alone."
            )
        height, width = camera["shape"][:2]
        shape = (height, width)
        self.clouds = InfraredClouds(TrackerCamera(shape, focal_length), shape, **clouds)
        self.flow = LucasKanade(shape, flow_window)
        self.wind = LayerWind(wind_memory)
        self.speed_change = Adjustment("the streamline's speed", usual=0.15)
        self.width_change = Adjustment("its least width", usual=0.7)
        self.fine = gaussian_blur(shape, _FINE_BLUR)
        self.coarse = gaussian_blur(shape, _COARSE_BLUR)
        self.pattern_memory = float(pattern_memory)
        self.max_gap = float(camera["max_gap"])
        self.duration = _STREAMLINE_REACH * _SECONDS_PER_MINUTE * layout.horizons[-1]
        self.run_length = self.clouds.window.refresh
        self.descriptors = len(DESCRIPTORS)
        self.register_buffer("horizons", _SECONDS_PER_MINUTE * torch.tensor(layout.horizons), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The names of the features. The descriptors of the whole sky come first."""
        sectors = range(len(self.horizons))
        columns = [Column("sky", name) for name in DESCRIPTORS]
        for group in MOMENT_GROUPS:
            for sector in sectors:
                columns += [Column(group, "mean", sector), Column(group, "spread", sector)]
        for group in ("upwind", "upwind_anomaly"):
            columns += [Column(group, "contrast", sector) for sector in sectors]
        return [*columns, Column("circumsolar", "glare"), Column("circumsolar", "anomaly")]

    def fit(self, source: Source) -> list[str]:
        """Fit the clear sky, the window's stains and the mask to the training frames. Returns notes for the user."""
        batches = source.stream(self.camera, "train", 2 * self.run_length, "Fitting the clear sky")
        runs = ((batch.inputs, batch.labels.get("cloud_mask")) for batch in batches)
        clear_frames = self.clouds.fit(runs)
        if clear_frames >= self.run_length:
            return []
        return [
            f"Only {clear_frames} training frames are clear, so the background rests on built-in values and the "
            "window starts clean. Add a clear day's frames."
        ]

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        window = self.clouds.window.initial_state(batch)
        pixels = window.recent.shape[1]
        wind_statistics = 2 * 5 * 5  # LayerWind carries a 5 x 5 matrix for each component of the wind
        return {
            "infrared_time": window.counts.new_zeros([batch]),
            "infrared_sun_pixel": self.clouds.first_sun_pixel(batch),
            "infrared_stains": window.stains,
            "infrared_clear_frames": window.recent,
            "infrared_frame_counts": window.counts,
            "infrared_previous": torch.zeros_like(window.stains),
            "infrared_pattern": window.stains.new_zeros([batch, pixels + 1]),
            "infrared_wind": window.stains.new_zeros([batch, wind_statistics], dtype=torch.float64),
        }

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Features ``(batch, time, column)``, and the state after the last frame. See :meth:`trace`."""
        trace, state = self.trace(inputs, state)
        batch = inputs["time"].shape[0]
        return trace.features.view(batch, -1, trace.features.shape[1]), state

    def trace(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Trace, dict[str, Tensor]]:
        """Run the chain, and keep the steps on the way to the features.

        Args:
            inputs: ``time``, ``sun``, ``weather`` and the ``infrared`` frames in centikelvin, each with a batch and
                a time axis.
            state: From :meth:`initial_state`, or from the call before.

        Returns:
            The steps, and the state after the last frame.
        """
        time = inputs["time"]
        elevation = inputs["sun"][..., 0]
        intervals = _intervals(time, state["infrared_time"], self.max_gap)

        # Where the clouds are.
        survey = self.clouds.survey(inputs["infrared"], elevation, state["infrared_sun_pixel"])
        clouds = self._find_clouds(survey, inputs, state["infrared_stains"])
        window = self._learn_window(survey, state)
        sky = survey.sky.float()
        sun_distance = _distance_from_sun(survey)

        # How they move in the image.
        relief = self._relief(survey, clouds, sky, intervals.seconds, state)
        weight = _flow_weight(clouds.probability, sky, sun_distance, intervals.paired)
        motion = self.flow(self._detail(relief.previous_anomaly), self._detail(relief.anomaly), weight)

        # Which air the wind brings in front of the Sun. In layer heights, motion is what the camera measured,
        # however wrong the height may be.
        layer_height = _layer_height(clouds)
        metres_per_unit = layer_height.view(-1, 1, 1, 1)
        plane = self.clouds.camera(survey.sun_pixel, elevation.flatten(), layer_height) / metres_per_unit
        layer = self.wind(motion, plane, weight, intervals.seconds, state["infrared_wind"])
        cover = self._cover(layer.wind, plane, sky)

        # What that air looks like.
        fields = _moment_fields(inputs["infrared"].flatten(0, 1), clouds, layer.velocity * metres_per_unit)
        upwind = _upwind_features(fields, relief, cover, _sun_window(sun_distance), elevation.flatten(), survey.glare)
        descriptors = _describe_sky(survey, clouds, layer_height, layer.wind)
        features = torch.cat([descriptors, upwind], 1)

        trace = Trace(features, clouds, motion, plane, layer_height, layer.wind, cover, survey)
        return trace, _next_state(time, survey, window, relief, layer.statistics)

    def _find_clouds(self, survey: Survey, inputs: dict[str, Tensor], stains: Tensor) -> Clouds:
        """The clouds in the surveyed frames, behind each stream's window ``stains`` ``(batch, height, width)``."""
        stains_of_frames = stains[:, None].expand_as(inputs["infrared"]).flatten(0, 1)
        time = inputs["time"].flatten()
        sun = inputs["sun"].flatten(0, 1)
        weather = inputs["weather"].flatten(0, 1)
        return self.clouds(survey, stains_of_frames, time, sun, weather)

    def _learn_window(self, survey: Survey, state: dict[str, Tensor]) -> WindowState:
        """The window model after it has taken in the clear ones among the surveyed frames."""
        window = WindowState(state["infrared_stains"], state["infrared_clear_frames"], state["infrared_frame_counts"])
        return self.clouds.learn_window(survey, window)

    def _relief(
        self,
        survey: Survey,
        clouds: Clouds,
        sky: Tensor,
        elapsed_s: Tensor,
        state: dict[str, Tensor],
        blank_frames: float = _BLANK_FRAMES,
    ) -> _Relief:
        """Take out what does not move with the wind, for the flow and the upwind contrasts.

        A cloud sheet looks warmer towards the horizon, and some stains and clouds stand still.
        ``elapsed_s`` is the time since each frame's predecessor, ``(batch, time)``.
        """
        rows = survey.offsets[:, 1]
        profile = fit_profile(clouds.temperature, rows, sky)
        image = clouds.temperature - render_profile(profile, rows)
        runs = image.unflatten(0, [elapsed_s.shape[0], elapsed_s.shape[1]])  # (batch, time, height, width)

        # The pattern is a running mean. A 1 after each frame's pixels makes the same sum count the frames.
        counted = nn.functional.pad(runs.flatten(2), [0, 1], value=1.0)
        sums = decaying_sum(counted, state["infrared_pattern"], elapsed_s, self.pattern_memory)
        pixel_sums = sums[..., :-1]
        frame_count = sums[..., -1:]
        pattern = (pixel_sums / (frame_count + blank_frames)).view_as(image)

        last_seen = state["infrared_previous"][:, None]
        previous = torch.cat([last_seen, runs[:, :-1]], 1).flatten(0, 1)
        return _Relief(image, anomaly=image - pattern, previous_anomaly=previous - pattern, pattern_sums=sums[:, -1])

    def _detail(self, temperature: Tensor) -> Tensor:
        """The images band-passed, so that neither noise nor the camera's drifting offset looks like motion."""
        image = normalise(temperature)
        return self.fine(image) - self.coarse(image)

    def _cover(self, wind: Wind, plane: Tensor, sky: Tensor, footprint: float = _FOOTPRINT) -> Tensor:
        """Each pixel's probability of covering the Sun at each horizon, ``(n, horizon, pixel)``."""
        streamline = sun_streamline(wind, self.duration)
        origin = origin_of_cover(wind, streamline, self.horizons * self.speed_change.factor())
        least_variance = footprint**2 * self.width_change.factor().square()
        least_covariance = torch.diag_embed(least_variance.expand_as(origin.mean))
        widened = Origin(origin.mean, origin.covariance + least_covariance)
        points = plane.flatten(2)
        prior = wave_weight(wind, points, sky.flatten(1))
        return cover_probability(widened, points, prior)
