"""A site's all-sky cameras: their geometry, and their frames at the working size."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from solarnets.batch import Layout, Source
from solarnets.geometry.fisheye import Calibration, Fisheye
from solarnets.geometry.landmarks import find_sky, find_sun
from solarnets.geometry.sun_track import MIN_SIGHTINGS, SHORT_TRACK, fit_track, from_circle
from solarnets.predictors.base import camera_of

FITTING_FRAMES = 120  # evenly spaced training frames, from which the geometry and the mask are fitted

_MOST_LAG_NS = 60e9  # of a frame behind its row's Sun angles; in a minute the Sun moves a quarter of a degree

_PlainCalibration = dict[str, Any]  # the fields of a Calibration, as its YAML file holds them


class _Orientation(NamedTuple):
    """A camera's calibration, and the rest of a sentence about the camera that says how it was found."""

    calibration: Calibration
    note: str


def channels_first(images: Tensor, shape: list[int]) -> Tensor:
    """RGB frames ``(n, rows, columns, 3)`` of any size as floats ``(n, 3, *shape)``."""
    images = images.permute(0, 3, 1, 2).float()
    rows, columns = shape
    if images.shape[2] != rows or images.shape[3] != columns:
        # Kornia's resize does not script, and with antialiasing takes 3.8 times as long.
        images = nn.functional.interpolate(images, shape, mode="bilinear", antialias=True)
    return images


class SkyViews(nn.Module):
    """One :class:`Fisheye` for each view. What the user did not give is found from the training frames.

    Args:
        layout: The data, which must have all-sky ``images``.

    Attributes:
        shape: Rows and columns of the working size.
        given: The user's calibration of each view, or ``None``.
        cameras: The geometry of each view.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        camera = camera_of(layout, "images")
        views, rows, columns = camera["shape"][:3]
        self.shape = [rows, columns]
        calibrations = camera["details"].get("calibrations", [])[:views]
        missing = [None] * (views - len(calibrations))
        self.given: list[_PlainCalibration | None] = [*calibrations, *missing]
        cameras = [Fisheye(self.shape, Calibration(**given) if given else None) for given in self.given]
        self.cameras = cast(Sequence[Fisheye], nn.ModuleList(cameras))

    def fit(self, source: Source) -> list[str]:
        """Find each view's horizon and, where they are not known, its lens and north. Returns notes for the user."""
        inputs = source.sample("train", FITTING_FRAMES, frames=True).inputs
        images = inputs["images"].cpu().numpy()  # (n, view, rows, columns, 3)
        sun = inputs["sun"].double().cpu().numpy()
        lag_ns = inputs["time"] - inputs.get("images_time", inputs["time"])
        fresh = lag_ns.cpu().numpy() < _MOST_LAG_NS
        notes = []
        for view in range(len(self.cameras)):
            present = images[:, view].any((1, 2, 3))  # a camera that is down gives zeros
            if not present.any():
                notes.append(f"Camera {view + 1} has no training frame, so its geometry is not known.")
                continue
            frames = images[present, view]
            self._fit_horizon(view, frames, source.grid(f"horizon_mask.{view}"))
            notes += self._fit_optics(view, frames, sun[present], fresh[present])
        return notes

    def _fit_horizon(self, view: int, frames: np.ndarray, horizon_mask: np.ndarray | None) -> None:
        """Set the pixels of a view that see the sky: by the user's mask, or else as its frames show them."""
        camera = self.cameras[view]
        sky = find_sky(frames) if horizon_mask is None else horizon_mask
        camera.sky = torch.as_tensor(sky, device=camera.sky.device)

    def _fit_optics(self, view: int, frames: np.ndarray, sun: np.ndarray, fresh: np.ndarray) -> list[str]:
        """Calibrate a view from the Sun in its ``fresh`` frames, unless its north was given. Returns notes."""
        given = self.given[view]
        if given is not None and given["north"] is not None:
            return []
        start = Calibration(**given) if given else from_circle(frames)
        found = _orient(start, frames[fresh], sun[fresh], lens=given is None)
        self.cameras[view].calibrate(found.calibration)
        return [f"Camera {view + 1} {found.note} `solarnets calibrate` makes a data.calibration."]

    @torch.jit.export
    def sky(self) -> Tensor:
        """The pixels that see the sky, ``(view, rows, columns)``."""
        return torch.stack([camera.sky for camera in self.cameras])

    @torch.jit.export
    def sun_pixel(self, sun: Tensor) -> Tensor:
        """The Sun's column and row in each view, ``(batch, view, 2)``, for its elevation and azimuth in degrees."""
        return torch.stack([camera.sun_pixel(sun) for camera in self.cameras], 1)

    def forward(self, images: Tensor) -> Tensor:
        """Raw frames ``(batch, view, rows, columns, 3)`` as floats ``(batch, view, 3, rows, columns)``."""
        views = images.shape[1]
        resized = channels_first(images.flatten(0, 1), self.shape)
        return resized.unflatten(0, [-1, views])


def _orient(start: Calibration, frames: np.ndarray, sun: np.ndarray, lens: bool) -> _Orientation:
    """Fit a calibration to where the frames show the Sun.

    Args:
        start: The first guess, which stays if the Sun is seen too seldom.
        frames: ``(n, rows, columns, 3)``.
        sun: Elevation and azimuth in degrees, ``(n, 2)``.
        lens: Whether the lens is fitted too, or only the way in which the camera is turned.
    """
    sightings = np.array([find_sun(frame) for frame in frames]).reshape(-1, 2)  # NaN where the Sun is hidden
    seen = np.isfinite(sightings[:, 0])
    if seen.sum() < MIN_SIGHTINGS:
        note = "shows the Sun in too few training frames, so north is taken to be at the top, and may be wrong."
        return _Orientation(start, note)
    # The calibration may refer to frames of another size. Scaling is about their corner, not the first pixel's centre.
    rows, columns = frames.shape[1:3]
    scale = np.array(start.size) / (columns, rows)
    pixels = (sightings[seen] + 0.5) * scale - 0.5
    fit = fit_track(start, sun[seen], pixels, lens)
    caveat = ", too few to fix its lens and tilt" if fit.span < SHORT_TRACK else ""
    note = f"was calibrated from {fit.trusted.sum()} sightings of the Sun over {fit.span:.0f} degrees{caveat}."
    return _Orientation(fit.calibration, note)
