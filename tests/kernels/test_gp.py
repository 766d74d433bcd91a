import gpytorch
import numpy as np
import pytest
import torch
from sklearn.gaussian_process import kernels as reference

from solarnets.kernels.covariance import KERNELS, Kernel, KernelSpec
from solarnets.kernels.gp import GaussianProcess, MultitaskGP


def problem(count=40, tasks=3):
    inputs = torch.randn(count, 4, dtype=torch.float64)
    return inputs, inputs[:, :tasks].cumsum(1).sin() + 0.1 * torch.randn(count, tasks, dtype=torch.float64)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("linear", reference.DotProduct(0.0)),
        ("polynomial", reference.DotProduct(0.7**0.5) ** 2),
        ("rbf", reference.RBF()),
        ("rq", reference.RationalQuadratic(1.0, 0.7)),
        *((f"matern{int(2 * nu)}2", reference.Matern(nu=nu)) for nu in (0.5, 1.5, 2.5)),
    ],
)
def test_kernels_match_scikit_learn(name, expected):
    (left, _), (right, _), scale = problem(), problem(7), 0.5 + torch.rand(4, dtype=torch.float64)
    kernel = Kernel(KernelSpec(name, ard=True), scale, 0.7)
    np.testing.assert_allclose(kernel(left, right), expected(left / scale, right / scale), atol=1e-10)
    np.testing.assert_allclose(kernel.diagonal(left), expected.diag((left / scale).numpy()))


@pytest.mark.parametrize(("name", "noise_rank"), [*((name, 0) for name in KERNELS), ("rbf", 2), ("linear", 2)])
def test_likelihood_gradient_and_posterior_match_gpytorch(name, noise_rank):
    (inputs, targets), (new, _) = problem(), problem(5)
    model = MultitaskGP(inputs, targets, KernelSpec(name, ard=True), 2, noise_rank)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    with gpytorch.settings.fast_computations(False, False, False):
        dense = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(inputs), targets)
        ours = model.log_evidence()
        torch.testing.assert_close(ours, dense)
        gradients = (torch.autograd.grad(value, parameters) for value in (ours, dense))
        torch.testing.assert_close(*gradients, atol=1e-6, rtol=1e-5)
        expected = model.eval().likelihood(model(new))
        found = model.expansion(inputs, targets)(new)
        torch.testing.assert_close(tuple(found), (expected.mean, expected.variance), atol=1e-6, rtol=1e-6)


def test_the_fit_finds_the_function_and_the_noise():
    (inputs, targets), (new, truth) = problem(200, 2), problem(300, 2)
    found = GaussianProcess(KernelSpec("rbf", ard=True)).fit(inputs, targets)(new)
    assert (found.mean - truth).std() < 0.15
    assert ((found.mean - truth) / found.variance.sqrt()).std() == pytest.approx(1.0, abs=0.15)
