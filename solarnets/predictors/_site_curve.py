"""The pretrained curve, mended by a few small networks that were trained at one site."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.predictors._curve import Curve, CurveNetwork
from solarnets.predictors._curve_features import CurveFeatures
from solarnets.predictors.any_site import AnySiteNetwork, Change

_MEMBERS = 4  # whose mean errs less than any of them, on so few days
_OF_BASE = 4  # features: its mean, its median, and the ends of its 80 % interval


class SiteCurve(Curve):
    """A frozen :class:`Curve`, its *base*, and members that also read a weather model's further variables.

    Args:
        layout: The data.
        base_widths: Of the base's two networks.
        width: Units in each layer of a member.
        dropout: The chance that training drops one.
        meter: False hides every measurement from it.

    Attributes:
        trust: The share of the members' change that is taken.
    """

    trust: Tensor
    fitted_site_sums: Tensor
    fitted_site_time: Tensor
    fitted_recent_sums: Tensor
    fitted_recent_time: Tensor
    fitted_weather_sums: Tensor

    def __init__(self, layout: Layout, base_widths: Sequence[int], width: int, dropout: float, meter: bool) -> None:
        super().__init__(layout, AnySiteNetwork(base_widths[0]), CurveNetwork(base_widths[1]))
        self.requires_grad_(False)
        self.meter = meter
        self.variables = len(layout.weather_model.get("variables", []))
        further = _OF_BASE + self.variables * self.view.shape[1]
        members = nn.ModuleList(CurveNetwork(width, further, dropout) for _ in range(_MEMBERS))
        self.members = cast(Sequence[CurveNetwork], members)
        self.register_buffer("trust", torch.ones(()))
        for name, blank in ({"weather_sums": torch.zeros(1, 0, 0)} | super().own_state(1)).items():
            self.register_buffer(f"fitted_{name}", blank)

    def own_state(self, batch: int) -> dict[str, Tensor]:
        """Every stream starts from what the base knew after the fitted rows."""
        state = {
            "site_sums": self.fitted_site_sums.repeat(batch, 1, 1),
            "site_time": self.fitted_site_time.repeat(batch),
            "recent_sums": self.fitted_recent_sums.repeat(batch, 1, 1),
            "recent_time": self.fitted_recent_time.repeat(batch),
        }
        if self.view.is_on:
            state["weather_sums"] = self.fitted_weather_sums.repeat(batch, 1, 1)
        return state

    def shown(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        shown = inputs.copy()
        if not self.meter:
            shown["history"] = torch.full_like(inputs["history"], torch.nan)
        return shown

    def _variables(self, inputs: dict[str, Tensor], like: Tensor) -> Tensor:
        """Each one's mean under each kernel, or NaN, ``(batch, horizon, variable * width)``."""
        if "weather_variables" not in inputs or self.variables == 0:
            return like.new_full([like.shape[0], like.shape[1], self.variables * self.view.shape[1]], torch.nan)
        values = inputs["weather_variables"].transpose(1, 2)  # (batch, variable, lead)
        means = self.view.summed(values.nan_to_num()) / self.view.summed(values.isfinite().to(values.dtype))
        return means[:, :, 1:].transpose(1, 2).flatten(2)

    def on_base(self, inputs: dict[str, Tensor], features: CurveFeatures) -> CurveFeatures:
        """The members' features, in which the base's forecast is the first. Without its weather, it stands."""
        mean, quantiles = self.curve(features)
        of_base = torch.stack([mean, quantiles[..., 2], quantiles[..., 10], quantiles[..., -3]], 2)
        ahead = torch.cat([features.ahead, of_base, self._variables(inputs, mean)], 2)
        say = self.view(inputs).is_known[:, 1:] if self.view.is_on else torch.ones_like(mean)
        return CurveFeatures(features.present, ahead, features.pulls, mean, quantiles, features.usual_error, say)

    def mended(self, features: CurveFeatures) -> Change:
        """The members' mean, as far as it is trusted."""
        means: list[Tensor] = []
        quantiles: list[Tensor] = []
        for member in self.members:
            own = member(features)
            means.append(own.mean)
            quantiles.append(own.quantiles)
        mean = features.mean + self.trust * (torch.stack(means).mean(0) - features.mean)
        return Change(mean, (1 - self.trust) * features.quantiles + self.trust * torch.stack(quantiles).mean(0))

    def index_of(self, inputs: dict[str, Tensor], features: CurveFeatures) -> Change:
        return self.mended(self.on_base(inputs, features))
