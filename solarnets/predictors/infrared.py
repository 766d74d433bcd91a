"""The infrared chain: from raw frames to features of the air that will cover the Sun."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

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


class InfraredEncoder(Encoder):
    """Turns a stream of frames from a tracking infrared camera into one feature vector each.

    Args:
        layout: The data's frame shape and horizons.
        focal_length: In pixels.
        flow_window: Standard deviation of the Lucas-Kanade window, in pixels.
        wind_memory: Seconds over which flow is pooled.
        pattern_memory: Seconds over which whatever stands still in the frames is averaged.
        clouds: Settings of :class:`solarnets.clouds.infrared.InfraredClouds`.
    """

    horizons: Tensor

    def __init__(
        self,
        layout: Layout,
        focal_length: float = 80.4,
        flow_window: float = 4.0,
        wind_memory: float = 60.0,
        pattern_memory: float = 600.0,
        **clouds: float,
    ) -> None:
        super().__init__("infrared", settings=(focal_length, flow_window, wind_memory, pattern_memory, clouds))
        camera = camera_of(layout, "infrared")
        if min(camera["shape"]) < MIN_FRAME:
            raise InputError(
                f"The infrared chain needs frames of at least {MIN_FRAME} x {MIN_FRAME} pixels, "
                f"not {camera['shape']}. Use experiment=station for irradiance alone."
            )
        shape = camera["shape"][0], camera["shape"][1]
        self.clouds = InfraredClouds(TrackerCamera(shape, focal_length), shape, **clouds)  # type: ignore[arg-type]
        self.flow = LucasKanade(shape, flow_window)
        self.wind = LayerWind(wind_memory)
        self.fine, self.coarse = gaussian_blur(shape, 0.7), gaussian_blur(shape, 3.0)
        self.pattern_memory, self.max_gap = float(pattern_memory), float(camera["max_gap"])
        self.duration = 1.5 * 60.0 * layout.horizons[-1]
        self.run_length, self.descriptors = self.clouds.window.refresh, len(DESCRIPTORS)
        self.register_buffer("horizons", 60.0 * torch.tensor(layout.horizons), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The descriptors of the whole sky come first."""
        sectors = range(len(self.horizons))
        return [
            *(Column("sky", name) for name in DESCRIPTORS),
            *(Column(g, name, s) for g in MOMENT_GROUPS for s in sectors for name in ("mean", "spread")),
            *(Column(group, "contrast", s) for group in ("upwind", "upwind_anomaly") for s in sectors),
            Column("circumsolar", "glare"),
            Column("circumsolar", "anomaly"),
        ]

    def fit(self, source: Source) -> list[str]:
        batches = source.stream(self.camera, "train", 2 * self.run_length, "Fitting the clear sky")
        clear = self.clouds.fit((batch.inputs, batch.labels.get("cloud_mask")) for batch in batches)
        if clear >= self.run_length:
            return []
        return [
            f"Only {clear} training frames are clear, so the background rests on built-in values and the window "
            "starts clean. Add a clear day's frames."
        ]

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        window = self.clouds.window.initial_state(batch)
        return {
            "infrared_time": torch.zeros_like(window.counts[:, 0]),
            "infrared_sun_pixel": self.clouds.first_sun_pixel(batch),
            "infrared_stains": window.stains,
            "infrared_clear_frames": window.recent,
            "infrared_frame_counts": window.counts,
            "infrared_previous": torch.zeros_like(window.stains),
            "infrared_pattern": window.stains.new_zeros([batch, window.recent.shape[1] + 1]),
            "infrared_wind": window.stains.new_zeros([batch, 50], dtype=torch.float64),
        }

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Features ``(batch, time, column)``, and the state after the last frame."""
        trace, state = self.trace(inputs, state)
        return trace.features.view(inputs["time"].shape[0], -1, trace.features.shape[1]), state

    def trace(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Trace, dict[str, Tensor]]:
        """Like calling the module, but with the steps on the way."""
        time, frame, sun = inputs["time"], inputs["infrared"], inputs["sun"].flatten(0, 1)
        batch, length = time.shape[0], time.shape[1]
        elapsed = (torch.cat([state["infrared_time"][:, None], time], 1).diff(dim=1).double() / 1e9).float()
        paired = (elapsed > 0) & (elapsed <= self.max_gap)
        elapsed = torch.where(elapsed > 0, elapsed, 1e9)  # a clock that stops or steps back ends the memory

        survey = self.clouds.survey(frame, inputs["sun"][..., 0], state["infrared_sun_pixel"])
        stains = state["infrared_stains"][:, None].expand_as(frame).flatten(0, 1)
        clouds = self.clouds(survey, stains, time.flatten(), sun, inputs["weather"].flatten(0, 1))
        window = WindowState(state["infrared_stains"], state["infrared_clear_frames"], state["infrared_frame_counts"])
        window = self.clouds.learn_window(survey, window)

        # A cloud sheet looks warmer towards the horizon, and some stains and clouds stand still. Neither moves
        # with the wind, so both are taken out for the flow and the upwind contrasts.
        rows, sky = survey.offsets[:, 1], survey.sky.float()
        relief = clouds.temperature - render_profile(fit_profile(clouds.temperature, rows, sky), rows)
        counted = nn.functional.pad(relief.view(batch, length, -1), [0, 1], value=1.0)
        sums = decaying_sum(counted, state["infrared_pattern"], elapsed, self.pattern_memory)
        pattern = (sums[..., :-1] / (sums[..., -1:] + 4.0)).view_as(relief)  # the first frames are not a pattern
        previous = torch.cat([state["infrared_previous"][:, None], relief.view_as(frame)[:, :-1]], 1).flatten(0, 1)
        anomaly = relief - pattern

        distance = (survey.offsets[:, 0].square() + rows.square() + 1e-6).sqrt()
        weight = (clouds.probability + 0.01 * sky) * ((distance - 5.0) / 2.0).clamp(0.0, 1.0) * paired.view(-1, 1, 1)
        motion = self.flow(self._detail(previous - pattern), self._detail(anomaly), weight)
        cloudy = clouds.probability + 1e-6
        layer_height = ((cloudy * clouds.height).sum((1, 2)) / cloudy.sum((1, 2))).clamp(max=15000.0)
        # In layer heights, motion is what the camera measured, however wrong the height may be.
        plane = self.clouds.camera(survey.sun_pixel, sun[:, 0], layer_height) / layer_height.view(-1, 1, 1, 1)
        layer = self.wind(motion, plane, weight, elapsed, state["infrared_wind"])
        cover = self._cover(layer.wind, plane, sky)

        speeds = dynamics(layer.velocity * layer_height.view(-1, 1, 1, 1))
        fields = [frame.flatten(0, 1) / 100.0, clouds.temperature, clouds.height / 1000.0, speeds.magnitude]
        fields += [speeds.divergence, speeds.vorticity, relief, anomaly]
        moments = weighted_moments(cover, torch.stack(fields, 1).flatten(2))
        at_sun = (-0.5 * (distance / 2.5).square()).clamp(min=-40.0).flatten(1).softmax(1)
        now = torch.stack([(at_sun * relief.flatten(1)).sum(1), (at_sun * anomaly.flatten(1)).sum(1)], 1)
        features = [
            self._describe(survey, clouds, layer_height, layer.wind),
            moments[:, :-2].flatten(1),
            # The sine turns warmth along a slanted path into the cloud's own thickness.
            (moments[:, -2:, :, 0] - now[..., None]).flatten(1) * torch.deg2rad(sun[:, :1]).sin(),
            torch.stack([survey.glare, now[:, 1]], 1),
        ]
        after = {
            "infrared_time": time[:, -1],
            "infrared_sun_pixel": survey.sun_pixel.view(batch, length, 2)[:, -1],
            "infrared_stains": window.stains,
            "infrared_clear_frames": window.recent,
            "infrared_frame_counts": window.counts,
            "infrared_previous": relief.view_as(frame)[:, -1],
            "infrared_pattern": sums[:, -1],
            "infrared_wind": layer.statistics,
        }
        return Trace(torch.cat(features, 1), clouds, motion, plane, layer_height, layer.wind, cover, survey), after

    def _detail(self, temperature: Tensor) -> Tensor:
        """Band-passed, so that neither noise nor the camera's drifting offset looks like motion."""
        image = normalise(temperature)
        return self.fine(image) - self.coarse(image)

    def _cover(self, wind: Wind, plane: Tensor, sky: Tensor) -> Tensor:
        origin = origin_of_cover(wind, sun_streamline(wind, self.duration), self.horizons)
        # Even a perfect wind points at an area about a pixel wide.
        footprint = torch.diag_embed(torch.full_like(origin.mean, 0.02**2))
        points = plane.flatten(2)
        prior = wave_weight(wind, points, sky.flatten(1))
        return cover_probability(Origin(origin.mean, origin.covariance + footprint), points, prior)

    def _describe(self, survey: Survey, clouds: Clouds, layer_height: Tensor, wind: Wind) -> Tensor:
        share = survey.sky.flatten(1) / (survey.sky.sum((1, 2))[:, None] + 1e-6)
        excess = weighted_moments(share[:, None], clouds.excess.flatten(1)[:, None])[:, 0, 0]
        cover = (share * clouds.probability.flatten(1)).sum(1)
        speed = norm(wind.velocity[:, 0], wind.velocity[:, 1]) * layer_height
        return torch.stack([cover, excess[:, 0], excess[:, 1], layer_height / 1000.0, survey.texture, speed], 1)
