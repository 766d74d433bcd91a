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


def test_the_likelihood_with_a_noise_for_each_row_is_the_dense_gaussians():
    inputs, targets = problem(20, 2)
    row_noise = 0.2 + torch.rand(20, dtype=torch.float64)
    model = MultitaskGP(inputs, targets, KernelSpec("rbf"))
    signal = model(inputs).covariance_matrix

    def dense(factors):
        noise = torch.kron(factors, model.likelihood.task_noises).diag()
        return torch.distributions.MultivariateNormal(torch.zeros(40), signal + noise).log_prob(targets.flatten())

    expected = (dense(row_noise) - dense(torch.ones_like(row_noise))) / 40
    torch.testing.assert_close(model.log_evidence(row_noise) - model.log_evidence(), expected)


def calm_and_broken_skies(count, seed):
    """Inputs, targets and their true mean. Most rows are calm, and the last inputs tell the variability."""
    generator = torch.Generator().manual_seed(seed)
    broken = torch.rand(count, 1, generator=generator) < 0.35
    size = torch.where(broken, 1.6, 0.3)
    lags = size * torch.randn(count, 3, generator=generator)
    inputs = torch.cat([lags, size.expand(-1, 3)], 1)
    truth = -0.4 * inputs[:, :1].expand(-1, 2)
    return inputs, truth + size * torch.randn(count, 2, generator=generator), truth


def test_calm_rows_do_not_make_the_multitask_gp_take_noise_for_signal():
    inputs, targets, _ = calm_and_broken_skies(400, seed=0)
    new, observed, truth = calm_and_broken_skies(1000, seed=1)
    found = GaussianProcess(KernelSpec("rbf")).fit(inputs, targets)(new)
    assert (found.mean - truth).square().mean() < 0.6 * truth.square().mean()  # one noise level gives over 2
    squared_error = float((found.mean - observed).square().mean())
    assert float(found.variance.mean()) == pytest.approx(squared_error, rel=0.3)
