"""From raw infrared frames to clouds alone (Terren-Serrano and Martinez-Ramon 2021, section 2.1)."""

from collections.abc import Iterable
from typing import Final, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from solarnets.clouds.atmosphere import Atmosphere, fit_profile, render_profile
from solarnets.clouds.height import cloud_height
from solarnets.clouds.infrared_mask import InfraredMask
from solarnets.clouds.sun_glare import SunGlare
from solarnets.clouds.window import WindowModel, WindowState
from solarnets.geometry.tracker import TrackerCamera
from solarnets.tensors import gaussian_blur

# Air temperature and dew point in Celsius, and pressure in hPa. It stands in until training data gives its own mean.
STANDARD_WEATHER = (5.0, -5.0, 1013.25)

_TRUSTED_RADIUS = 0.45  # around the Sun, as a share of the short side; the corners may show the camera's housing
# Texture is what lies between two blurs, in pixels: the first takes out noise, and the second is the smooth sky.
_FINE_BLUR = 1.0
_COARSE_BLUR = 3.0


class Survey(NamedTuple):
    """What frames show before anything fitted is applied. Images are ``(n, height, width)``.

    Attributes:
        sun_pixel: Column and row, ``(n, 2)``.
        offsets: Each pixel's column and row minus the Sun's, ``(n, 2, height, width)``.
        sky: True where the pixel is above the ground.
        temperature: Kelvin, without the Sun.
        glare: The strength of the Sun's halo, ``(n,)``; 1 for a clear Sun.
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


class _Conditions(NamedTuple):
    """The int64 times ``(n,)``, Sun angles ``(n, 2)`` and weather ``(n, 3)`` of frames."""

    time: Tensor
    sun: Tensor
    weather: Tensor


class _ClearFrames(NamedTuple):
    """What the atmosphere model learns from: cloudless frames' conditions and their profiles ``(n, 2)``."""

    conditions: _Conditions
    profile: Tensor


class _LabelledFrames(NamedTuple):
    """What the mask learns from: frames with labels ``(n, height, width)``."""

    conditions: _Conditions
    survey: Survey
    labels: Tensor


_Record = TypeVar("_Record", _Conditions, Survey)


def _select(record: _Record, chosen: Tensor) -> _Record:
    """The chosen frames of a record."""
    return type(record)._make(field[chosen] for field in record)


def _join(records: list[_Record]) -> _Record:
    """One record with the frames of all."""
    fields = zip(*records, strict=True)
    return type(records[0])._make(torch.cat(parts) for parts in fields)


def normalise(temperature: Tensor, span: float = 97.0) -> Tensor:
    """Each frame's kelvin above its minimum, as a share of the troposphere's ``span``, ``(n, height, width)``."""
    coldest = temperature.amin((1, 2), keepdim=True)
    return (temperature - coldest) / span


