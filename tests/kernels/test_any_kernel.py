"""GPyTorch's own kernels in our learners, and our multi-task kernel in its models."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from sklearn.kernel_ridge import KernelRidge as TheirRidge

from solarnets.cli import main
from solarnets.errors import InputError
from solarnets.kernels._composite import translated
from solarnets.kernels._multitask import KroneckerMultitaskKernel
from solarnets.kernels.gp import GaussianProcess
from solarnets.kernels.ridge import KernelRidge
from solarnets.kernels.svr import SupportVectors
from solarnets.models.checkpoint import load_checkpoint
from tests.support import CASES, built, quiet_trainer

KNOWN = {
    "sum": lambda: kernels.RBFKernel() + kernels.PeriodicKernel(),
    "columns": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5, active_dims=[2])) * kernels.RQKernel(),
    "ard": lambda: kernels.PeriodicKernel(ard_num_dims=3) + kernels.LinearKernel(ard_num_dims=3),
    "nested": lambda: kernels.ScaleKernel(kernels.CosineKernel(active_dims=[1]) + kernels.PolynomialKernel(3)),
    "constant": lambda: kernels.ConstantKernel() + kernels.RBFKernel(ard_num_dims=2, active_dims=[0, 2]),
}
STATION = [override for override in CASES["station"] if not override.startswith("kernel")]


@pytest.mark.parametrize("name", KNOWN)
def test_the_scripted_form_is_gpytorchs_function(name):
    kernel = KNOWN[name]().double()
    for parameter in kernel.parameters():
        torch.nn.init.normal_(parameter)
    left, right = torch.randn(12, 3, dtype=torch.float64).split([7, 5])
    ours = translated(kernel)
    torch.testing.assert_close(torch.jit.script(ours)(left, right), kernel(left, right).to_dense().detach())
    torch.testing.assert_close(ours.diagonal(left), kernel(left, diag=True).detach())


@pytest.mark.parametrize("learner", [GaussianProcess, KernelRidge])
def test_a_periodic_kernel_carries_its_wave_beyond_the_data(learner):
    inputs = torch.linspace(0, 6, 150)[:, None]
    periodic = kernels.PeriodicKernel().initialize(period_length=0.97)
    kernel = kernels.ScaleKernel(kernels.RBFKernel().initialize(lengthscale=20.0)) + periodic
    targets = (2 * torch.pi * inputs).sin().repeat(1, 2) + 0.1 * torch.randn(150, 2)
    regressor = torch.jit.script(learner(kernel).fit(inputs, targets))
    later = torch.linspace(7, 8, 20)[:, None]
    assert (regressor(later).mean - (2 * torch.pi * later).sin()).abs().max() < 0.15
    assert periodic.period_length.item() == pytest.approx(0.97)


def test_ridge_with_a_frozen_kernel_that_does_not_script_is_scikit_learns():
    kernel = kernels.PiecewisePolynomialKernel().initialize(lengthscale=3.0).requires_grad_(False)
    inputs = torch.randn(60, 2, dtype=torch.float64)
    targets = inputs[:, :1].sin() - inputs[:, :1].sin().mean()
    ours = KernelRidge(kernel, penalties=[0.5]).fit(inputs, targets)(inputs).mean
    gram = kernel.double()(inputs).to_dense().numpy()
    np.testing.assert_allclose(ours, TheirRidge(0.5, kernel="precomputed").fit(gram, targets).predict(gram), atol=1e-6)


def test_a_kernel_that_does_not_suit_is_refused():
    with pytest.raises(InputError, match="exact GP and kernel ridge"):
        SupportVectors(kernels.RBFKernel())
    with pytest.raises(InputError, match="ard_num_dims"):
        GaussianProcess(kernels.RBFKernel(ard_num_dims=5)).fit(torch.randn(40, 2), torch.randn(40, 1))


@pytest.mark.parametrize("model", ["gp", "krr"])
def test_a_kernel_by_target_trains_reloads_and_exports(model, tmp_path):
    assert main(["train", *STATION, f"model={model}", "kernel=rbf_periodic", f"run_dir={tmp_path}"]) == 0
    assert main(["export", "onnx=false", f"model={tmp_path}"]) == 0
    assert (tmp_path / "export/model.pt2").exists()


def test_a_kernel_that_cannot_be_exported_is_announced_before_the_fit(tmp_path, capsys, refused):
    unknown = ["kernel=gpytorch", "kernel._target_=gpytorch.kernels.PiecewisePolynomialKernel"]
    assert main(["train", *STATION, *unknown, f"run_dir={tmp_path}/run"]) == 0
    said = capsys.readouterr().err
    assert said.index("PiecewisePolynomialKernel does not script") < said.index("Fitting")
    assert not (tmp_path / "run/model.pt").exists()
    assert load_checkpoint(tmp_path / "run/model.ckpt").predictor.experts[0].regressor.links[0].weights.any()
    assert "cannot be exported" in refused("export", f"model={tmp_path}/run")


def test_a_kernel_object_is_asked_for_again_when_its_checkpoint_is_loaded(tmp_path):
    model, data = built(*STATION, kernel=KNOWN["sum"]())
    trainer = quiet_trainer()
    trainer.fit(model, data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="kernel"):
        type(model).load_from_checkpoint(tmp_path / "a.ckpt")
    again = type(model).load_from_checkpoint(tmp_path / "a.ckpt", kernel=KNOWN["sum"]())
    batch = next(iter(data.test_dataloader()))
    torch.testing.assert_close(again(batch), model(batch), equal_nan=True)


class UsersModel(gpytorch.models.ExactGP):
    def __init__(self, inputs, targets, rank):
        super().__init__(inputs, targets, gpytorch.likelihoods.MultitaskGaussianLikelihood(3))
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 3)
        self.covar_module = KroneckerMultitaskKernel(kernels.RBFKernel() + kernels.LinearKernel(), 3, rank)

    def forward(self, inputs):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(inputs), self.covar_module(inputs))


@pytest.mark.parametrize("rank", [None, 1])
def test_the_multitask_kernel_learns_inside_a_users_model(rank):
    inputs = torch.linspace(-2, 2, 40)[:, None]
    model = UsersModel(inputs, inputs.sin() + 0.05 * torch.randn(40, 3), rank)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), 0.2)
    for _ in range(40):
        optimizer.zero_grad()
        (-evidence(model(inputs), model.train_targets)).backward()
        optimizer.step()
    new = torch.tensor([[0.55], [-1.3]])
    torch.testing.assert_close(model.eval()(new).mean, new.sin().repeat(1, 3), atol=0.06, rtol=0)
    tasks = model.covar_module.task_covariance()
    assert tasks[0, 2] / (tasks[0, 0] * tasks[2, 2]).sqrt() > 0.8


def test_the_multitask_kernel_is_the_papers_kronecker_product():
    kernel = KroneckerMultitaskKernel(kernels.RBFKernel(), 3, task_length=2.0)
    inputs = torch.randn(4, 2)
    tasks = np.exp(-np.abs(np.subtract.outer(range(3), range(3))) / (3 * 2.0))
    expected = np.kron(kernel.data_covar_module(inputs).to_dense().detach(), tasks)
    np.testing.assert_allclose(kernel(inputs).to_dense().detach(), expected, rtol=1e-5)
    np.testing.assert_allclose(kernel(inputs, diag=True).detach(), expected.diagonal(), rtol=1e-5)
