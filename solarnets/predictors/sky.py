"""The all-sky chain (Magnone et al. 2017): cloud map, motion, forecast map, and the cover around the Sun."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Layout, Source
from solarnets.clouds.masks import CloudMask, Examples, blue_ratio, masked_mean
from solarnets.errors import InputError, check_choice
from solarnets.geometry.fisheye import direction_of, plane_directions
from solarnets.motion.advection import advect, diffuse
from solarnets.motion.hmd import HeuristicMotion, Persistence
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.motion.piv import Piv
from solarnets.predictors.base import Encoder, camera_of
from solarnets.predictors.columns import Column
from solarnets.predictors.sky_views import FITTING_FRAMES, SkyViews
from solarnets.tensors import gaussian_blur, resize

METHODS = {"persistence": Persistence, "hmd": HeuristicMotion, "piv": Piv, "lucas_kanade": LucasKanade}
DESCRIPTORS = ("cloud cover", "mean blue ratio", "its spread", "brightness", "speed")
RINGS = (3.0, 7.0, 15.0, 30.0)  # degrees around the Sun
SMOOTHINGS = (0.0, 0.5, 1.0, 2.0, 4.0)  # hundredths of the map's width, times the root of the minutes ahead
MIN_CHOICE_ROWS = 20  # validation forecasts of a horizon, under which its method stays the default
MAX_CHOICE_ROWS = 320
NODES = 16  # on a side of a dense wind field


class CloudMap(NamedTuple):
    """Frames on the cloud plane, north up. The first three are ``(n, size, size)``.

    Attributes:
        cloud: The probability of cloud.
        ratio: The blue ratio.
        brightness: From 0 to 1.
        valid: Where the camera sees the plane, ``(size, size)``.
    """

    cloud: Tensor
    ratio: Tensor
    brightness: Tensor
    valid: Tensor


def matching_error(forecast: Tensor, actual: Tensor, valid: Tensor) -> Tensor:
    """The share of valid pixels that two soft maps classify differently (eq. 6)."""
    return masked_mean(((forecast > 0.5) != (actual > 0.5)).float(), valid)


class SkyEncoder(Encoder):
    """Features of the first all-sky camera. Each horizon has its own motion method and smoothing.

    Args:
        layout: The data.
        mask: Finds the cloud.
        methods: Names from ``METHODS`` to choose from; the last is the default. Each gives one global vector,
            or a field if ``dense_`` comes before it. HMD and PIV match cloud maps, and Lucas-Kanade colour.
        choose: Whether validation frames choose the method and the smoothing of each horizon.
        size: Pixels on a side of the cloud map, at most.
        max_zenith: Degrees from the zenith at which the map ends.
        memory: Pairs of frames over which motion is averaged.
        radius: Degrees around the Sun in which the cover is taken.
        mask_from: The ``model.ckpt`` of an ``experiment=cloud_mask`` run, whose fitted mask is taken.
    """

    horizons: Tensor
    directions: Tensor
    dense: Tensor
    method: Tensor
    smoothing: Tensor

    def __init__(
        self,
        layout: Layout,
        mask: CloudMask,
        methods: Sequence[str] = ("persistence", "hmd", "piv", "lucas_kanade", "dense_lucas_kanade"),
        choose: bool = True,
        size: int = 128,
        max_zenith: float = 65.0,
        memory: int = 5,
        radius: float = 10.0,
        mask_from: str | None = None,
    ) -> None:
        plain = {name: value for name, value in vars(mask).items() if isinstance(value, float)}
        settings = type(mask), plain, methods, size, max_zenith, memory, radius
        super().__init__("images", descriptors=len(DESCRIPTORS), settings=settings)
        if isinstance(methods, str) or not methods or not 0 < max_zenith <= 85 or memory < 1 or size < 24:
            raise InputError(
                "camera needs a list of methods, a max_zenith up to 85, a memory from 1 and a size from 24."
            )
        for name in methods:
            check_choice("camera.methods", name.removeprefix("dense_"), list(METHODS))
        self.views, self.mask, self.mask_from, self.names = SkyViews(layout), mask, mask_from or "", list(methods)
        size = min(size, max(24, min(self.views.shape)))
        self.memory, self.max_gap = memory, float(camera_of(layout, "images")["max_gap"])
        self.lowest, self.radii = 90.0 - max_zenith, [math.radians(angle) for angle in (radius, *RINGS)]
        distinct = list(dict.fromkeys(name.removeprefix("dense_") for name in methods))
        self.motions = nn.ModuleList(METHODS[name]((size, size)) for name in distinct)
        self.on_colour = [name == "lucas_kanade" for name in distinct]
        self.sources = [distinct.index(name.removeprefix("dense_")) for name in methods]
        self.background, self.pool = (
            gaussian_blur((size, size), size / 16),
            gaussian_blur((size, size), size / 16, (NODES, NODES)),
        )
        self.choose, self.nodes, self.validation_error = choose, NODES, math.nan
        self.to_pixels = resize((NODES, NODES), (size, size))
        self.register_buffer("horizons", 60.0 * torch.tensor(layout.horizons), persistent=False)
        self.register_buffer("directions", plane_directions(size, max_zenith), persistent=False)
        self.register_buffer("dense", torch.tensor([name.startswith("dense_") for name in methods]), persistent=False)
        self.register_buffer("method", torch.full((len(layout.horizons),), len(methods) - 1))
        self.register_buffer("smoothing", torch.full((len(layout.horizons),), 1.0))

    @torch.jit.unused
    def columns(self) -> list[Column]:
        sectors = range(len(self.horizons))
        return [
            *(Column("sky", name) for name in DESCRIPTORS),
            *(Column(group, "around the Sun", s) for group in ("cover", "upwind") for s in sectors),
            *(Column("circumsolar", f"{name} {ring:g}") for name in ("cloud", "ratio", "brightness") for ring in RINGS),
        ]

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        size, like = self.directions.shape[0], self.directions
        return {
            "images_times": self.method.new_zeros([batch, self.memory]),
            "images_previous": like.new_zeros([batch, 2, size, size]),
            "images_motion": like.new_zeros([batch, self.memory, len(self.on_colour), 3, self.nodes, self.nodes]),
        }

    def cloud_map(self, images: Tensor, sun: Tensor) -> CloudMap:
        """Of raw frames ``(n, view, rows, columns, 3)`` at sun angles ``(n, 2)``."""
        camera, image = self.views.cameras[0], self.views(images[:, :1])[:, 0]
        cloud = self.mask(image, camera.sky[None], camera.sun_pixel(sun)).sigmoid()
        flat = camera.forward(torch.stack([cloud, blue_ratio(image), image.mean(1) / 255], 1), self.directions)
        seen = camera.forward(camera.sky[None, None].float(), self.directions)[0, 0] > 0.99
        return CloudMap(
            flat[:, 0], flat[:, 1], flat[:, 2], seen & (self.directions[..., 2] >= math.sin(math.radians(self.lowest)))
        )

    def trace(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudMap, Tensor, dict[str, Tensor]]:
        """The maps, each method's wind in pixels a second ``(n, method, 2, nodes, nodes)``, and the next state."""
        time, now = inputs["time"], self.cloud_map(inputs["images"].flatten(0, 1), inputs["sun"].flatten(0, 1))
        batch, length, seen = time.shape[0], time.shape[1], now.valid.float()
        detail = now.ratio - self.background(now.ratio * seen) / (self.background(seen) + 1e-6)
        current = torch.stack([now.cloud, detail * seen], 1)
        maps = torch.cat([state["images_previous"][:, None], current.unflatten(0, [batch, length])], 1)
        times = torch.cat([state["images_times"], time], 1)
        elapsed = (times.diff(dim=1)[:, -length:] / 1e9).float().reshape(-1, 1, 1, 1)
        paired = (elapsed > 0) & (elapsed <= self.max_gap)
        weight = seen * ((0.97 - now.brightness) / 0.1).clamp(0.0, 1.0)  # the Sun's glare stands still
        previous, fields = maps[:, :-1].flatten(0, 1), []
        for number, method in enumerate(self.motions):
            channel = 1 if self.on_colour[number] else 0
            flow, confidence = method(previous[:, channel], current[:, channel], weight)
            trust = (confidence * weight)[:, None] * paired
            fields.append(self.pool(torch.cat([trust * flow / elapsed.clamp(min=1.0), trust], 1)))
        motion = torch.cat([state["images_motion"], torch.stack(fields, 1).unflatten(0, [batch, length])], 1)

        age = (time[:, :, None] - times[:, 1:].unfold(1, self.memory, 1)) / 1e9
        recent = ((age >= 0) & (age < self.memory * self.max_gap))[:, :, None, None, None, None]
        sums = (motion[:, 1:].unfold(1, self.memory, 1) * recent).sum(-1).flatten(0, 1)
        sums = torch.stack([sums[:, source] for source in self.sources], 1)
        whole = sums.mean((3, 4), keepdim=True)
        sums = torch.where(self.dense[:, None, None, None], sums + 0.1 * whole, whole)  # weak nodes follow the rest
        after = {
            "images_times": times[:, -self.memory :],
            "images_previous": maps[:, -1],
            "images_motion": motion[:, -self.memory :],
        }
        return now, sums[:, :, :2] / (sums[:, :, 2:] + 1e-9), after

    def carried(self, now: CloudMap, wind: Tensor, method: Tensor) -> Tensor:
        """The cloud at each horizon by that horizon's method, ``(n, horizon, size, size)``.

        Where the air comes from outside the map, the cloud that is there now stays.
        """
        shift = self.to_pixels(wind[:, method] * self.horizons[:, None, None, None])
        seen = now.valid.float().expand_as(now.cloud)
        start = torch.stack([now.cloud * seen, seen], 1)[:, None].expand_as(shift)
        moved = advect(start.flatten(0, 1), shift.flatten(0, 1), 2)
        image = (moved.image * moved.valid[:, None]).view_as(shift)
        return image[:, :, 0] + (1 - image[:, :, 1]) * now.cloud[:, None]

    def smoothed(self, cloud: Tensor, valid: Tensor, smoothing: Tensor) -> Tensor:
        """Blurred by ``smoothing`` for each horizon, since small clouds do not last."""
        sigma, seen = smoothing * (self.horizons / 60).sqrt() * valid.shape[0] / 100, valid.float()
        return diffuse(cloud * seen, sigma) / (diffuse(seen[None, None], sigma) + 1e-6)

    def ahead(self, now: CloudMap, wind: Tensor) -> Tensor:
        """The forecast maps, ``(n, horizon, size, size)``."""
        return self.smoothed(self.carried(now, wind, self.method), now.valid, self.smoothing)

    def around_sun(self, sun: Tensor, valid: Tensor) -> Tensor:
        """Weights that sum to 1 within ``radius`` and each of ``RINGS``, ``(n, disc, size, size)``.

        A Sun below the map counts as on its edge.
        """
        aim = direction_of(torch.stack([sun[:, 0].clamp(min=self.lowest), sun[:, 1]], 1))
        angle = (self.directions @ aim.T).permute(2, 0, 1).clamp(-1.0, 1.0).acos()
        discs = torch.stack([(8 * (1 - angle / radius)).clamp(-30.0, 0.0) for radius in self.radii], 1).exp() * valid
        return discs / (discs.sum((2, 3), keepdim=True) + 1e-30)

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        now, wind, state = self.trace(inputs, state)
        discs = self.around_sun(inputs["sun"].flatten(0, 1), now.valid).flatten(2)
        fields = torch.stack([now.cloud, now.ratio, now.brightness], 1)
        near, means = fields.flatten(2) @ discs.transpose(1, 2), masked_mean(fields, now.valid)
        cover = (self.ahead(now, wind).flatten(2) * discs[:, :1]).sum(2)
        spread = masked_mean((now.ratio - means[:, 1, None, None]).square(), now.valid).sqrt()
        speed = 6000 * wind[:, -1].mean((2, 3)).norm(2, 1) / now.valid.shape[0]
        sky = torch.stack([means[:, 0], means[:, 1], spread, means[:, 2], speed], 1)
        features = torch.cat([sky, cover, cover - near[:, 0, :1], near[:, :, 1:].flatten(1)], 1)
        return features.unflatten(0, [inputs["time"].shape[0], -1]), state

    def fit(self, source: Source) -> list[str]:
        notes = self.views.fit(source)
        if not self.mask_from:
            inputs, camera = source.sample("train", FITTING_FRAMES, frames=True).inputs, self.views.cameras[0]
            there = inputs["images"][:, 0].flatten(1).any(1).bool()
            image, sun = self.views(inputs["images"][there])[:, 0], camera.sun_pixel(inputs["sun"][there])
            notes += self.mask.fit(Examples(image, camera.sky[None], sun, -torch.ones_like(image[:, 0])))
        return notes + (self._choose(source) if self.choose else [])

    @torch.no_grad()
    def _choose(self, source: Source) -> list[str]:
        """Give each horizon the method and smoothing with the least matching error on validation rows."""
        errors, counts, state = [], torch.zeros_like(self.method), self.initial_state(1)
        for batch in source.stream(
            "images", "validation", 32, "Choosing the motion", self.memory, True, MAX_CHOICE_ROWS
        ):
            now, wind, state = self.trace({name: value[None] for name, value in batch.inputs.items()}, state)
            actual, known = self.later_maps(batch.labels["future"], batch.labels["future_sun"])
            known &= batch.labels["counted"][:, None]
            counts += known.sum(0)
            tried = []
            for number in range(len(self.names)):
                cloud = self.carried(now, wind, torch.full_like(self.method, number))
                maps = (self.smoothed(cloud, now.valid, torch.full_like(self.smoothing, s)) for s in SMOOTHINGS)
                tried += [(matching_error(forecast, actual, now.valid) * known).sum(0) for forecast in maps]
            errors.append(torch.stack(tried))
        enough = counts >= MIN_CHOICE_ROWS
        if errors:
            least, best = torch.stack(errors).sum(0).min(0)
            self.validation_error = float((least / counts).nanmean())
            self.method = torch.where(enough, best // len(SMOOTHINGS), self.method)
            self.smoothing = torch.where(
                enough, self.smoothing.new_tensor(SMOOTHINGS)[best % len(SMOOTHINGS)], self.smoothing
            )
        chosen = [
            f"{seconds / 60:g} min {self.names[number]}" + ("" if sure else " (too few validation frames to choose)")
            for seconds, number, sure in zip(self.horizons.tolist(), self.method.tolist(), enough.tolist(), strict=True)
        ]
        return [f"Cloud motion: {'; '.join(chosen)}."]

    def later_maps(self, images: Tensor, sun: Tensor) -> tuple[Tensor, Tensor]:
        """The cloud in frames ``(n, horizon, view, rows, columns, 3)``, and which of them are not blank."""
        cloud = self.cloud_map(images.flatten(0, 1), sun.flatten(0, 1)).cloud
        return cloud.unflatten(0, images.shape[:2]), images[:, :, 0].flatten(2).any(2).bool()