class InfraredClouds(nn.Module):
    """Takes the Sun, the atmosphere and the window out of frames, and finds cloud and its height.

    A frame counts as clear when the Sun's glare is strong and the sky around it is smooth. That needs no
    pyranometer, so a day of frames alone can teach the atmosphere and window models.

    Args:
        camera: The camera's optics.
        shape: Rows and columns.
        window_frames: Clear frames in the window model.
        cloud_threshold: Kelvin over the clear sky that make a pixel cloud.
        clear_glare: The least glare of a clear frame.
        clear_texture: The most texture of a clear frame, in kelvin.
    """

    _CENTIKELVIN_PER_KELVIN: Final[float] = 100.0
    _LOWEST_CLEAR_ELEVATION: Final[float] = 10.0  # degrees; the atmosphere model describes no lower Sun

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
        self.clear_glare = float(clear_glare)
        self.clear_texture = float(clear_texture)
        self.radius = _TRUSTED_RADIUS * min(shape)
        self.glare = SunGlare(shape)
        self.atmosphere = Atmosphere()
        self.window = WindowModel(shape, window_frames)
        self.mask = InfraredMask(cloud_threshold)
        self.fine = gaussian_blur(shape, _FINE_BLUR)
        self.coarse = gaussian_blur(shape, _COARSE_BLUR)
        self.register_buffer("usual_weather", torch.tensor(STANDARD_WEATHER))

    def first_sun_pixel(self, batch: int) -> Tensor:
        """Where the Sun is taken to be until it is seen: the frame's centre, as column and row, ``(batch, 2)``."""
        column, row = self.glare.centre
        ones = self.usual_weather.new_ones([batch])
        return torch.stack([ones * column, ones * row], 1)

    def _texture(self, residual: Tensor, weight: Tensor) -> Tensor:
        """The weighted RMS of the fine structure of ``(n, height, width)`` images, ``(n,)``."""
        detail = self.fine(residual) - self.coarse(residual)
        total = (detail.square() * weight).sum((1, 2))
        mean_square = total / (weight.sum((1, 2)) + 1e-6)
        return (mean_square + 1e-12).sqrt()

    def _is_clear(self, glare: Tensor, texture: Tensor, elevation: Tensor) -> Tensor:
        bright_sun = glare > self.clear_glare
        smooth_sky = texture < self.clear_texture
        high_sun = elevation > self._LOWEST_CLEAR_ELEVATION
        return bright_sun & smooth_sky & high_sun

    def survey(self, frame: Tensor, elevation: Tensor, last_sun_pixel: Tensor) -> Survey:
        """Find the Sun, take it out, and tell whether each frame is clear.

        Args:
            frame: Centikelvin, ``(batch, time, height, width)``.
            elevation: The Sun's, in degrees, ``(batch, time)``.
            last_sun_pixel: The Sun's column and row before the first frame, ``(batch, 2)``.

        Returns:
            The findings, with batch and time merged into ``n``.
        """
        kelvin = frame.float() / self._CENTIKELVIN_PER_KELVIN
        sun_pixel = self.glare.locate(kelvin, self.camera.pixels, last_sun_pixel).flatten(0, 1)
        elevation = elevation.flatten()
        sky = self.camera.sky(sun_pixel, elevation)

        offsets = self.camera.offsets(sun_pixel)
        columns, rows = offsets.unbind(1)
        squared_distance = columns.square() + rows.square()
        temperature, glare = self.glare(kelvin.flatten(0, 1), squared_distance)

        near_sun = squared_distance < self.radius**2
        trusted = (sky & near_sun).float()
        profile = fit_profile(temperature, rows, trusted)
        residual = temperature - render_profile(profile, rows)
        texture = self._texture(residual, trusted)
        clear = self._is_clear(glare, texture, elevation)
        return Survey(sun_pixel, offsets, sky, temperature, glare, profile, residual, texture, clear)

    def _filled(self, weather: Tensor) -> Tensor:
        """The weather, with the usual value wherever it is unknown."""
        return torch.where(weather.isnan(), self.usual_weather, weather)

    def forward(self, survey: Survey, stains: Tensor, time: Tensor, sun: Tensor, weather: Tensor) -> Clouds:
        """Take the clear sky and the window out of surveyed frames, which leaves the clouds.

        Args:
            survey: Of ``n`` frames.
            stains: The window's pattern in kelvin, ``(n, height, width)`` or ``(height, width)``.
            time: int64 UTC nanoseconds, ``(n,)``.
            sun: Elevation and azimuth in degrees, ``(n, 2)``.
            weather: Air temperature and dew point in Celsius and pressure in hPa, ``(n, 3)``; NaN if unknown.

        Returns:
            The clouds' temperature, height and probability.
        """
        weather = self._filled(weather)
        profile = self.atmosphere(time, sun, weather)
        rows = survey.offsets[:, 1]
        excess = survey.temperature - render_profile(profile, rows) - stains
        level_at_sun = profile[:, 0, None, None]
        temperature = excess + level_at_sun
        height = cloud_height(temperature, weather)
        probability = self.mask(excess, height) * survey.sky
        return Clouds(excess, temperature, height, probability)

    def learn_window(self, survey: Survey, state: WindowState) -> WindowState:
        """The window's state after the surveyed frames."""
        batch, height, width = state.stains.shape
        residual = survey.residual.view(batch, -1, height, width)
        clear = survey.clear.view(batch, -1)
        return self.window(residual, clear, state)

    @torch.no_grad()
    def fit(self, runs: Iterable[tuple[dict[str, Tensor], Tensor | None]]) -> int:
        """Fit the usual weather, the atmosphere, the first window and the mask.

        Args:
            runs: Inputs of training frames in time order, each with its mask labels ``(n, height, width)`` or
                ``None``. A frame without labels is -1 throughout.

        Returns:
            How many frames were clear.
        """
        sun_pixel = self.first_sun_pixel(1)
        clear_residuals = self.window.fitted.new_zeros([0, *self.window.fitted.shape])
        weathers = []
        clear_frames = []
        labelled_frames = []
        for inputs, labels in runs:
            conditions = _Conditions(inputs["time"], inputs["sun"], inputs["weather"])
            elevation = conditions.sun[:, 0]
            survey = self.survey(inputs["infrared"][None], elevation[None], sun_pixel)
            sun_pixel = survey.sun_pixel[-1:]
            weathers.append(conditions.weather)

            clear = survey.clear
            clear_frames.append(_ClearFrames(_select(conditions, clear), survey.profile[clear]))
            clear_residuals = torch.cat([clear_residuals, survey.residual[clear]])
            clear_residuals = clear_residuals[-self.window.frames :]  # the window model reads no more

            if labels is None:
                continue
            known = labels[:, 0, 0] >= 0
            if known.any():
                frames = _LabelledFrames(_select(conditions, known), _select(survey, known), labels[known])
                labelled_frames.append(frames)

        self.usual_weather = self._filled(torch.cat(weathers).nanmean(0))
        self._fit_atmosphere(clear_frames)
        self.window.fit(clear_residuals)
        if labelled_frames:
            self._fit_mask(labelled_frames)
        return sum(len(frames.profile) for frames in clear_frames)

    def _fit_atmosphere(self, runs: list[_ClearFrames]) -> None:
        conditions = _join([run.conditions for run in runs])
        profile = torch.cat([run.profile for run in runs])
        weather = self._filled(conditions.weather)
        self.atmosphere.fit(conditions.time, conditions.sun, weather, profile)

    def _fit_mask(self, runs: list[_LabelledFrames]) -> None:
        """Fit the mask to the pixels above the ground. The atmosphere and the window must be fitted first."""
        conditions = _join([run.conditions for run in runs])
        survey = _join([run.survey for run in runs])
        labels = torch.cat([run.labels for run in runs])
        clouds = self(survey, self.window.fitted, conditions.time, conditions.sun, conditions.weather)
        sky = survey.sky
        self.mask.fit(clouds.excess[sky], clouds.height[sky], labels[sky])
