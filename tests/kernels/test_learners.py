from itertools import product

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.kernel_ridge import KernelRidge as PeerRidge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

from solarnets.errors import InputError
from solarnets.kernels.covariance import KERNELS, Kernel, KernelSpec
from solarnets.kernels.gp import GaussianProcess
from solarnets.kernels.gram import gram_of
from solarnets.kernels.learner import STRATEGIES
from solarnets.kernels.ridge import KernelRidge
from solarnets.kernels.rvm import RelevanceVectors
from solarnets.kernels.search import Choice, task_matrix
from solarnets.kernels.svr import SupportVectors, solve_svr
from solarnets.kernels.variational import VariationalGP
from tests.kernels.test_gp import problem

LEARNERS = KernelRidge, GaussianProcess, SupportVectors, RelevanceVectors
ROUND = Kernel(KernelSpec("rbf"), 2.0)  # scikit-learn's gamma is 1 / 8


def test_the_ridge_search_is_scikit_learns():
    (inputs, targets), (new, _) = problem(90, 1), problem(9)
    grid = {"gamma": [1 / (8 * scale**2) for scale in (0.25, 1, 4)], "alpha": [0.01, 0.1, 1.0]}
    peer = GridSearchCV(PeerRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", cv=KFold(3))
    targets = targets - targets.mean()
    found = KernelRidge(lengthscales=(0.25, 1, 4), penalties=grid["alpha"]).fit(inputs, targets)(new).mean
    np.testing.assert_allclose(found, peer.fit(inputs, targets).predict(new).reshape(-1, 1), atol=1e-8)


@pytest.mark.parametrize("name", ["rbf", "linear"])
def test_multitask_ridge_solves_the_dense_kronecker_system(name):
    (inputs, targets), (new, _), kernel = problem(), problem(9), Kernel(KernelSpec(name), 2.0)
    matrix = torch.tensor([[np.exp(-abs(i - j) / (3 * 0.7)) for i in range(3)] for j in range(3)])
    system = torch.kron(kernel(inputs, inputs), matrix) + 0.3 * torch.eye(120, dtype=torch.float64)
    dense = torch.kron(kernel(new, inputs), matrix) @ torch.linalg.solve(system, (targets - targets.mean(0)).flatten())
    found = KernelRidge(KernelSpec(name)).solve(inputs, targets, [Choice(kernel, 0.7, (0.3,))])(new).mean
    torch.testing.assert_close(found, dense.view(9, 3) + targets.mean(0))


@pytest.mark.parametrize(("name", "cost", "epsilon"), [("rbf", 0.1, 0.05), ("rbf", 3.0, 0.2), ("linear", 1.0, 0.1)])
def test_svr_is_scikit_learns(name, cost, epsilon):
    (inputs, targets), (new, _), kernel = problem(120, 1), problem(9), Kernel(KernelSpec(name), 2.0)
    peer = SVR(kernel="precomputed", C=cost, epsilon=epsilon, tol=1e-6).fit(kernel(inputs, inputs), targets[:, 0])
    learner = SupportVectors(KernelSpec(name), tolerance=1e-5, iterations=5000)
    found = learner.solve(inputs, targets, [Choice(kernel, 1.0, (cost, epsilon))])(new).mean[:, 0]
    np.testing.assert_allclose(found, peer.predict(kernel(new, inputs)), atol=2e-3)


def test_multitask_svr_meets_the_optimality_conditions_with_a_bias_per_task():
    inputs, targets = problem(50)
    targets, matrix = targets + torch.tensor([0.0, 5.0, -3.0]), task_matrix(3, inputs.new_ones(1))
    weights, bias = solve_svr(gram_of(ROUND, inputs), targets[..., None], matrix, [1.0], [0.1], 1e-8, 20000)
    duals = weights.view(50, 3) @ matrix[0].inverse()
    miss = targets - ROUND(inputs, inputs) @ weights.view(50, 3) - bias.flatten()
    assert duals.sum(0).abs().max() < 1e-6
    assert duals[miss.abs() < 0.099].abs().max() < 1e-4
    torch.testing.assert_close(duals[miss.abs() > 0.101], miss[miss.abs() > 0.101].sign(), atol=1e-4, rtol=0)


def test_the_gp_is_scikit_learns():
    (inputs, targets), (new, _) = problem(60, 1), problem(9)
    fitted = GaussianProcess(KernelSpec("rbf")).fit(inputs, targets)
    link = fitted.links[0]
    kernel = float(link.prior) * RBF(float(link.kernel.lengthscale)) + WhiteKernel(float(link.noise))
    mean, spread = GaussianProcessRegressor(kernel, optimizer=None).fit(inputs, targets - link.bias).predict(new, True)
    np.testing.assert_allclose(fitted(new).mean[:, 0] - link.bias, mean, atol=1e-6)
    np.testing.assert_allclose(fitted(new).variance[:, 0].sqrt(), spread, atol=1e-6)


def test_the_rvm_is_sparse_and_recovers_a_noisy_sinc():
    inputs = (20 * torch.rand(400, 1) - 10).double()
    truth = torch.sinc(inputs / torch.pi)
    fitted = RelevanceVectors(lengthscales=(1.0, 2.0, 3.0)).fit(inputs, truth + 0.1 * torch.randn(400, 1))
    assert len(fitted.links[0].centres) <= 15
    assert float(fitted.links[0].noise.sqrt()) == pytest.approx(0.1, rel=0.1)
    assert (fitted(inputs).mean - truth).square().mean().sqrt() < 0.03


@pytest.mark.parametrize("learner", [GaussianProcess, RelevanceVectors])
def test_a_chain_inherits_the_uncertainty_of_its_earlier_links(learner):
    inputs = torch.randn(400, 2).double()
    walk = inputs[:, :1] + 0.3 * torch.randn(400, 4).cumsum(1)
    variance = learner(KernelSpec("linear"), "chain").fit(inputs, walk)(inputs[:50]).variance.mean(0)
    np.testing.assert_allclose(variance, 0.09 * np.arange(1, 5), rtol=0.25)


@pytest.mark.parametrize(("learner", "strategy"), product(LEARNERS, STRATEGIES))
def test_duplicates_and_constants_give_finite_answers(learner, strategy):
    inputs, targets = (part.repeat(3, 1) for part in problem(12))
    inputs[:, 1], targets[:, 1] = 2.0, 0.5
    found = learner(KernelSpec("matern32"), strategy).fit(inputs, targets)(inputs)
    assert torch.cat(found).isfinite().all()
    assert (found.mean[:, 1] - 0.5).abs().max() < 0.2


@given(st.sampled_from(KERNELS), st.booleans(), st.integers(0, 99))
def test_gram_matrices_are_symmetric_and_positive(name, ard, seed):
    inputs = torch.randn(20, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    gram = Kernel(KernelSpec(name, ard), torch.tensor([0.5, 1.0, 2.0]) if ard else 1.3)(inputs, inputs)
    torch.testing.assert_close(gram, gram.T, atol=1e-7, rtol=0)
    assert torch.linalg.eigvalsh(gram).min() > -1e-6


def test_one_length_scale_per_input_finds_the_input_that_matters():
    inputs, targets = problem(150, 1)
    scales = KernelRidge(KernelSpec("rbf", ard=True)).fit(inputs, targets).links[0].kernel.lengthscale
    assert scales[0] < 0.3 * scales[1:].min()


def test_a_fit_beyond_memory_is_refused_at_once():
    with pytest.raises(InputError, match="variational_gp"):
        GaussianProcess().fit(torch.zeros(10**6, 1), torch.zeros(10**6, 1))


def test_the_variational_gp_learns_and_exports_gpytorchs_posterior():
    (inputs, targets), (new, truth) = problem(400, 2), problem(50, 2)
    model = VariationalGP(inputs[:30].clone(), 2, KernelSpec("rbf", ard=True))
    optimizer = torch.optim.Adam(model.parameters(), 0.08)
    for rows in torch.randint(400, (150, 100)):
        optimizer.zero_grad()
        model.loss(inputs[rows], targets[rows], 400).backward()
        optimizer.step()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        expected, found = model.eval().likelihood(model(new)), model.expansion()(new)
    torch.testing.assert_close(tuple(found), (expected.mean, expected.variance), atol=1e-5, rtol=1e-4)
    assert (found.mean - truth).std() < 0.3


def test_an_svr_without_iterations_is_refused():
    with pytest.raises(InputError, match="iterations=0"):
        SupportVectors(iterations=0).fit(torch.randn(20, 2), torch.randn(20, 1))
