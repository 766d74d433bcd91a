"""Blending by linear or RBF support vector regression (Huertas Tato 2019, chapter 4)."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from solarnets.batch import Batch, Layout
from solarnets.errors import InputError, check_choice
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.learner import _check_kernel
from solarnets.kernels.low_rank import low_rank_svr
from solarnets.kernels.regressor import Expansion
from solarnets.metrics.table import member_scores
from solarnets.models.base import Forecaster, ModelConfig, smart_persistence
from solarnets.models.training import ClosedForm, joined
from solarnets.predictors.blend import BlendInputs, BlendPredictor
from solarnets.report.tables import Scores, Table, member_table

REGIONAL = ("mean", "integrated")
MIN_ROWS = 10  # that an SVR needs to be fitted at all
RIDGE = 100.0  # on the standardised features of the last, linear step

_SLIGHT_RIDGE = 1e-6  # on that step's constant and on the SVR's own output: it only keeps the system solvable
_TOLERANCE = 2e-3  # at which the SVR's solver stops
_ITERATIONS = 200  # of that solver, at most


class _Rows(NamedTuple):
    """Rows to learn from. The first four fields are :class:`BlendInputs`.

    Attributes:
        local: Each group's measurement, NaN where it is not scored, ``(n, group, horizon)``.
        observed: The target of the site or region, ``(n, horizon)``.
        reference: Smart persistence's forecast of it.
    """

    features: Tensor
    centre: Tensor
    clear_sky: Tensor
    disagreement: Tensor
    local: Tensor
    observed: Tensor
    reference: Tensor

    @property
    def prepared(self) -> BlendInputs:
        """What the predictor reads of them."""
        return BlendInputs(self.features, self.centre, self.clear_sky, self.disagreement)


class _Grid(NamedTuple):
    """The values of C and of the tube's half width. Each pair of them is a task, with epsilon varying fastest."""

    costs: Sequence[float]
    epsilons: Sequence[float]


class _Choice(NamedTuple):
    """One pair from a :class:`_Grid`."""

    cost: float
    epsilon: float


class _Problem(NamedTuple):
    """The scored rows of one SVR, in float64.

    Attributes:
        inputs: The standardised features, ``(n, feature)``.
        change: The measured index less the members' mean, ``(n,)``.
        clear_sky: In the target's unit, ``(n,)``.
    """

    inputs: Tensor
    change: Tensor
    clear_sky: Tensor


class _Solution(NamedTuple):
    """SVRs as the tasks of one expansion, and the weights of the linear term beside each, ``(feature, task)``."""

    svr: Expansion
    linear: Tensor

    def squared_errors(self, problem: _Problem) -> Tensor:
        """Each task's summed squared error in the target's unit, ``(task,)``."""
        change = self.svr.mean(problem.inputs) + problem.inputs @ self.linear
        error = change - problem.change[:, None]
        return problem.clear_sky.square() @ error.square()

    def only(self, task: int) -> "_Solution":
        """The solution of one task."""
        svr = self.svr
        single = Expansion(svr.kernel, svr.centres, svr.weights[:, task, None], svr.bias[task, None])
        return _Solution(single, self.linear[:, task, None])


def _aimed_at_mean(svr: Expansion, problem: _Problem, weight: Tensor) -> _Solution:
    """Correct each task by weighted ridge regression on a constant, its own output and the features.

    An SVR aims near the median, while forecasts are scored by their squared error.
    """
    inputs = problem.inputs
    feature_ridge = torch.full_like(inputs[0], RIDGE)
    ridge = nn.functional.pad(feature_ridge, [2, 0], value=_SLIGHT_RIDGE).diag()
    lines = []
    for output in svr.mean(inputs).T:
        design = torch.column_stack([torch.ones_like(output), output, inputs])
        weighted = design.T * weight
        lines.append(torch.linalg.solve(weighted @ design + ridge, weighted @ problem.change))
    coefficients = torch.stack(lines, 1)  # (2 + feature, task)
    offset, gain = coefficients[:2]
    corrected = Expansion(svr.kernel, svr.centres, gain * svr.weights, offset + gain * svr.bias)
    return _Solution(corrected, linear=coefficients[2:])


def _is_positive_list(values: Sequence[float]) -> bool:
    """Whether a setting is a list of numbers above 0, and not an empty one."""
    return isinstance(values, Sequence) and len(values) > 0 and min(values) > 0


