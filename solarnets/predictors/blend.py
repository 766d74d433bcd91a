"""Blending other forecasts (Huertas Tato 2019, chapter 4)."""

from typing import NamedTuple, cast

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

_HIGHEST_INDEX = 2.0  # no sky gives more, so a member beyond it is wrong
_CLOUDINESS_WEIGHT = 0.5  # in the disagreement: members that agree on cloud are less sure than those that agree on sun
_VARIABILITY_STEPS = 2  # of the history, over which the sky condition is judged


class _MemberIndices(NamedTuple):
    """Clear-sky indices: the members' ``(..., lead, member)``, and the one measured now, ``(..., 1, 1)``."""

    forecast: Tensor
    measured: Tensor


class BlendInputs(NamedTuple):
    """What the SVRs correct, and by what. A group is one station, or all of them in an integrated model.

    Attributes:
        features: Before they are standardised, ``(batch, group, horizon, feature)``.
        centre: The members' mean clear-sky index, ``(batch, group, horizon)``.
        clear_sky: In the target's unit, ``(batch, group, horizon)``.
        disagreement: What the errors are binned by, ``(batch,)``. It grows with the members' spread and with cloud.
    """

    features: Tensor
    centre: Tensor
    clear_sky: Tensor
    disagreement: Tensor


def _clear_sky_column(members: Tensor) -> Tensor:
    """The clear sky in the input ``members``, ``(..., lead)``."""
    return members[..., -2]


def _bounded_index(members: Tensor, highest: float = _HIGHEST_INDEX) -> Tensor:
    """Every column of the input ``members`` as a clear-sky index from 0 to ``highest``."""
    clear_sky = _clear_sky_column(members)
    return clear_sky_index(members, clear_sky[..., None]).clamp(0.0, highest)


def member_indices(members: Tensor) -> _MemberIndices:
    """Turn the input ``members`` into clear-sky indices.

    Args:
        members: In the target's unit, ``(..., lead, column)``. The columns are the forecasts, then the clear sky,
            then the measurement, which only the first lead, 0, has.

    Returns:
        The indices of the members ``(..., lead, member)``, and the measured one ``(..., 1, 1)``.
    """
    index = _bounded_index(members)
    return _MemberIndices(forecast=index[..., :-2], measured=index[..., :1, -1:])


def _feature_count(members: int, context: bool) -> int:
    """How many features a station has at each horizon."""
    candidates = members + 1  # smart persistence is one more
    if not context:
        return candidates
    of_members = 3 * members  # the lead before, the lead after and the present error
    of_lead = 3  # its clear sky, the present one, and its position
    of_site = 1 + 3  # the recent index, and the Sun's direction
    return candidates + of_members + of_lead + of_site


def _blank_svr(kernel: KernelSpec) -> Expansion:
    """An SVR without support vectors, which gives 0 until a fit or a checkpoint replaces it."""
    return Expansion(Kernel(kernel), centres=torch.zeros(0, 1), weights=torch.zeros(0, 1), bias=torch.zeros(1))


def _site_context(inputs: dict[str, Tensor]) -> Tensor:
    """The recent mean of the measured index less its present value, and the Sun's direction, ``(batch, 4)``."""
    history = index_history(inputs)
    departure = history.mean(1, keepdim=True) - history[:, :1]
    return torch.cat([departure.nan_to_num(), direction_of(inputs["sun"])], 1)


def _disagreement(candidates: Tensor, cloudiness_weight: float = _CLOUDINESS_WEIGHT) -> Tensor:
    """The spread of indices ``(batch, station, horizon, candidate)``, plus a share of their mean's distance from 1."""
    spread = candidates.std(3).flatten(1).nanmean(1)
    cloudiness = (1 - candidates.flatten(1).nanmean(1)).abs()
    return spread + cloudiness_weight * cloudiness


