"""From raw infrared frames to clouds alone (Terren-Serrano and Martinez-Ramon 2021, section 2.1)."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.clouds.atmosphere import Atmosphere, fit_profile, render_profile
from solarnets.clouds.height import cloud_height
from solarnets.clouds.infrared_mask import InfraredMask
from solarnets.clouds.sun_glare import SunGlare
from solarnets.clouds.window import WindowModel, WindowState
from solarnets.geometry.tracker import TrackerCamera
from solarnets.tensors import gaussian_blur

STANDARD_WEATHER = (5.0, -5.0, 1013.25)  # stands in until training data gives its own mean


class Survey(NamedTuple):
    """What frames show before anything fitted is applied. Images are ``(n, height, width)``.

    Attributes:
        sun_pixel: Column and row, ``(n, 2)``.
        offsets: Each pixel's from the Sun's, ``(n, 2, height, width)``.
        sky: True where the pixel is above the ground.
        temperature: Kelvin, without the Sun.
        glare: ``(n,)``; 1 for a clear Sun.
        profile: The frame's own atmosphere profile, ``(n, 2)``.
        residual: Temperature minus that profile.
        texture: RMS kelvin of the residual's fine structure, ``(n,)``.
        clear: Whether the frame is cloudless, ``(n,)``.
    """

    sun_pixel: Tensor
    offsets: Tensor
    sky: Tensor
    temperature: Tensor
    glare: Tensor
    profile: Tensor
    residual: Tensor
    texture: Tensor
    clear: Tensor


class Clouds(NamedTuple):
    """Images ``(n, height, width)`` of the clouds.

    Attributes:
        excess: Kelvin over the clear sky and the window.
        temperature: The paper's processed temperature: the excess plus the clear sky's level at the Sun.
        height: Metres.
        probability: That the pixel is cloud.
    """

    excess: Tensor
    temperature: Tensor
    height: Tensor
    probability: Tensor


def normalise(temperature: Tensor, span: float = 97.0) -> Tensor:
    """Each frame's kelvin above its minimum, as a share of the troposphere's ``span``."""
    return (temperature - temperature.amin((1, 2), keepdim=True)) / span


class InfraredClouds(nn.Module):
    """Takes the Sun, the atmosphere and the window out of frames, and finds cloud and its height.

    A frame counts as clear when the Sun's glare is strong and the sky around it is smooth. That needs no
    pyranometer, so a day of frames alone can teach the atmosphere and window models.

    Args:
        camera: Its optics.
        shape: Rows and columns.
        window_frames: Clear frames in the window model.
        cloud_threshold: Kelvin over the clear sky that make a pixel cloud.
        clear_glare: The least glare of a clear frame.
        clear_texture: Its most texture, in kelvin.
    """

    usual_weather: Tensor

    def __init__(
        self,
        camera: TrackerCamera,
        shape: tuple[int, int],
        window_frames: int = 250,
        cloud_threshold: float = 4.0,
        clear_glare: float = 0.85,
        clear_texture: float = 0.22,
    ) -> None:
        super().__init__()
        self.camera = camera
        self.clear_glare, self.clear_texture = float(clear_glare), float(clear_texture)
        self.radius = 0.45 * min(shape)  # the corners may show the camera's housing
        self.glare = SunGlare(shape)
        self.atmosphere = Atmosphere()
        self.window = WindowModel(shape, window_frames)
        self.mask = InfraredMask(cloud_threshold)
        self.fine, self.coarse = gaussian_blur(shape, 1.0), gaussian_blur(shape, 3.0)
        self.register_buffer("usual_weather", torch.tensor(STANDARD_WEATHER))

    def first_sun_pixel(self, batch: int) -> Tensor:
        """Where the Sun is taken to be until it is seen."""
        half = torch.ones_like(self.usual_weather[:1]).expand(batch)
        return torch.stack([half * self.glare.centre[0], half * self.glare.centre[1]], 1)

    def survey(self, frame: Tensor, elevation: Tensor, last_sun_pixel: Tensor) -> Survey:
        """Look at centikelvin frames ``(batch, time, height, width)``. The result has batch and time merged."""
        kelvin = frame.float() / 100.0
        sun_pixel = self.glare.locate(kelvin, self.camera.pixels, last_sun_pixel).flatten(0, 1)
        offsets = self.camera.offsets(sun_pixel)
        distance = offsets[:, 0].square() + offsets[:, 1].square()
        sky = self.camera.sky(sun_pixel, elevation.flatten())
        temperature, glare = self.glare(kelvin.flatten(0, 1), distance)
        near = (sky & (distance < self.radius**2)).float()
        profile = fit_profile(temperature, offsets[:, 1], near)
        residual = temperature - render_profile(profile, offsets[:, 1])
        detail = (self.fine(residual) - self.coarse(residual)).square()
        texture = ((detail * near).sum((1, 2)) / (near.sum((1, 2)) + 1e-6) + 1e-12).sqrt()
        clear = (glare > self.clear_glare) & (texture < self.clear_texture) & (elevation.flatten() > 10.0)
        return Survey(sun_pixel, offsets, sky, temperature, glare, profile, residual, texture, clear)

    def forward(self, survey: Survey, stains: Tensor, time: Tensor, sun: Tensor, weather: Tensor) -> Clouds:
        """The clouds of ``n`` frames, given their window stains, times, sun angles and weather (NaN if unknown)."""
        weather = torch.where(weather.isnan(), self.usual_weather, weather)
        profile = self.atmosphere(time, sun, weather)
        excess = survey.temperature - render_profile(profile, survey.offsets[:, 1]) - stains
        temperature = excess + profile[:, 0, None, None]
        height = cloud_height(temperature, weather)
        return Clouds(excess, temperature, height, self.mask(excess, height) * survey.sky)

    def learn_window(self, survey: Survey, state: WindowState) -> WindowState:
        """The window's state after the surveyed frames."""
        batch, (height, width) = state.stains.shape[0], state.stains.shape[1:]
        return self.window(survey.residual.view(batch, -1, height, width), survey.clear.view(batch, -1), state)

    @torch.no_grad()
    def fit(self, runs: Iterable[tuple[dict[str, Tensor], Tensor | None]]) -> int:
        """Fit the atmosphere, the first window and the mask. Returns how many frames were clear.

        Args:
            runs: Inputs of training frames in time order, each with its mask labels or ``None``.
        """
        sun_pixel, residuals = self.first_sun_pixel(1), self.window.fitted[None][:0]
        weathers, clear_rows, labelled = [], [], []
        for inputs, labels in runs:
            survey = self.survey(inputs["infrared"][None], inputs["sun"][None, :, 0], sun_pixel)
            sun_pixel, clear = survey.sun_pixel[-1:], survey.clear
            context = inputs["time"], inputs["sun"], inputs["weather"]
            weathers.append(inputs["weather"])
            clear_rows.append([part[clear] for part in (*context, survey.profile)])
            residuals = torch.cat([residuals, survey.residual[clear]])[-self.window.frames :]
            if labels is not None and (known := labels[:, 0, 0] >= 0).any():
                labelled.append([part[known] for part in (labels, *context, *survey)])

        mean = torch.cat(weathers).nanmean(0)
        self.usual_weather = torch.where(mean.isnan(), self.usual_weather, mean)
        time, sun, weather, profile = (torch.cat(parts) for parts in zip(*clear_rows, strict=True))
        self.atmosphere.fit(time, sun, torch.where(weather.isnan(), self.usual_weather, weather), profile)
        self.window.fit(residuals)
        if labelled:
            labels, time, sun, weather, *seen = (torch.cat(parts) for parts in zip(*labelled, strict=True))
            survey = Survey(*seen)
            clouds = self(survey, self.window.fitted, time, sun, weather)
            self.mask.fit(clouds.excess[survey.sky], clouds.height[survey.sky], labels[survey.sky])
        return len(profile)
