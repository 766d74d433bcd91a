"""The nowcaster's sources: any encoder with frames that come late or never, and encoders of fields and forecasts."""

from typing import Any

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.motion.field_advection import FieldAdvection
from solarnets.predictors.base import Encoder, camera_of, with_time_axis
from solarnets.predictors.blend import member_indices
from solarnets.predictors.columns import Column
from solarnets.predictors.scaling import Standardise


class FieldEncoder(Encoder):
    """The satellite's index at the site, and its change upwind along the streamline."""

    horizons: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__("field", run_length=8)
        camera, seconds = camera_of(layout, "field"), [60.0 * minutes for minutes in layout.horizons]
        self.shape, self.pixel, self.max_gap = (
            list(camera["shape"]),
            list(camera["details"]["pixel"]),
            float(camera["max_gap"]),
        )
        self.advection = FieldAdvection((self.shape[0], self.shape[1]), seconds, camera["step"]).requires_grad_(False)
        self.register_buffer("horizons", torch.tensor(seconds), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        upwind = [Column("upwind", "change", sector) for sector in range(len(self.horizons))]
        return [*(Column("sky", name) for name in ("site", "mean", "spread")), *upwind]

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        previous = self.horizons.new_zeros([batch, self.shape[0], self.shape[1]])
        return {"field_previous": previous, "field_time": previous[:, 0, 0].long()}

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        time, fields = inputs["time"], inputs["field"]
        previous = torch.cat([state["field_previous"][:, None], fields[:, :-1]], 1).flatten(0, 1)
        elapsed = torch.cat([state["field_time"][:, None], time], 1).diff(dim=1).flatten() / 1e9
        wind, confidence = self.advection.measure(previous, fields.flatten(0, 1), elapsed, self.max_gap)
        field = self.advection.filled(fields.flatten(0, 1))
        ahead, now = (
            self.advection(field, wind, confidence)[:, :, self.pixel[0], self.pixel[1]],
            field[:, self.pixel[0], self.pixel[1]],
        )
        features = torch.cat(
            [torch.stack([now, field.mean((1, 2)), field.flatten(1).std(1)], 1), ahead - now[:, None]], 1
        )
        return features.unflatten(0, [time.shape[0], -1]), {"field_previous": fields[:, -1], "field_time": time[:, -1]}


class MemberEncoder(Encoder):
    """Each member's index at each of its leads, less that for the issue time. Its sectors are the members' leads."""

    horizons: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__("members", run_length=1024)
        details = camera_of(layout, "members")["details"]
        self.members = len(details["names"])
        self.register_buffer("horizons", 60 * torch.tensor(details["leads"][1:]), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        upwind = [Column(f"upwind_{m}", "change", s) for m in range(self.members) for s in range(len(self.horizons))]
        return [*(Column("sky", f"member {m}") for m in range(self.members)), *upwind]

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        index = member_indices(inputs["members"])[0].nanmean(2).transpose(2, 3)
        now = torch.where(index[..., 0].isnan(), index[..., 1], index[..., 0])
        return torch.cat([now, (index[..., 1:-1] - now[..., None]).flatten(2)], 2), self.initial_state(0)


class HeldSource(nn.Module):
    """An encoder that keeps its last features until a new frame comes, and reads them along the streamline.

    The encoder samples the air upwind at fixed times. Each horizon takes a Gaussian window of those, in log time
    since the frame, whose shift (the error of the speed) and width (the diffusion) are learned.
    """

    upwind: Tensor
    others: Tensor
    seconds: Tensor
    scale: Tensor

    def __init__(self, encoder: Any, layout: Layout) -> None:
        super().__init__()
        columns = encoder.columns()
        upwind = [i for i, column in enumerate(columns) if column.group.startswith("upwind")]
        others = [i for i, column in enumerate(columns) if column.sector < 0]
        self.encoder, self.name, self.count = encoder, encoder.camera, len(columns)
        self.max_gap, self.standardise = float(layout.cameras[self.name]["max_gap"]), Standardise(len(others))
        self.register_buffer("upwind", torch.tensor(upwind).view(-1, len(encoder.horizons)), persistent=False)
        self.register_buffer("others", torch.tensor(others), persistent=False)
        self.register_buffer("seconds", 60 * torch.tensor(layout.horizons), persistent=False)
        self.register_buffer("scale", torch.ones(len(self.upwind), 1))
        self.shift, self.log_width = nn.Parameter(torch.zeros(())), nn.Parameter(torch.full_like(self.seconds, -1.8))

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        state = self.encoder.initial_state(batch)
        state[self.name + "_seen"] = self.seconds.new_zeros([batch, self.count])
        state[self.name + "_latest"] = self.others.new_zeros([batch])
        return state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Its state after this step, in which ``<camera>_seen`` holds the features."""
        time, run = inputs[self.name + "_time"], with_time_axis(inputs)
        run["time"] = time[:, None]
        seen, after = self.encoder(run, state)
        after[self.name + "_seen"], after[self.name + "_latest"] = seen[:, 0], time
        fresh = time > state[self.name + "_latest"]
        return {
            key: torch.where(fresh.view([-1] + [1] * (new.dim() - 1)), new, state[key]) for key, new in after.items()
        }

    @torch.jit.export
    def age(self, inputs: dict[str, Tensor]) -> Tensor:
        """Seconds since the frame."""
        return (inputs["time"] - inputs[self.name + "_time"]) / 1e9

    @torch.jit.export
    def read(self, seen: Tensor, age: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """What is upwind ``(batch, horizon, n)``, and the other features with the age; 0 where not ``present``."""
        age, weight = age.clamp(0.0, self.max_gap)[:, None], present.to(seen.dtype)[:, None]
        apart = self.encoder.horizons.log() - ((self.seconds + age).log() + self.shift)[..., None]
        window = (-0.5 * (apart / self.log_width.exp()[:, None]).square()).softmax(2)
        strips = (seen[:, self.upwind].nan_to_num() / self.scale).clamp(-5.0, 5.0)
        others = torch.cat([self.standardise(seen[:, self.others]), age / self.max_gap, weight], 1)
        return window @ strips.transpose(1, 2) * weight[..., None], others * weight
