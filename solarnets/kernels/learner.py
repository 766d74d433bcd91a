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

STRATEGIES = ("independent", "chain", "multitask")
Settings = TypeVar("Settings")


class Link(NamedTuple):
    """The columns of ``[inputs, targets]`` that one expansion reads, and the tasks that it predicts."""

    columns: list[int]
    tasks: list[int]


@dataclass(frozen=True)
class Learner(ABC, Generic[Settings]):
    """Fits inputs ``(n, features)`` to targets ``(n, task)``, on their device and in float64.

    Rows are in time order, and both should be standardised.

    Attributes:
        kernel: The covariance function.
        strategy: ``independent`` fits each task alone. ``chain`` also gives each task the earlier ones as
            inputs. ``multitask`` fits all at once with a Kronecker kernel.
    """

    kernel: KernelSpec = field(default_factory=KernelSpec)
    strategy: str = "multitask"

    probabilistic: ClassVar[bool] = False  # whether its predictions have a variance

    def __post_init__(self) -> None:
        if self.strategy not in STRATEGIES:
            raise InputError(f"There is no strategy '{self.strategy}'. Choose from {', '.join(STRATEGIES)}.")

    @abstractmethod
    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> Settings:
        """Hyperparameters for one expansion over all these targets."""

    @abstractmethod
    def _solve(self, inputs: Tensor, targets: Tensor, settings: Settings) -> Expansion:
        """That expansion."""

    def _links(self, features: int, tasks: int, columns: Sequence[Sequence[int]] | None) -> list[Link]:
        columns = columns or [range(features)] * tasks
        if self.strategy == "multitask":
            return [Link(sorted(set().union(*columns)), list(range(tasks)))]
        earlier = [range(features, features + (task if self.strategy == "chain" else 0)) for task in range(tasks)]
        return [Link([*columns[task], *earlier[task]], [task]) for task in range(tasks)]

    def tune(
        self, inputs: Tensor, targets: Tensor, columns: Sequence[Sequence[int]] | None = None, dependence: int = 1
    ) -> list[Settings]:
        """Choose the hyperparameters of each expansion.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            columns: For each task, the inputs that it reads. ``multitask`` reads all that any task does.
            dependence: How many consecutive rows share an error, as overlapping forecasts do.
        """
        both = _joined(inputs, targets)
        links = self._links(inputs.shape[1], targets.shape[1], columns)
        return [self._tune(both[:, link.columns], targets[:, link.tasks].double(), dependence) for link in links]

    def solve(
        self,
        inputs: Tensor,
        targets: Tensor,
        settings: Sequence[Settings],
        columns: Sequence[Sequence[int]] | None = None,
    ) -> Regressor:
        """Fit with the given hyperparameters. A chain learns from the true earlier targets."""
        both, expansions = _joined(inputs, targets), []
        for link, chosen in zip(self._links(inputs.shape[1], targets.shape[1], columns), settings, strict=True):
            expansion = self._solve(both[:, link.columns], targets[:, link.tasks].double(), chosen)
            expansion.columns = torch.tensor(link.columns, device=inputs.device)
            expansions.append(expansion)
        return Regressor(expansions, self.strategy == "chain")

    def fit(
        self, inputs: Tensor, targets: Tensor, columns: Sequence[Sequence[int]] | None = None, dependence: int = 1
    ) -> Regressor:
        """:meth:`tune`, then :meth:`solve`."""
        return self.solve(inputs, targets, self.tune(inputs, targets, columns, dependence), columns)

    def blank(self, tasks: int) -> Regressor:
        """A regressor of the right structure that predicts 0, for a checkpoint to be loaded into."""
        none = torch.zeros(0, 1)
        links = [
            Expansion(Kernel(self.kernel), none, torch.zeros(0, len(link.tasks)), torch.zeros(len(link.tasks)))
            for link in self._links(1, tasks, None)
        ]
        return Regressor(links, self.strategy == "chain")


def _joined(inputs: Tensor, targets: Tensor) -> Tensor:
    if inputs.ndim != 2 or targets.ndim != 2 or len(inputs) != len(targets) or len(inputs) < 2:
        raise InputError(
            f"Inputs {tuple(inputs.shape)} and targets {tuple(targets.shape)} must be (n, features) and (n, task), "
            "with n at least 2."
        )
    both = torch.cat([inputs.double(), targets.double()], 1)
    if not both.isfinite().all():
        raise InputError("Inputs or targets hold NaN or infinity. Drop or fill those rows first.")
    return both
