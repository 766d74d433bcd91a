"""The nowcaster's sources: any encoder with frames that come late or never, and encoders of fields and forecasts."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.motion.field_advection import FieldAdvection
from solarnets.predictors.base import Encoder, camera_of, with_time_axis
from solarnets.predictors.blend import member_indices
from solarnets.predictors.columns import Column
from solarnets.predictors.scaling import Standardise

_FIELDS_IN_A_RUN = 8  # each is advected to every horizon, which takes memory
_MEMBERS_IN_A_RUN = 1024
_FIRST_LOG_WIDTH = -1.8  # of a horizon's window upwind: 17 % of the time ahead, about the spacing of the samples


class FieldEncoder(Encoder):
    """The satellite's index at the site, and its change upwind along the streamline.

    Attributes:
        horizons: Seconds ahead at which the air that reaches the site is sampled.
    """

    horizons: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__("field", run_length=_FIELDS_IN_A_RUN)
        camera = camera_of(layout, "field")
        seconds = [60.0 * minutes for minutes in layout.horizons]
        height, width = camera["shape"]
        self.shape = [height, width]
        self.pixel = list(camera["details"]["pixel"])
        self.max_gap = float(camera["max_gap"])
        self.advection = FieldAdvection((height, width), seconds, camera["step"]).requires_grad_(False)
        self.register_buffer("horizons", torch.tensor(seconds), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        sky = [Column("sky", name) for name in ("site", "mean", "spread")]
        upwind = [Column("upwind", "change", sector) for sector in range(len(self.horizons))]
        return sky + upwind

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        previous = self.horizons.new_zeros([batch] + self.shape)
        never = self.horizons.new_zeros([batch], dtype=torch.int64)
        return {"field_previous": previous, "field_time": never}

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        time = inputs["time"]
        run = inputs["field"]
        # Batch and time are one axis from here on.
        fields = run.flatten(0, 1)
        previous = torch.cat([state["field_previous"][:, None], run[:, :-1]], 1).flatten(0, 1)
        elapsed_s = time.diff(dim=1, prepend=state["field_time"][:, None]).flatten() / 1e9

        wind, confidence = self.advection.measure(previous, fields, elapsed_s, self.max_gap)
        filled = self.advection.filled(fields)
        row, column = self.pixel
        now = filled[:, row, column]
        ahead = self.advection(filled, wind, confidence)[:, :, row, column]

        sky = torch.stack([now, filled.mean((1, 2)), filled.flatten(1).std(1)], 1)
        features = torch.cat([sky, ahead - now[:, None]], 1)
        next_state = {"field_previous": run[:, -1], "field_time": time[:, -1]}
        return features.unflatten(0, [time.shape[0], -1]), next_state


class MemberEncoder(Encoder):
    """Each member's index at each of its leads, less that for the issue time. Its sectors are the members' leads.

    Attributes:
        horizons: Those leads in seconds.
    """

    horizons: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__("members", run_length=_MEMBERS_IN_A_RUN)
        details = camera_of(layout, "members")["details"]
        self.members = len(details["names"])
        later_leads = details["leads"][1:]  # the first is the issue time
        self.register_buffer("horizons", 60 * torch.tensor(later_leads), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        columns = [Column("sky", f"member {member}") for member in range(self.members)]
        for member in range(self.members):
            columns += [Column(f"upwind_{member}", "change", sector) for sector in range(len(self.horizons))]
        return columns

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        by_station, _ = member_indices(inputs["members"])
        index = by_station.nanmean(2).transpose(2, 3)  # (batch, time, member, lead)
        at_issue = index[..., 0]
        at_first_lead = index[..., 1]
        now = torch.where(at_issue.isnan(), at_first_lead, at_issue)
        change = index[..., 1:-1] - now[..., None]
        return torch.cat([now, change.flatten(2)], 2), self.initial_state(0)


class _Sighting(NamedTuple):
    """What a source tells the nowcaster. Both are 0 while it is down.

    Attributes:
        upwind: What each horizon will bring, ``(batch, horizon, n)``.
        others: Its features of the whole sky, its frame's age, and 1, ``(batch, m)``.
    """

    upwind: Tensor
    others: Tensor


class HeldSource(nn.Module):
    """An encoder that keeps its last features until a new frame comes, and reads them along the streamline.

    The encoder samples the air upwind at fixed times, its ``horizons``. Each horizon of the forecast takes a Gaussian
    window of those, in log time since the frame, whose shift (the error of the speed) and width (the diffusion) are
    learned.

    Attributes:
        upwind: The encoder's columns that lie along the streamline, ``(quantity, sample)``.
        others: Its columns that describe the whole sky.
        seconds: The forecast's horizons.
        scale: The RMS of each quantity upwind, ``(quantity, 1)``.
    """

    upwind: Tensor
    others: Tensor
    seconds: Tensor
    scale: Tensor

    def __init__(self, encoder: Encoder, layout: Layout) -> None:
        super().__init__()
        columns = encoder.columns()
        upwind = [number for number, column in enumerate(columns) if column.group.startswith("upwind")]
        others = [number for number, column in enumerate(columns) if column.sector < 0]
        self.encoder = encoder
        self.name = encoder.camera
        self.count = len(columns)
        self.max_gap = float(layout.cameras[self.name]["max_gap"])
        self.standardise = Standardise(len(others))
        self.register_buffer("upwind", torch.tensor(upwind).view(-1, len(encoder.horizons)), persistent=False)
        self.register_buffer("others", torch.tensor(others), persistent=False)
        self.register_buffer("seconds", 60 * torch.tensor(layout.horizons), persistent=False)
        self.register_buffer("scale", torch.ones(len(self.upwind), 1))
        self.shift = nn.Parameter(torch.zeros(()))
        self.log_width = nn.Parameter(torch.full_like(self.seconds, _FIRST_LOG_WIDTH))

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The encoder's, with the latest frame's features as ``<camera>_seen`` and its time as ``<camera>_latest``."""
        state = self.encoder.initial_state(batch)
        state[self.name + "_seen"] = self.seconds.new_zeros([batch, self.count])
        state[self.name + "_latest"] = self.others.new_zeros([batch])
        return state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Its state after this step. A stream whose frame is not new keeps the state that it had."""
        frame_time = inputs[self.name + "_time"]
        run = with_time_axis(inputs)
        run["time"] = frame_time[:, None]
        seen, updated = self.encoder(run, state)
        updated[self.name + "_seen"] = seen[:, 0]
        updated[self.name + "_latest"] = frame_time

        is_new = frame_time > state[self.name + "_latest"]
        next_state: dict[str, Tensor] = {}
        for key, value in updated.items():
            per_stream = [-1] + [1] * (value.dim() - 1)
            next_state[key] = torch.where(is_new.view(per_stream), value, state[key])
        return next_state

    @torch.jit.export
    def age(self, inputs: dict[str, Tensor]) -> Tensor:
        """Seconds since the frame, ``(batch,)``."""
        return (inputs["time"] - inputs[self.name + "_time"]) / 1e9

    def _window(self, age: Tensor) -> Tensor:
        """Each horizon's weights of the samples upwind, ``(batch, horizon, sample)``."""
        log_time_since_frame = (self.seconds + age).log() + self.shift
        apart = self.encoder.horizons.log() - log_time_since_frame[..., None]
        widths_apart = apart / self.log_width.exp()[:, None]
        return (-0.5 * widths_apart.square()).softmax(2)

    @torch.jit.export
    def read(self, seen: Tensor, age: Tensor, present: Tensor) -> _Sighting:
        """What the features ``seen`` in a frame ``age`` seconds old tell the streams in which it is ``present``."""
        age = age.clamp(0.0, self.max_gap)[:, None]
        weight = present.to(seen.dtype)[:, None]
        samples = seen[:, self.upwind].nan_to_num() / self.scale  # (batch, quantity, sample)
        samples = samples.clamp(-self.standardise.limit, self.standardise.limit)
        upwind = self._window(age) @ samples.transpose(1, 2)
        others = torch.cat([self.standardise(seen[:, self.others]), age / self.max_gap, weight], 1)
        return _Sighting(upwind * weight[..., None], others * weight)
