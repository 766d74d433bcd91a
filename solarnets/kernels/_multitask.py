"""The Kronecker multi-task kernel, for any GPyTorch model."""

import gpytorch
import torch
from gpytorch.constraints import Positive
from linear_operator import to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator, LinearOperator
from torch import Tensor


def _task_matrix(tasks: int, length: Tensor) -> Tensor:
    """The correlation of the tasks, ``exp(-|i - j| / (tasks * length))``, as ``(length, task, task)``."""
    task = torch.arange(tasks, device=length.device)
    apart = (task[:, None] - task).abs()
    return (-apart / (tasks * length[:, None, None])).exp()


class KroneckerMultitaskKernel(gpytorch.kernels.Kernel):
    """The covariance of the inputs times that of the tasks, in a form whose structure GPyTorch's solvers use.

    Use it with ``MultitaskMean``, ``MultitaskMultivariateNormal`` and ``MultitaskGaussianLikelihood``.

    Args:
        data_covar_module: Any GPyTorch kernel of the inputs.
        num_tasks: How many outputs there are, such as horizons.
        rank: Of a free task covariance, beside its diagonal (Bonilla, Chai and Williams 2008). By default the tasks
            are in order, and their correlation is ``exp(-|i - j| / (num_tasks * task_length))``, as in eq. 33 of
            Terren-Serrano and Martinez-Ramon 2021.
        task_length: Where that length starts. It is learned.
    """

    def __init__(
        self,
        data_covar_module: gpytorch.kernels.Kernel,
        num_tasks: int,
        rank: int | None = None,
        task_length: float = 1.0,
    ) -> None:
        super().__init__()
        self.num_tasks = num_tasks
        self.rank = rank
        if rank is None:
            positive = Positive()
            start = positive.inverse_transform(torch.tensor([float(task_length)]))
            self.register_parameter("raw_task_length", torch.nn.Parameter(start))
            self.register_constraint("raw_task_length", positive)
        else:
            self.task_covar_module = gpytorch.kernels.IndexKernel(num_tasks, rank)
        self.data_covar_module = data_covar_module

    def task_covariance(self) -> Tensor:
        """The covariance of the tasks, ``(task, task)``."""
        if self.rank is not None:
            return self.task_covar_module.covar_matrix.to_dense()
        length = self.raw_task_length_constraint.transform(self.raw_task_length)
        return _task_matrix(self.num_tasks, length)[0]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> LinearOperator | Tensor:
        """The covariance of all tasks at ``x1`` with all at ``x2``, with the task varying fastest."""
        of_inputs = to_linear_operator(self.data_covar_module(x1, x2).to_dense())
        of_tasks = to_linear_operator(self.task_covariance().expand(*of_inputs.batch_shape, -1, -1))
        covariance = KroneckerProductLinearOperator(of_inputs, of_tasks)
        return covariance.diagonal(dim1=-1, dim2=-2) if diag else covariance

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """GPyTorch sizes its matrices by this."""
        return self.num_tasks