class BlendForecaster(Forecaster, ClosedForm[_Rows]):
    """Rows count by their clear sky. An SVR aims near the median, so a last least-squares step turns it into a mean.

    Args:
        layout: The data.
        kernel: Of the SVRs.
        per_horizon: One model for each horizon, or one for all.
        regional: With several stations, the ``mean`` of local blends, or one ``integrated`` model.
        context: See :class:`solarnets.predictors.blend.BlendPredictor`.
        costs: The grid of C, from which validation rows choose.
        epsilons: The grid of the tube's half width, in units of the clear-sky index.
        lengthscale: The kernel's is this times the square root of the number of features.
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
        _check_kernel(kernel, "The blend")
        check_choice("model.regional", regional, REGIONAL)
        if not all(map(_is_positive_list, (costs, epsilons, [lengthscale, rank]))):
            raise InputError("model.costs and model.epsilons must be lists, and they, lengthscale and rank above 0.")
        self.predictor = BlendPredictor(layout, kernel, per_horizon, regional == "integrated", context)
        self.spec = kernel
        self.regional = regional
        self.grid = _Grid(costs, epsilons)
        self.lengthscale = lengthscale
        self.rank = rank
        self.details = layout.cameras["members"]["details"]
        self.reading = self.reading._replace(frames=True)

    def baselines(self) -> dict[str, ModelConfig]:
        """The other regional form, where there are several stations."""
        if len(self.details["stations"]) <= 1:
            return {}
        return {f"regional_{form}": {"regional": form} for form in REGIONAL if form != self.regional}

    def gather(self, batch: Batch) -> _Rows:
        """A batch as features and measurements."""
        local = batch.observed[:, None]
        if "station_observed" in batch.labels and not self.predictor.integrated:
            nan_where_unscored = 0 * local
            local = batch.labels["station_observed"][:, :, self.predictor.leads] + nan_where_unscored
        prepared = self.predictor.prepare(batch.inputs)
        return _Rows(*prepared, local, batch.observed, smart_persistence(batch))

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        """Choose each SVR's C and epsilon and take the quantiles on the ``held`` rows, and then fit all rows."""
        self._fit_scales(train)
        choices = [self._choose(number, train, held) for number in range(len(self.predictor.models))]
        self._validate(held)
        self.calibrate()
        all_rows = joined([train, held])
        for number, choice in enumerate(choices):
            grid = _Grid([choice.cost], [choice.epsilon])
            self._install(number, self._solve(self._problem(all_rows, number), grid))
        chosen = "; ".join(f"{choice.cost:g}, {choice.epsilon:g}" for choice in choices)
        self.notes.append(f"C and epsilon: {chosen}.")

    def _fit_scales(self, train: _Rows) -> None:
        """Standardise each group's features over the scored rows of all horizons together."""
        unscored = train.local.isnan()[..., None]
        features = torch.where(unscored, torch.nan, train.features)
        pooled = features.transpose(1, 2).flatten(0, 1)  # (n * horizon, group, feature)
        self.predictor.standardise.fit(pooled[:, :, None])

    def _choose(self, number: int, train: _Rows, held: _Rows) -> _Choice:
        """Fit SVR ``number`` over the whole grid, and install the fit that does best on the ``held`` rows."""
        solution = self._solve(self._problem(train, number), self.grid)
        errors = solution.squared_errors(self._problem(held, number))
        best = int(errors.argmin())
        self._install(number, solution.only(best))
        tasks = list(product(self.grid.costs, self.grid.epsilons))
        return _Choice(*tasks[best])

    def _validate(self, held: _Rows) -> None:
        """Score the ``held`` rows, and take the quantiles from their errors."""
        index = self.predictor.index(held.prepared)
        clear_sky = held.clear_sky.mean(1)
        residuals = held.observed / clear_sky - index
        self.predictor.quantiles.fit(residuals, held.disagreement)
        self.score_validation(index * clear_sky, held.observed, held.reference)

    def _part_of(self, number: int, values: Tensor) -> Tensor:
        """Of values ``(n, group, horizon, ...)``, those that SVR ``number`` serves, along one first axis."""
        if self.predictor.per_horizon:
            return values.flatten(1, 2)[:, number]
        return values[:, number].flatten(0, 1)

    def _problem(self, rows: _Rows, number: int) -> _Problem:
        """The scored rows of SVR ``number``."""
        inputs = self._part_of(number, self.predictor.standardise(rows.features))
        change = self._part_of(number, rows.local / rows.clear_sky - rows.centre)
        clear_sky = self._part_of(number, rows.clear_sky)
        known = change.isfinite()
        return _Problem(inputs[known].double(), change[known].double(), clear_sky[known].double())

    def _solve(self, problem: _Problem, grid: _Grid) -> _Solution:
        """Fit one SVR for each pair in the grid."""
        inputs = problem.inputs
        rows, features = inputs.shape
        if rows < MIN_ROWS:
            raise InputError(f"A horizon has only {rows} training rows. Give more data, or model.per_horizon=false.")
        lengthscale = self.lengthscale * features**0.5
        kernel = Kernel(self.spec, inputs.new_tensor([lengthscale]))
        # An error of the index counts by the clear sky, and a squared one by its square.
        squared_clear_sky = problem.clear_sky.square()
        weight = squared_clear_sky / squared_clear_sky.mean()
        svr = low_rank_svr(
            kernel, inputs, problem.change, grid.costs, grid.epsilons, self.rank, weight, _TOLERANCE, _ITERATIONS
        )
        return _aimed_at_mean(svr, problem, weight)

    def _install(self, number: int, solution: _Solution) -> None:
        """Make a solution of one task the predictor's SVR ``number``."""
        self.predictor.models[number] = solution.svr
        self.predictor.linear[number] = solution.linear

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        """Each member's own forecast, as the mean over the stations, so that it is scored beside the blend."""
        forecasts = batch.inputs["members"][..., :-2]  # the last two columns are the clear sky and the measurement
        members = forecasts[:, :, self.predictor.leads].mean(1).unbind(2)
        return {f"_member:{name}": values for name, values in zip(self.details["names"], members, strict=True)}

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return dict(member_scores(table))

    def tables(self, metrics: Scores) -> list[Table]:
        return [member_table(metrics)]
