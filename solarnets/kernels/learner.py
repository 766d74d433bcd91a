"""What the kernel learners share: the three ways to treat several tasks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels._composite import translated
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gpytorch_kernels import AnyKernel
from solarnets.kernels.regressor import Expansion, Regressor
from solarnets.memory import memory_limit

STRATEGIES = ("independent", "chain", "multitask")
Settings = TypeVar("Settings")  # a learner's hyperparameters for one expansion
Columns = Sequence[Sequence[int]] | None  # for each task, the positions of the inputs that it reads

_BYTES_PER_NUMBER = 8  # float64
_MATRICES_IN_A_FIT = 8  # the Gram matrix, the distances, and the copies that a factorisation makes
_ADVISED_MEMORY_SHARE = 0.8  # a refusal advises a size that leaves room for everything else


class Link(NamedTuple):
    """The columns of ``[inputs, targets]`` that one expansion reads, and the tasks that it predicts."""

    columns: list[int]
    tasks: list[int]


def _is_linear(kernel: AnyKernel) -> bool:
    """Whether it is the linear kernel of our own, whose fit needs no Gram matrix."""
    return isinstance(kernel, KernelSpec) and kernel.name == "linear"


def _check_kernel(kernel: object, learner: str, takes_any: bool = False) -> None:
    if not isinstance(kernel, AnyKernel if takes_any else KernelSpec):
        raise InputError(
            f"{learner} cannot use a {type(kernel).__name__}. Give a KernelSpec, such as kernel=rbf. "
            "GPyTorch's kernels work with the exact GP and kernel ridge."
        )


@dataclass(frozen=True)
class Form:
    """The structure of a regressor.

    Attributes:
        kernel: The covariance function. The exact GP and kernel ridge also take any GPyTorch kernel.
        strategy: ``independent`` fits each task alone. ``chain`` also gives each task the earlier ones as
            inputs. ``multitask`` fits all at once with a Kronecker kernel.
    """

    kernel: AnyKernel = field(default_factory=KernelSpec)
    strategy: str = "multitask"

    _takes_any_kernel: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _check_kernel(self.kernel, type(self).__name__, self._takes_any_kernel)
        if self.strategy not in STRATEGIES:
            raise InputError(f"There is no strategy '{self.strategy}'. Choose from {', '.join(STRATEGIES)}.")

    def links(self, features: int, tasks: int, columns: Columns = None) -> list[Link]:
        """Say what each expansion reads and predicts.

        Args:
            features: How many inputs there are.
            tasks: How many targets there are.
            columns: For each task, the inputs that it reads; by default all. ``multitask`` reads those of every task.

        Returns:
            One link for ``multitask``, and otherwise one for each task.
        """
        columns = columns or [range(features)] * tasks
        if self.strategy == "multitask":
            read_by_any = sorted(set().union(*columns))
            return [Link(read_by_any, list(range(tasks)))]
        links = []
        for task in range(tasks):
            read = list(columns[task])
            if self.strategy == "chain":
                read += range(features, features + task)  # the earlier targets, which stand after the inputs
            links.append(Link(read, [task]))
        return links

    def join(self, expansions: list[Expansion], links: list[Link]) -> Regressor:
        """The regressor in which each expansion reads the columns of its link."""
        for expansion, link in zip(expansions, links, strict=True):
            expansion.columns = torch.tensor(link.columns, device=expansion.columns.device)
        return Regressor(expansions, chained=self.strategy == "chain")

    def blank(self, tasks: int) -> Regressor:
        """A regressor that predicts 0 for so many tasks, for a checkpoint to be loaded into."""
        expansions = []
        for link in self.links(features=1, tasks=tasks):
            bias = torch.zeros(len(link.tasks))
            no_centres = torch.zeros(0, 1)
            no_weights = torch.zeros(0, len(link.tasks))
            kernel = Kernel(self.kernel) if isinstance(self.kernel, KernelSpec) else translated(self.kernel)
            expansions.append(Expansion(kernel, no_centres, no_weights, bias))
        return Regressor(expansions, chained=self.strategy == "chain")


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
        """Hyperparameters for each of these targets alone. A learner may share work between them."""
        return [self._tune(inputs, target[:, None], dependence) for target in targets.T]

    @abstractmethod
    def _solve(self, inputs: Tensor, targets: Tensor, settings: Settings) -> Expansion:
        """One expansion over all these targets, with these hyperparameters."""

    def _matrices_needed(self) -> int:
        """How many float64 matrices of rows by rows a fit holds at once."""
        return 0 if _is_linear(self.kernel) else _MATRICES_IN_A_FIT

    def check_size(self, rows: int, device: torch.device) -> None:
        """Raise :class:`InputError` if a fit on so many rows would not fit in the device's memory."""
        needed = _BYTES_PER_NUMBER * self._matrices_needed() * rows**2
        limit = memory_limit(device)
        if needed <= limit:
            return
        affordable_share = _ADVISED_MEMORY_SHARE * limit / needed
        most_rows = int(rows * affordable_share**0.5)
        raise InputError(
            f"An exact fit on {rows} rows needs about {needed / 1e9:.0f} GB, and there are {limit / 1e9:.0f}. "
            f"Use model=variational_gp, which takes any length, or model.max_samples={most_rows} or fewer."
        )

    def _joined(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """``[inputs, targets]`` in float64, from which links take their columns, once both are found usable."""
        both_matrices = inputs.ndim == 2 and targets.ndim == 2
        if not both_matrices or len(inputs) != len(targets) or len(inputs) < 2:
            raise InputError(
                f"Inputs {tuple(inputs.shape)} and targets {tuple(targets.shape)} must be (n, features) and "
                "(n, task), with n at least 2."
            )
        self.check_size(len(inputs), inputs.device)
        joined = torch.cat([inputs.double(), targets.double()], 1).detach()
        if not joined.isfinite().all():
            raise InputError("Inputs or targets hold NaN or infinity. Drop or fill those rows first.")
        return joined

    def tune(self, inputs: Tensor, targets: Tensor, columns: Columns = None, dependence: int = 1) -> list[Settings]:
        """Choose the hyperparameters.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            columns: For each task, the inputs that it reads; by default all.
            dependence: How many consecutive rows share an error, as overlapping forecasts do.

        Returns:
            The hyperparameters of each expansion, for :meth:`solve`.
        """
        joined = self._joined(inputs, targets)
        targets = targets.detach().double()
        links = self.links(inputs.shape[1], targets.shape[1], columns)
        if len(links) > 1 and _read_the_same(links):
            return self._tune_each(joined[:, links[0].columns], targets, dependence)
        return [self._tune(joined[:, link.columns], targets[:, link.tasks], dependence) for link in links]

    def solve(
        self, inputs: Tensor, targets: Tensor, settings: Sequence[Settings], columns: Columns = None
    ) -> Regressor:
        """Fit with the given hyperparameters. A chain learns from the true earlier targets.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            settings: The hyperparameters of each expansion, as :meth:`tune` gives them.
            columns: For each task, the inputs that it reads; by default all.

        Returns:
            A module that predicts, scripts and exports.
        """
        joined = self._joined(inputs, targets)
        targets = targets.detach().double()
        links = self.links(inputs.shape[1], targets.shape[1], columns)
        expansions = []
        for link, link_settings in zip(links, settings, strict=True):
            expansion = self._solve(joined[:, link.columns], targets[:, link.tasks], link_settings)
            expansions.append(expansion)
        return self.join(expansions, links)

    def fit(self, inputs: Tensor, targets: Tensor, columns: Columns = None, dependence: int = 1) -> Regressor:
        """Choose the hyperparameters, and fit with them.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            columns: For each task, the inputs that it reads; by default all.
            dependence: How many consecutive rows share an error, as overlapping forecasts do.

        Returns:
            A module that predicts, scripts and exports.
        """
        settings = self.tune(inputs, targets, columns, dependence)
        return self.solve(inputs, targets, settings, columns)


def _read_the_same(links: list[Link]) -> bool:
    return all(link.columns == links[0].columns for link in links)
