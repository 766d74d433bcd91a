"""The all-sky chain (Magnone et al. 2017): cloud map, motion, forecast map, and the cover around the Sun.

In shapes, ``n`` stands for the batch and time axes merged. TorchScript cannot read a module's constants, so the
scripted steps take theirs as default arguments.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from solarnets.adjustment import Adjustment
from solarnets.batch import Layout, Source
from solarnets.clouds.masks import CloudMask, Examples, blue_ratio
from solarnets.errors import InputError, check_choice
from solarnets.geometry.fisheye import direction_of, plane_directions, project
from solarnets.geometry.misalignment import Misalignment
from solarnets.motion.advection import advect, diffuse
from solarnets.motion.hmd import HeuristicMotion, Persistence
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.motion.piv import Piv
from solarnets.predictors.base import Encoder, camera_of
from solarnets.predictors.columns import Column
from solarnets.predictors.sky_maps import (
    CloudMap,
    FlowHistory,
    LaterMaps,
    MapPairs,
    SkyTrace,
    describe_sky,
    flow_weight,
    matching_error,
    soft_disc,
)
from solarnets.predictors.sky_views import FITTING_FRAMES, SkyViews
from solarnets.tensors import gaussian_blur, resize

METHODS = {"persistence": Persistence, "hmd": HeuristicMotion, "piv": Piv, "lucas_kanade": LucasKanade}
DESCRIPTORS = ("cloud cover", "mean blue ratio", "its spread", "brightness", "speed")
RINGS = (3.0, 7.0, 15.0, 30.0)  # degrees around the Sun
SMOOTHINGS = (0.0, 0.5, 1.0, 2.0, 4.0)  # hundredths of the map's width, times the root of the minutes ahead
MIN_CHOICE_ROWS = 20  # validation forecasts of a horizon, under which its method stays the default
MAX_CHOICE_ROWS = 320  # each is forecast by every method and smoothing, so more would be slow
NODES = 16  # on a side of a dense wind field

_DENSE = "dense_"  # before a method's name: it gives a field of vectors instead of one
_LEAST_SIZE = 24  # pixels on a side of the map
_MOST_ZENITH = 85  # degrees: the cloud plane grows without bound towards the horizon
_DEFAULT_SMOOTHING = 1.0  # the middle one of SMOOTHINGS
_CHOICE_RUN = 32  # consecutive frames in each stretch on which the methods are compared
_ALL_SKY = 0.99  # the share of sky from which a resampled pixel counts as untouched by the horizon
_WHOLE_MAP_SHARE = 0.1  # of the whole map's flow that joins each node's, so that weak nodes follow the rest


def _check_settings(methods: Sequence[str], size: int, max_zenith: float, memory: int) -> None:
    """Refuse settings from which no :class:`SkyEncoder` can be built."""
    no_list = isinstance(methods, str) or not methods
    if no_list or not 0 < max_zenith <= _MOST_ZENITH or memory < 1 or size < _LEAST_SIZE:
        raise InputError(
            f"camera needs a list of methods, a max_zenith up to {_MOST_ZENITH}, a memory from 1 "
            f"and a size from {_LEAST_SIZE}."
        )
    for name in methods:
        check_choice("camera.methods", name.removeprefix(_DENSE), list(METHODS))


def _extend_history(time: Tensor, flows: Tensor, state: dict[str, Tensor]) -> FlowHistory:
    """The remembered frames, followed by the new ones at ``time`` ``(batch, time)`` with their pooled ``flows``."""
    runs = flows.unflatten(0, [time.shape[0], time.shape[1]])
    times = torch.cat([state["images_times"], time], 1)
    return FlowHistory(times, torch.cat([state["images_motion"], runs], 1))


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

    Attributes:
        motions: One module for each distinct method, which its global and its dense form share.
        sources: For each of ``methods``, its position in ``motions``.
        method: For each horizon, its position in ``methods``.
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
        thresholds = {name: value for name, value in vars(mask).items() if isinstance(value, float)}
        settings = (type(mask), thresholds, methods, size, max_zenith, memory, radius)
        super().__init__("images", descriptors=len(DESCRIPTORS), settings=settings)
        _check_settings(methods, size, max_zenith, memory)
        self.views = SkyViews(layout)
        self.mask = mask
        self.mask_from = mask_from or ""
        self.names = list(methods)
        self.choose = choose
        self.validation_error = math.nan
        self.memory = memory
        self.max_gap = float(camera_of(layout, "images")["max_gap"])
        self.lowest = 90.0 - max_zenith  # the elevation of the map's edge, in degrees
        self.radii = [math.radians(angle) for angle in (radius, *RINGS)]

        size = min(size, max(_LEAST_SIZE, min(self.views.shape)))  # no finer than the frames
        shape = (size, size)
        bare_names = [name.removeprefix(_DENSE) for name in methods]
        distinct = list(dict.fromkeys(bare_names))
        self.motions = nn.ModuleList(METHODS[name](shape) for name in distinct)
        self.on_colour = [name == "lucas_kanade" for name in distinct]
        self.sources = [distinct.index(name) for name in bare_names]

        node_spacing = size / NODES
        self.nodes = NODES
        self.background = gaussian_blur(shape, node_spacing)
        self.pool = gaussian_blur(shape, node_spacing, (NODES, NODES))
        self.to_pixels = resize((NODES, NODES), shape)

        self.misalignment = Misalignment()
        self.threshold_change = Adjustment("the mask's threshold", usual=2.0, unit="in log-odds")
        self.sharpness_change = Adjustment("its sharpness", usual=0.5)
        self.speed_change = Adjustment("the streamline's speed", usual=0.15)
        self.smoothing_change = Adjustment("its smoothing", usual=0.5)

        per_horizon = (len(layout.horizons),)
        dense = [name.startswith(_DENSE) for name in methods]
        self.register_buffer("horizons", 60.0 * torch.tensor(layout.horizons), persistent=False)  # seconds
        self.register_buffer("directions", plane_directions(size, max_zenith), persistent=False)
        self.register_buffer("dense", torch.tensor(dense), persistent=False)
        self.register_buffer("method", torch.full(per_horizon, len(methods) - 1))
        self.register_buffer("smoothing", torch.full(per_horizon, _DEFAULT_SMOOTHING))

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The names of the features. The descriptors of the whole sky come first."""
        columns = [Column("sky", name) for name in DESCRIPTORS]
        for group in ("cover", "upwind"):
            columns += [Column(group, "around the Sun", sector) for sector in range(len(self.horizons))]
        for name in ("cloud", "ratio", "brightness"):
            columns += [Column("circumsolar", f"{name} {ring:g}") for ring in RINGS]
        return columns

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet. :meth:`_next_state` says what it holds."""
        size = self.directions.shape[0]
        flows_shape = [batch, self.memory, len(self.on_colour), 3, self.nodes, self.nodes]
        return {
            "images_times": self.method.new_zeros([batch, self.memory]),
            "images_previous": self.directions.new_zeros([batch, 2, size, size]),
            "images_motion": self.directions.new_zeros(flows_shape),
        }

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Features ``(batch, time, column)`` for the arguments of :meth:`trace`, and the state after the last frame."""
        now, wind, state = self.trace(inputs, state)
        discs = self.around_sun(inputs["sun"].flatten(0, 1), now.valid).flatten(2)  # (n, disc, pixel)
        fields = torch.stack([now.cloud, now.ratio, now.brightness], 1)
        disc_means = fields.flatten(2) @ discs.transpose(1, 2)  # (n, field, disc)
        cover_now = disc_means[:, 0, :1]  # the cloud in the first disc, that of ``radius``
        ring_means = disc_means[:, :, 1:].flatten(1)
        forecast_maps = self.ahead(now, wind).flatten(2)  # (n, horizon, pixel)
        cover_ahead = (forecast_maps * discs[:, :1]).sum(2)
        descriptors = describe_sky(now, fields, wind)
        features = torch.cat([descriptors, cover_ahead, cover_ahead - cover_now, ring_means], 1)
        return features.unflatten(0, [inputs["time"].shape[0], -1]), state

    def trace(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> SkyTrace:
        """Map the cloud in a run of frames, and measure its motion.

        Args:
            inputs: ``time``, ``sun`` and the raw ``images``, each with a batch and a time axis.
            state: From :meth:`initial_state`, or from the call before.

        Returns:
            The maps, each method's wind, and the state after the last frame.
        """
        time = inputs["time"]
        now = self.cloud_map(inputs["images"].flatten(0, 1), inputs["sun"].flatten(0, 1))
        pairs = self._pair_with_previous(now, time, state)
        flows = self._flow_of_each_method(pairs, flow_weight(now))
        history = _extend_history(time, flows, state)
        wind = self._average_recent(history)
        return SkyTrace(now, wind, self._next_state(pairs, history))

    def cloud_map(self, images: Tensor, sun: Tensor) -> CloudMap:
        """The first camera's raw frames ``(n, view, rows, columns, 3)`` on the cloud plane, for a Sun ``(n, 2)``."""
        camera = self.views.cameras[0]
        image = self.views(images[:, :1])[:, 0]  # (n, 3, rows, columns)
        sun_pixel = project(camera.optics(), self.misalignment(direction_of(sun)))
        log_odds = self.mask(image, camera.sky[None], sun_pixel) - self.threshold_change()
        probability = (self.sharpness_change.factor() * log_odds).sigmoid()
        in_frame = torch.stack([probability, blue_ratio(image), image.mean(1) / 255], 1)
        directions = self.misalignment(self.directions)
        cloud, ratio, brightness = camera.forward(in_frame, directions).unbind(1)
        return CloudMap(cloud, ratio, brightness, self._valid_pixels(directions))

    def _valid_pixels(self, directions: Tensor, all_sky: float = _ALL_SKY) -> Tensor:
        """Where the camera sees the sky within ``max_zenith``, ``(size, size)``, if it looks along ``directions``."""
        camera = self.views.cameras[0]
        sky_share = camera.forward(camera.sky[None, None].float(), directions)[0, 0]
        upward = self.directions[..., 2]
        high_enough = upward >= math.sin(math.radians(self.lowest))
        return (sky_share > all_sky) & high_enough

    def _pair_with_previous(self, now: CloudMap, time: Tensor, state: dict[str, Tensor]) -> MapPairs:
        """Each frame's images beside those of the frame before, which for the first one are in the state."""
        # Colour is matched without its smooth background, which belongs to the sky and does not move.
        seen = now.valid.float()
        background = self.background(now.ratio * seen) / (self.background(seen) + 1e-6)
        colour_detail = (now.ratio - background) * seen
        current = torch.stack([now.cloud, colour_detail], 1)

        runs = current.unflatten(0, [time.shape[0], time.shape[1]])
        sequence = torch.cat([state["images_previous"][:, None], runs], 1)
        previous = sequence[:, :-1].flatten(0, 1)
        last_time = state["images_times"][:, -1:]
        elapsed_ns = torch.cat([last_time, time], 1).diff(dim=1)
        elapsed_s = (elapsed_ns / 1e9).float().reshape(-1, 1, 1, 1)
        return MapPairs(previous, current, elapsed_s, last=sequence[:, -1])

    def _flow_of_each_method(self, pairs: MapPairs, weight: Tensor) -> Tensor:
        """Each distinct method's velocity times its trust, and that trust, ``(n, motion, 3, nodes, nodes)``.

        In this form, flows are averaged over nodes and frames by adding them. A pair across a gap has no trust.
        """
        previous_cloud, previous_colour = pairs.previous.unbind(1)
        cloud, colour = pairs.current.unbind(1)
        paired = (pairs.elapsed_s > 0) & (pairs.elapsed_s <= self.max_gap)
        interval_s = pairs.elapsed_s.clamp(min=1.0)  # a repeated time must not divide by 0
        flows: list[Tensor] = []
        for number, method in enumerate(self.motions):
            if self.on_colour[number]:
                motion = method(previous_colour, colour, weight)
            else:
                motion = method(previous_cloud, cloud, weight)
            trust = (motion.confidence * weight)[:, None] * paired
            weighted_velocity = trust * motion.flow / interval_s
            flows.append(self.pool(torch.cat([weighted_velocity, trust], 1)))
        return torch.stack(flows, 1)

    def _average_recent(self, history: FlowHistory, whole_map_share: float = _WHOLE_MAP_SHARE) -> Tensor:
        """Each method's wind in pixels a second, over the last ``memory`` frames, ``(n, method, 2, nodes, nodes)``."""
        # Each new frame ends a window of ``memory`` frames, which lie along a new last axis.
        window_times = history.times[:, 1:].unfold(1, self.memory, 1)
        window_flows = history.flows[:, 1:].unfold(1, self.memory, 1)
        age_s = (window_times[:, :, -1:] - window_times) / 1e9  # (batch, time, memory)
        recent = (age_s >= 0) & (age_s < self.memory * self.max_gap)
        recent_flows = window_flows * recent[:, :, None, None, None, None]
        by_motion = recent_flows.sum(-1).flatten(0, 1)

        by_method = torch.stack([by_motion[:, source] for source in self.sources], 1)
        whole_map = by_method.mean((3, 4), keepdim=True)
        by_node = by_method + whole_map_share * whole_map
        sums = torch.where(self.dense[:, None, None, None], by_node, whole_map)
        weighted_velocity = sums[:, :, :2]
        trust = sums[:, :, 2:]
        return weighted_velocity / (trust + 1e-9)

    def _next_state(self, pairs: MapPairs, history: FlowHistory) -> dict[str, Tensor]:
        """The last frame's images, and the times and pooled flows of the last ``memory`` frames."""
        return {
            "images_times": history.times[:, -self.memory :],
            "images_previous": pairs.last,
            "images_motion": history.flows[:, -self.memory :],
        }

    def carried(self, now: CloudMap, wind: Tensor, method: Tensor) -> Tensor:
        """The cloud moved along the ``wind`` of each horizon's ``method``, ``(n, horizon, size, size)``.

        Where the air comes from outside the map, the cloud that is there now stays.
        """
        travel_s = self.horizons * self.speed_change.factor()
        node_shift = wind[:, method] * travel_s[:, None, None, None]
        shift = self.to_pixels(node_shift)  # pixels, (n, horizon, 2, size, size)
        # The valid pixels travel beside the cloud, to tell how much of the arriving air was seen.
        seen = now.valid.float().expand_as(now.cloud)
        start = torch.stack([now.cloud * seen, seen], 1)[:, None].expand_as(shift)
        moved = advect(start.flatten(0, 1), shift.flatten(0, 1), steps=2)
        arrived = (moved.image * moved.valid[:, None]).view_as(shift)
        arrived_cloud, arrived_seen = arrived.unbind(2)
        return arrived_cloud + (1 - arrived_seen) * now.cloud[:, None]

    def smoothed(self, cloud: Tensor, valid: Tensor, smoothing: Tensor) -> Tensor:
        """Maps ``(n, horizon, size, size)`` blurred over their ``valid`` pixels, since small clouds do not last.

        ``smoothing`` holds one value for each horizon, in the unit of ``SMOOTHINGS``.
        """
        minutes = self.horizons / 60
        size = valid.shape[0]
        sigma = smoothing * minutes.sqrt() * size / 100  # pixels
        seen = valid.float()
        seen_share = diffuse(seen[None, None], sigma)
        return diffuse(cloud * seen, sigma) / (seen_share + 1e-6)

    def ahead(self, now: CloudMap, wind: Tensor) -> Tensor:
        """The forecast probability of cloud, ``(n, horizon, size, size)``, from what :meth:`trace` returns."""
        cloud = self.carried(now, wind, self.method)
        return self.smoothed(cloud, now.valid, self.smoothing * self.smoothing_change.factor())

    def around_sun(self, sun: Tensor, valid: Tensor) -> Tensor:
        """Weights that sum to 1 within ``radius`` and then each of ``RINGS``, ``(n, disc, size, size)``.

        ``sun`` is elevation and azimuth in degrees, ``(n, 2)``. A Sun below the map counts as on its edge.
        """
        elevation, azimuth = sun.unbind(1)
        aim = direction_of(torch.stack([elevation.clamp(min=self.lowest), azimuth], 1))
        cosine = (self.directions @ aim.T).permute(2, 0, 1)  # (n, size, size)
        angle = cosine.clamp(-1.0, 1.0).acos()
        discs = torch.stack([soft_disc(angle, radius) for radius in self.radii], 1) * valid
        return discs / (discs.sum((2, 3), keepdim=True) + 1e-30)

    def later_maps(self, images: Tensor, sun: Tensor) -> LaterMaps:
        """The cloud in the frames at the horizons, ``(n, horizon, view, rows, columns, 3)``, and which there are."""
        cloud = self.cloud_map(images.flatten(0, 1), sun.flatten(0, 1)).cloud
        first_view = images[:, :, 0]
        known = first_view.flatten(2).any(2).bool()
        return LaterMaps(cloud.unflatten(0, images.shape[:2]), known)

    def fit(self, source: Source) -> list[str]:
        """Fit the cameras' geometry, the mask, and each horizon's motion. Returns notes for the user."""
        notes = self.views.fit(source)
        if not self.mask_from:
            notes += self._fit_mask(source)
        if self.choose:
            notes += self._choose_motion(source)
        return notes

    def _fit_mask(self, source: Source) -> list[str]:
        """Let the mask learn what it can from training frames without labels. Returns its notes."""
        inputs = source.sample("train", FITTING_FRAMES, frames=True).inputs
        camera = self.views.cameras[0]
        present = inputs["images"][:, 0].flatten(1).any(1).bool()  # a camera that is down gives zeros
        image = self.views(inputs["images"][present])[:, 0]
        sun_pixel = camera.sun_pixel(inputs["sun"][present])
        unlabelled = -torch.ones_like(image[:, 0])
        return self.mask.fit(Examples(image, camera.sky[None], sun_pixel, unlabelled))

    @torch.no_grad()
    def _choose_motion(self, source: Source) -> list[str]:
        """Give each horizon the method and smoothing with the least matching error on validation rows."""
        errors: list[Tensor] = []
        counts = torch.zeros_like(self.method)
        state = self.initial_state(1)
        batches = source.stream(
            "images", "validation", _CHOICE_RUN, "Choosing the motion", self.memory, context=True, limit=MAX_CHOICE_ROWS
        )
        for batch in batches:
            run = {name: value[None] for name, value in batch.inputs.items()}
            now, wind, state = self.trace(run, state)
            later = self.later_maps(batch.labels["future"], batch.labels["future_sun"])
            scored = later.known & batch.labels["counted"][:, None]
            counts += scored.sum(0)
            errors.append(self._candidate_errors(now, wind, later.cloud, scored))
        enough = counts >= MIN_CHOICE_ROWS
        if errors:
            least_error, best = torch.stack(errors).sum(0).min(0)
            self.validation_error = float((least_error / counts).nanmean())
            self._adopt(best, enough)
        return [self._choice_note(enough)]

    def _candidate_errors(self, now: CloudMap, wind: Tensor, actual: Tensor, scored: Tensor) -> Tensor:
        """The summed matching error of each method with each smoothing, ``(method * smoothing, horizon)``."""
        errors = []
        for method in range(len(self.names)):
            cloud = self.carried(now, wind, torch.full_like(self.method, method))
            for smoothing in SMOOTHINGS:
                forecast = self.smoothed(cloud, now.valid, torch.full_like(self.smoothing, smoothing))
                error = matching_error(forecast, actual, now.valid)
                errors.append((error * scored).sum(0))
        return torch.stack(errors)

    def _adopt(self, best: Tensor, enough: Tensor) -> None:
        """Take each horizon's ``best`` row of :meth:`_candidate_errors`, where it rests on ``enough`` forecasts."""
        method = best // len(SMOOTHINGS)
        smoothing = self.smoothing.new_tensor(SMOOTHINGS)[best % len(SMOOTHINGS)]
        self.method = torch.where(enough, method, self.method)
        self.smoothing = torch.where(enough, smoothing, self.smoothing)

    def _choice_note(self, enough: Tensor) -> str:
        """A sentence that names each horizon's method, and says where it is only the default."""
        parts = []
        for seconds, method, chosen in zip(self.horizons.tolist(), self.method.tolist(), enough.tolist(), strict=True):
            caveat = "" if chosen else " (too few validation frames to choose)"
            parts.append(f"{seconds / 60:g} min {self.names[method]}{caveat}")
        return f"Cloud motion: {'; '.join(parts)}."
