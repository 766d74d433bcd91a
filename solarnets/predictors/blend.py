"""Blending other forecasts (Huertas Tato 2019, chapter 4)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Forecast, Layout
from solarnets.clouds.sky_condition import StationSky
from solarnets.errors import InputError
from solarnets.geometry.fisheye import direction_of
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.regressor import Expansion
from solarnets.predictors.base import Predictor, camera_of, in_unit
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import Quantiles
from solarnets.predictors.scaling import Standardise
from solarnets.solar.index import clear_sky_index


def member_indices(members: Tensor) -> tuple[Tensor, Tensor]:
    """The clear-sky indices of the members ``(..., lead, member)``, and the measured one ``(..., 1, 1)``.

    The columns of the input ``members`` are the forecasts, then the clear sky, then the measurement, which only
    the first lead, 0, has.
    """
    index = clear_sky_index(members, members[..., -2:-1]).clamp(0.0, 2.0)
    return index[..., :-2], index[..., :1, -1:]


class BlendInputs(NamedTuple):
    """Features ``(batch, group, horizon, n)``, the members' mean index and the clear sky, and the members' spread."""

    features: Tensor
    centre: Tensor
    clear_sky: Tensor
    disagreement: Tensor


class BlendPredictor(Predictor):
    """One SVR for each group of stations, and for each horizon or for all. It corrects the members' mean.

    A missing member takes the mean of the others, of which smart persistence is one.

    Args:
        layout: The data.
        kernel: Of the SVRs.
        per_horizon: Whether each horizon has its own.
        integrated: Whether one reads all stations. Otherwise each has its own, and their forecasts are averaged.
        context: Whether the members' present errors, their neighbouring leads, the history and the Sun are features.
    """

    leads: Tensor
    linear: Tensor

    def __init__(self, layout: Layout, kernel: KernelSpec, per_horizon: bool, integrated: bool, context: bool) -> None:
        super().__init__()
        camera, horizons = camera_of(layout, "members"), len(layout.horizons)
        leads, (stations, _, columns) = camera["details"]["leads"], camera["shape"]
        if not set(layout.horizons) <= set(leads[1:]):
            raise InputError(f"The members have the horizons {leads[1:]}. Choose among them, or raise data.reach.")
        self.per_horizon, self.integrated, self.context = per_horizon, integrated, context
        groups, count = 1 if integrated else stations, (4 * (columns - 2) + 8 if context else columns - 1)
        self.standardise = Standardise(groups, 1, count * (stations // groups))
        blank = torch.zeros(0, 1), torch.zeros(0, 1), torch.zeros(1)
        self.models: Any = nn.ModuleList(
            Expansion(Kernel(kernel), *blank) for _ in range(groups * (horizons if per_horizon else 1))
        )
        self.register_buffer("linear", torch.zeros(len(self.models), self.standardise.centre.shape[2], 1).double())
        self.sky, self.quantiles = StationSky(), Quantiles(horizons)
        self.register_buffer(
            "leads", torch.tensor([leads.index(minutes) for minutes in layout.horizons]), persistent=False
        )

    def prepare(self, inputs: dict[str, Tensor]) -> BlendInputs:
        """The features, before they are standardised."""
        members, now = member_indices(inputs["members"])
        members = torch.cat([members, members[:, :, -1:]], 2)
        ahead, clear = members[:, :, self.leads], inputs["members"][:, :, :, -2][:, :, self.leads]
        own = torch.cat([ahead, now.expand_as(ahead[..., :1])], 3)
        own = torch.where(own.isnan(), own.nanmean(3, keepdim=True), own)
        parts = [own]
        if self.context:
            parts += [(members[:, :, self.leads + step] - own[..., :-1]).nan_to_num() for step in (-1, 1)]
            parts.append((members[:, :, :1] - now).nan_to_num().expand_as(ahead))
            present = inputs["members"][:, :, :1, -2].expand_as(clear)
            parts.append(torch.stack([clear, present, self.leads.to(clear.dtype).expand_as(clear)], 3).sqrt())
            history = index_history(inputs)
            site = torch.cat(
                [(history.mean(1, keepdim=True) - history[:, :1]).nan_to_num(), direction_of(inputs["sun"])], 1
            )
            parts.append(site[:, None, None].expand(-1, own.shape[1], own.shape[2], -1))
        features, centre = torch.cat(parts, 3), own[..., :-1].mean(3)
        if self.integrated:
            centre = (centre * clear).sum(1, keepdim=True) / clear.sum(1, keepdim=True)
            features, clear = features.transpose(1, 2).flatten(2)[:, None], clear.mean(1, keepdim=True)
        return BlendInputs(
            features, centre, clear, own.std(3).flatten(1).nanmean(1) + 0.5 * (1 - own.flatten(1).nanmean(1)).abs()
        )

    def local(self, prepared: BlendInputs) -> Tensor:
        """Each group's forecast in the target's unit, ``(batch, group, horizon)``."""
        features = self.standardise(prepared.features).double()
        rows = features.flatten(1, 2)[:, :, None] if self.per_horizon else features
        found: list[Tensor] = []
        for number, model in enumerate(self.models):
            own = rows[:, number].flatten(0, 1)
            found.append((model.mean(own) + own @ self.linear[number]).view(rows.shape[0], -1))
        return (prepared.centre + torch.cat(found, 1).view_as(prepared.centre).float()).clamp(
            min=0.0
        ) * prepared.clear_sky

    def index(self, prepared: BlendInputs) -> Tensor:
        """The clear-sky index of the site or region, ``(batch, horizon)``."""
        return self.local(prepared).mean(1) / prepared.clear_sky.mean(1)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        prepared, history = self.prepare(inputs), index_history(inputs)
        index, sky = self.index(prepared), self.sky(history[:, 0], variability(history, 2), history)
        quantiles = self.quantiles(index, torch.zeros_like(index), prepared.disagreement)
        return in_unit(index, quantiles, inputs["clear_sky"], sky), self.own_state(0)
