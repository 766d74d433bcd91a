"""A site's all-sky cameras: their geometry, and their frames at the working size."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from solarnets.batch import Layout, Source
from solarnets.geometry.fisheye import Calibration, Fisheye
from solarnets.geometry.landmarks import find_sky, find_sun
from solarnets.geometry.sun_track import MIN_SIGHTINGS, SHORT_TRACK, fit_track, from_circle
from solarnets.predictors.base import camera_of

FITTING_FRAMES = 120


def channels_first(images: Tensor, shape: list[int]) -> Tensor:
    """RGB frames ``(n, rows, columns, 3)`` of any size as floats ``(n, 3, *shape)``."""
    images = images.permute(0, 3, 1, 2).float()
    if images.shape[2] != shape[0] or images.shape[3] != shape[1]:
        images = nn.functional.interpolate(images, shape, mode="bilinear", antialias=True)
    return images


class SkyViews(nn.Module):
    """One :class:`Fisheye` for each view. What the user did not give is found from the training frames."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        camera = camera_of(layout, "images")
        views, *self.shape = camera["shape"][:3]
        self.given: list[dict[str, Any] | None] = [*camera["details"].get("calibrations", []), *[None] * views][:views]
        self.cameras: Any = nn.ModuleList(Fisheye(self.shape, Calibration(**g) if g else None) for g in self.given)

    def fit(self, source: Source) -> list[str]:
        """Find each view's horizon and, where it is not known, its lens and north."""
        inputs, notes = source.sample("train", FITTING_FRAMES, frames=True).inputs, []
        images, sun = inputs["images"].cpu().numpy(), inputs["sun"].double().cpu().numpy()
        lag = (inputs["time"] - inputs.get("images_time", inputs["time"])).cpu().numpy()
        for view, (camera, given) in enumerate(zip(self.cameras, self.given, strict=True)):
            there = images[:, view].any((1, 2, 3))
            if not there.any():
                notes.append(f"Camera {view + 1} has no training frame, so its geometry is not known.")
                continue
            frames, mask = images[there, view], source.grid(f"horizon_mask.{view}")
            camera.sky = torch.as_tensor(find_sky(frames) if mask is None else mask, device=camera.sky.device)
            if given is None or given["north"] is None:
                start, fresh = Calibration(**given) if given else from_circle(frames), lag[there] < 60e9
                calibration, note = _orient(start, frames[fresh], sun[there][fresh], lens=given is None)
                camera.calibrate(calibration)
                notes.append(f"Camera {view + 1} {note} `solarnets calibrate` makes a data.calibration.")
        return notes

    @torch.jit.export
    def sky(self) -> Tensor:
        """The pixels that see the sky, ``(view, rows, columns)``."""
        return torch.stack([camera.sky for camera in self.cameras])

    @torch.jit.export
    def sun_pixel(self, sun: Tensor) -> Tensor:
        """``(batch, view, 2)`` for the Sun's angles."""
        return torch.stack([camera.sun_pixel(sun) for camera in self.cameras], 1)

    def forward(self, images: Tensor) -> Tensor:
        """Raw frames ``(batch, view, rows, columns, 3)`` as floats ``(batch, view, 3, rows, columns)``."""
        return channels_first(images.flatten(0, 1), self.shape).unflatten(0, [-1, images.shape[1]])


def _orient(start: Calibration, frames: np.ndarray, sun: np.ndarray, lens: bool) -> tuple[Calibration, str]:
    seen = np.array([find_sun(frame) for frame in frames]).reshape(-1, 2)
    found = np.isfinite(seen[:, 0])
    if found.sum() < MIN_SIGHTINGS:
        return start, "shows the Sun in too few training frames, so north is taken to be at the top, and may be wrong."
    scale = np.array(start.size) / frames.shape[2:0:-1]
    fit = fit_track(start, sun[found], (seen[found] + 0.5) * scale - 0.5, lens)
    short = ", too few to fix its lens and tilt" if fit.span < SHORT_TRACK else ""
    return (
        fit.calibration,
        f"was calibrated from {fit.trusted.sum()} sightings of the Sun over {fit.span:.0f} degrees{short}.",
    )