class BlendPredictor(Predictor):
    """One SVR for each group of stations, and for each horizon or for all. It corrects the members' mean.

    A missing member takes the mean of the others, of which smart persistence is one.

    Args:
        layout: The data.
        kernel: Of the SVRs.
        per_horizon: Whether each horizon has its own.
        integrated: Whether one reads all stations. Otherwise each has its own, and their forecasts are averaged.
        context: Whether the members' present errors, their neighbouring leads, the history and the Sun are features.

    Attributes:
        models: The SVRs, by group and within a group by horizon.
        linear: The weights of a linear term that is added to each SVR, ``(model, feature, 1)``.
        leads: Each horizon's position among the members' leads.
    """

    leads: Tensor
    linear: Tensor

    def __init__(self, layout: Layout, kernel: KernelSpec, per_horizon: bool, integrated: bool, context: bool) -> None:
        super().__init__()
        camera = camera_of(layout, "members")
        leads = camera["details"]["leads"]
        if not set(layout.horizons) <= set(leads[1:]):
            raise InputError(f"The members have the horizons {leads[1:]}. Choose among them, or raise data.reach.")
        self.per_horizon = per_horizon
        self.integrated = integrated
        self.context = context

        stations, _, columns = camera["shape"]
        members = columns - 2  # the last two columns are the clear sky and the measurement
        horizons = len(layout.horizons)
        groups = 1 if integrated else stations
        features = _feature_count(members, context) * (stations // groups)
        models = groups * horizons if per_horizon else groups

        self.standardise = Standardise(groups, 1, features)
        svrs = nn.ModuleList(_blank_svr(kernel) for _ in range(models))
        self.models = cast(list[Expansion], svrs)
        self.register_buffer("linear", torch.zeros(models, features, 1).double())
        self.sky = StationSky()
        self.quantiles = Quantiles(horizons)
        positions = [leads.index(minutes) for minutes in layout.horizons]
        self.register_buffer("leads", torch.tensor(positions), persistent=False)

    def prepare(self, inputs: dict[str, Tensor]) -> BlendInputs:
        """The features before they are standardised, and the members' mean that they correct."""
        indices = member_indices(inputs["members"])
        clear_sky = _clear_sky_column(inputs["members"])[:, :, self.leads]  # (batch, station, horizon)
        candidates = self._candidates(indices)
        members = candidates[..., :-1]

        parts = [candidates]
        if self.context:
            parts += self._member_context(indices, members)
            parts.append(self._lead_context(inputs["members"], clear_sky))
            site = _site_context(inputs)[:, None, None]
            parts.append(site.expand(-1, clear_sky.shape[1], clear_sky.shape[2], -1))
        features = torch.cat(parts, 3)
        centre = members.mean(3)

        if self.integrated:
            # One group, with the stations' features side by side and the index of their mean irradiance.
            features = features.transpose(1, 2).flatten(2)[:, None]
            centre = (centre * clear_sky).sum(1, keepdim=True) / clear_sky.sum(1, keepdim=True)
            clear_sky = clear_sky.mean(1, keepdim=True)
        return BlendInputs(features, centre, clear_sky, _disagreement(candidates))

    def _candidates(self, indices: _MemberIndices) -> Tensor:
        """The members and then smart persistence, with gaps filled, ``(batch, station, horizon, member + 1)``."""
        members = indices.forecast[:, :, self.leads]
        persistence = indices.measured.expand_as(members[..., :1])
        candidates = torch.cat([members, persistence], 3)
        return torch.where(candidates.isnan(), candidates.nanmean(3, keepdim=True), candidates)

    def _member_context(self, indices: _MemberIndices, at_horizons: Tensor) -> list[Tensor]:
        """Each member's difference to the lead before and to the lead after, and its error at the issue time.

        Each is 0 where it is not known, and has the shape of ``at_horizons``: ``(batch, station, horizon, member)``.
        """
        # The last lead has none after it, so it stands in for that one itself.
        by_lead = torch.cat([indices.forecast, indices.forecast[:, :, -1:]], 2)
        before = by_lead[:, :, self.leads - 1] - at_horizons
        after = by_lead[:, :, self.leads + 1] - at_horizons
        present_error = by_lead[:, :, :1] - indices.measured
        return [before.nan_to_num(), after.nan_to_num(), present_error.nan_to_num().expand_as(at_horizons)]

    def _lead_context(self, members: Tensor, clear_sky: Tensor) -> Tensor:
        """The roots of a horizon's clear sky, the present one and its position, ``(batch, station, horizon, 3)``."""
        clear_sky_now = _clear_sky_column(members)[:, :, :1].expand_as(clear_sky)
        position = self.leads.to(clear_sky.dtype).expand_as(clear_sky)
        return torch.stack([clear_sky, clear_sky_now, position], 3).sqrt()

    def local(self, prepared: BlendInputs) -> Tensor:
        """Each group's forecast in the target's unit, ``(batch, group, horizon)``."""
        features = self.standardise(prepared.features).double()
        # (batch, model, that model's horizons, feature)
        by_model = features.flatten(1, 2)[:, :, None] if self.per_horizon else features
        corrections: list[Tensor] = []
        for number, model in enumerate(self.models):
            rows = by_model[:, number].flatten(0, 1)
            correction = model.mean(rows) + rows @ self.linear[number]
            corrections.append(correction.view(by_model.shape[0], -1))
        change = torch.cat(corrections, 1).view_as(prepared.centre).float()
        index = (prepared.centre + change).clamp(min=0.0)
        return index * prepared.clear_sky

    def index(self, prepared: BlendInputs) -> Tensor:
        """The clear-sky index of the site or region, ``(batch, horizon)``."""
        return self.local(prepared).mean(1) / prepared.clear_sky.mean(1)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The blended forecast, and an empty state."""
        prepared = self.prepare(inputs)
        index = self.index(prepared)
        no_variance = torch.zeros_like(index)
        quantiles = self.quantiles(index, no_variance, prepared.disagreement)
        return in_unit(index, quantiles, inputs["clear_sky"], self._condition(inputs)), self.own_state(0)

    def _condition(self, inputs: dict[str, Tensor], steps: int = _VARIABILITY_STEPS) -> Tensor:
        """The sky condition that the measurements show, as a position in ``sky_names``, ``(batch,)``."""
        history = index_history(inputs)
        level = history[:, 0]
        return self.sky(level, variability(history, steps), history)
