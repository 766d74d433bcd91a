"""Blending by linear or RBF support vector regression."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from solarnets.batch import Batch, Layout
from solarnets.errors import InputError, check_choice
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.low_rank import low_rank_svr
from solarnets.kernels.regressor import Expansion
from solarnets.metrics.table import member_scores
from solarnets.models.base import Forecaster, ModelConfig, smart_persistence
from solarnets.models.training import ClosedForm, joined
from solarnets.predictors.blend import BlendInputs, BlendPredictor
from solarnets.report.tables import Scores, Table, member_table

REGIONAL = ("mean", "integrated")
MIN_ROWS = 10
RIDGE = 100.0  # on the standardised features of the last, linear step


class _Rows(NamedTuple):
    """The first fields are :class:`BlendInputs`, and ``local`` is each group's measurement."""

    features: Tensor
    centre: Tensor
    clear_sky: Tensor
    disagreement: Tensor
    local: Tensor
    observed: Tensor
    reference: Tensor


class BlendForecaster(Forecaster, ClosedForm):
    """Rows count by their clear sky. An SVR aims near the median, so a last least-squares step turns it into a mean.

    Args:
        layout: The data.
        kernel: Of the SVRs.
        per_horizon: One model for each horizon, or one for all.
        regional: With several stations, the ``mean`` of local blends, or one ``integrated`` model.
        context: See :class:`solarnets.predictors.blend.BlendPredictor`.
        costs: The grid of C, from which validation rows choose.
        epsilons: Likewise for the tube's half width, in units of the clear-sky index.
        lengthscale: Times the square root of the number of features.
        rank: Of the approximation to a kernel that is not linear.
    """

    predictor: BlendPredictor

    def __init__(
        self,
        layout: Layout,
        kernel: KernelSpec,
        per_horizon: bool = False,
        regional: str = "mean",
        context: bool = True,
        costs: Sequence[float] = (0.25, 0.5, 1.0, 2.0, 4.0),
        epsilons: Sequence[float] = (0.05, 0.2),
        lengthscale: float = 3.0,
        rank: int = 128,
    ) -> None:
        super().__init__(layout)
        check_choice("model.regional", regional, REGIONAL)
        if not all(
            isinstance(grid, Sequence) and grid and min(grid) > 0 for grid in (costs, epsilons, [lengthscale, rank])
        ):
            raise InputError("model.costs and model.epsilons must be lists, and they, lengthscale and rank above 0.")
        self.predictor = BlendPredictor(layout, kernel, per_horizon, regional == "integrated", context)
        self.spec, self.regional, self.grid, self.lengthscale, self.rank = (
            kernel,
            regional,
            (costs, epsilons),
            lengthscale,
            rank,
        )
        self.details, self.reading = layout.cameras["members"]["details"], self.reading._replace(frames=True)

    def baselines(self) -> dict[str, ModelConfig]:
        others = [form for form in REGIONAL if form != self.regional and len(self.details["stations"]) > 1]
        return {f"regional_{form}": {"regional": form} for form in others}

    def gather(self, batch: Batch) -> _Rows:
        local = batch.observed[:, None]
        if "station_observed" in batch.labels and not self.predictor.integrated:
            local = batch.labels["station_observed"][:, :, self.predictor.leads] + 0 * local
        return _Rows(*self.predictor.prepare(batch.inputs), local, batch.observed, smart_persistence(batch))

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        members = batch.inputs["members"][:, :, self.predictor.leads, :-2].mean(1).unbind(2)
        return {f"_member:{name}": values for name, values in zip(self.details["names"], members, strict=True)}

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return member_scores(table)

    def tables(self, metrics: Scores) -> list[Table]:
        return [member_table(metrics)]

    def _problem(self, rows: _Rows, number: int) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, the change to the mean index and the clear sky of one SVR's rows."""
        parts = self.predictor.standardise(rows.features), rows.local / rows.clear_sky - rows.centre, rows.clear_sky
        if self.predictor.per_horizon:
            inputs, index, clear = (part.flatten(1, 2)[:, number] for part in parts)
        else:
            inputs, index, clear = (part[:, number].flatten(0, 1) for part in parts)
        known = index.isfinite()
        return inputs[known].double(), index[known].double(), clear[known].double()

    def _solved(
        self, rows: _Rows, number: int, costs: Sequence[float], epsilons: Sequence[float]
    ) -> tuple[Expansion, Tensor]:
        """The SVRs as the tasks of one expansion, and the linear weights beside each, ``(feature, task)``."""
        inputs, index, clear = self._problem(rows, number)
        if len(index) < MIN_ROWS:
            raise InputError(
                f"A horizon has only {len(index)} training rows. Give more data, or model.per_horizon=false."
            )
        kernel = Kernel(self.spec, inputs.new_tensor([self.lengthscale * inputs.shape[1] ** 0.5]))
        weight = clear.square() / clear.square().mean()
        found = low_rank_svr(kernel, inputs, index, costs, epsilons, self.rank, weight, 2e-3, 200)
        ridge, lines = nn.functional.pad(torch.full_like(inputs[0], RIDGE), [2, 0], value=1e-6).diag(), []
        for guess in found.mean(inputs).T:
            terms = torch.cat([torch.stack([torch.ones_like(guess), guess], 1), inputs], 1)
            lines.append(torch.linalg.solve((terms.T * weight) @ terms + ridge, (terms.T * weight) @ index))
        line = torch.stack(lines, 1)
        return Expansion(kernel, found.centres, line[1] * found.weights, line[0] + line[1] * found.bias), line[2:]

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        predictor, chosen = self.predictor, []
        predictor.standardise.fit(
            torch.where(train.local.isnan()[..., None], torch.nan, train.features)
            .transpose(1, 2)
            .flatten(0, 1)[:, :, None]
        )
        for number in range(len(predictor.models)):
            (found, linear), (inputs, index, clear) = (
                self._solved(train, number, *self.grid),
                self._problem(held, number),
            )
            best = int((clear.square() @ (found.mean(inputs) + inputs @ linear - index[:, None]).square()).argmin())
            predictor.models[number] = Expansion(
                found.kernel, found.centres, found.weights[:, best, None], found.bias[best, None]
            )
            predictor.linear[number] = linear[:, best, None]
            chosen.append(list(product(*self.grid))[best])
        index, clear = predictor.index(BlendInputs(*held[:4])), held.clear_sky.mean(1)
        predictor.quantiles.fit(held.observed / clear - index, held.disagreement)
        self.score_validation(index * clear, held.observed, held.reference)
        both = joined([train, held])
        for number, (cost, epsilon) in enumerate(chosen):
            predictor.models[number], predictor.linear[number] = self._solved(both, number, [cost], [epsilon])
        self.notes.append(f"C and epsilon: {'; '.join(f'{cost:g}, {epsilon:g}' for cost, epsilon in chosen)}.")
