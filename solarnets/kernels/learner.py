"""What the kernel learners share: the three ways to treat several tasks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.regressor import Expansion, Regressor
from solarnets.memory import memory_limit

STRATEGIES = ("independent", "chain", "multitask")
Settings = TypeVar("Settings")
Columns = Sequence[Sequence[int]] | None


class Link(NamedTuple):
    """The columns of ``[inputs, targets]`` that one expansion reads, and the tasks that it predicts."""

    columns: list[int]
    tasks: list[int]


@dataclass(frozen=True)
class Form:
    """The structure of a regressor.

    Attributes:
        kernel: The covariance function.
        strategy: ``independent`` fits each task alone. ``chain`` also gives each task the earlier ones as
            inputs. ``multitask`` fits all at once with a Kronecker kernel.
    """

    kernel: KernelSpec = field(default_factory=KernelSpec)
    strategy: str = "multitask"

    def __post_init__(self) -> None:
        if self.strategy not in STRATEGIES:
            raise InputError(f"There is no strategy '{self.strategy}'. Choose from {', '.join(STRATEGIES)}.")

    def links(self, features: int, tasks: int, columns: Columns = None) -> list[Link]:
        """One for each expansion. ``columns`` lists the inputs of each task; ``multitask`` reads them all."""
        columns = columns or [range(features)] * tasks
        if self.strategy == "multitask":
            return [Link(sorted(set().union(*columns)), list(range(tasks)))]
        earlier = [range(features, features + (task if self.strategy == "chain" else 0)) for task in range(tasks)]
        return [Link([*columns[task], *earlier[task]], [task]) for task in range(tasks)]

    def join(self, expansions: list[Expansion], links: list[Link]) -> Regressor:
        """The regressor that has one expansion for each link."""
        for expansion, link in zip(expansions, links, strict=True):
            expansion.columns = torch.tensor(link.columns, device=expansion.columns.device)
        return Regressor(expansions, self.strategy == "chain")

    def blank(self, tasks: int) -> Regressor:
        """A regressor that predicts 0, for a checkpoint to be loaded into."""
        sizes = [len(link.tasks) for link in self.links(1, tasks)]
        empty = [Expansion(Kernel(self.kernel), torch.zeros(0, 1), torch.zeros(0, n), torch.zeros(n)) for n in sizes]
        return Regressor(empty, self.strategy == "chain")


@dataclass(frozen=True)
class Learner(Form, ABC, Generic[Settings]):
    """Fits inputs ``(n, features)`` to targets ``(n, task)``, on their device and in float64.

    Rows are in time order, and both should be standardised.
    """

    probabilistic: ClassVar[bool] = False  # whether its predictions have a variance

    @abstractmethod
    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> Settings:
        """Hyperparameters for one expansion over all these targets."""

    def _tune_each(self, inputs: Tensor, targets: Tensor, dependence: int) -> list[Settings]:
        """Hyperparameters for each of these targets alone."""
        return [self._tune(inputs, target[:, None], dependence) for target in targets.T]

    @abstractmethod
    def _solve(self, inputs: Tensor, targets: Tensor, settings: Settings) -> Expansion:
        """One expansion."""

    def _matrices_needed(self) -> int:
        """How many float64 matrices of rows by rows a fit holds at once."""
        return 0 if self.kernel.name == "linear" else 8

    def check_size(self, rows: int, device: torch.device) -> None:
        """Stop if a fit on so many rows would not fit in memory."""
        needed, limit = 8 * self._matrices_needed() * rows**2, memory_limit(device)
        if needed > limit:
            most = int(rows * (0.8 * limit / needed) ** 0.5)
            raise InputError(
                f"An exact fit on {rows} rows needs about {needed / 1e9:.0f} GB, and there are {limit / 1e9:.0f}. "
                f"Use model=variational_gp, which takes any length, or model.max_samples={most} or fewer."
            )

    def _joined(self, inputs: Tensor, targets: Tensor) -> Tensor:
        if inputs.ndim != 2 or targets.ndim != 2 or len(inputs) != len(targets) or len(inputs) < 2:
            raise InputError(
                f"Inputs {tuple(inputs.shape)} and targets {tuple(targets.shape)} must be (n, features) and "
                "(n, task), with n at least 2."
            )
        self.check_size(len(inputs), inputs.device)
        both = torch.cat([inputs.double(), targets.double()], 1).detach()
        if not both.isfinite().all():
            raise InputError("Inputs or targets hold NaN or infinity. Drop or fill those rows first.")
        return both

    def tune(self, inputs: Tensor, targets: Tensor, columns: Columns = None, dependence: int = 1) -> list[Settings]:
        """Choose the hyperparameters of each expansion.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            columns: For each task, the inputs that it reads.
            dependence: How many consecutive rows share an error, as overlapping forecasts do.
        """
        both, targets = self._joined(inputs, targets), targets.detach().double()
        links = self.links(inputs.shape[1], targets.shape[1], columns)
        if len(links) > 1 and all(link.columns == links[0].columns for link in links):
            return self._tune_each(both[:, links[0].columns], targets, dependence)
        return [self._tune(both[:, link.columns], targets[:, link.tasks], dependence) for link in links]

    def solve(
        self, inputs: Tensor, targets: Tensor, settings: Sequence[Settings], columns: Columns = None
    ) -> Regressor:
        """Fit with the given hyperparameters. A chain learns from the true earlier targets."""
        both, targets = self._joined(inputs, targets), targets.detach().double()
        links = self.links(inputs.shape[1], targets.shape[1], columns)
        pairs = zip(links, settings, strict=True)
        return self.join([self._solve(both[:, a.columns], targets[:, a.tasks], b) for a, b in pairs], links)

    def fit(self, inputs: Tensor, targets: Tensor, columns: Columns = None, dependence: int = 1) -> Regressor:
        """:meth:`tune`, then :meth:`solve`."""
        return self.solve(inputs, targets, self.tune(inputs, targets, columns, dependence), columns)
