"""The fast paths that large fits take, against dense float64 algebra and scikit-learn."""

from itertools import product

import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge as PeerRidge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gram import SearchGram, gram_of
from solarnets.kernels.kronecker import condition, log_density
from solarnets.kernels.krylov import TOLERANCE, solve_in_krylov_space
from solarnets.kernels.ridge import KernelRidge
from solarnets.kernels.search import task_matrix
from solarnets.kernels.svr import solve_svr
from tests.kernels.test_gp import problem

SMOOTH = Kernel(KernelSpec("rbf"), 4.0)
ROUGH = Kernel(KernelSpec("matern12"), 4.0)
SHIFTS = torch.tensor([0.1, 1.0, 100.0], dtype=torch.float64)


def relative_residual(gram, shifts, right, solutions):
    products = torch.einsum("ij,jsc->isc", gram, solutions.double())
    residual = products + shifts[:, None] * solutions - right
    return float((residual.norm(dim=0) / right.norm(dim=0)).max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["rbf", "polynomial"])  # the polynomial's space runs out of directions
def test_one_krylov_space_solves_every_shift(name, dtype):
    inputs, targets = problem(600)
    gram = Kernel(KernelSpec(name), 2.0)(inputs, inputs)
    right = targets[:, None].expand(-1, len(SHIFTS), -1)
    solutions = solve_in_krylov_space(gram.to(dtype), SHIFTS.to(dtype), right.to(dtype))
    assert relative_residual(gram, SHIFTS, right, solutions) < 2 * TOLERANCE


def test_a_search_factorises_where_the_krylov_space_would_be_large():
    inputs, _ = problem(600)
    gram = ROUGH(inputs, inputs)
    shifts = 1e-4 * SHIFTS
    right = torch.randn(600, len(shifts), 4, dtype=torch.float64)
    assert solve_in_krylov_space(gram, shifts, right) is None
    assert relative_residual(gram, shifts, right, SearchGram(gram).solver(shifts)(right)) < 1e-9


def test_a_large_search_takes_a_constant_target():
    inputs, _ = problem(900)
    fitted = KernelRidge(lengthscales=(1.0,)).fit(inputs, torch.full((900, 1), 0.5))
    np.testing.assert_allclose(fitted(inputs).mean, 0.5)


def test_a_large_ridge_search_is_scikit_learns():
    inputs, targets = problem(900, 1)
    targets = targets - targets.mean()
    scales = (0.5, 2.0)
    grid = {"gamma": [1 / (8 * scale**2) for scale in scales], "alpha": [0.01, 0.3, 10.0]}
    peer = GridSearchCV(PeerRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", cv=KFold(3))
    found = KernelRidge(lengthscales=scales, penalties=grid["alpha"]).fit(inputs, targets)(inputs).mean
    np.testing.assert_allclose(found.flatten(), peer.fit(inputs, targets).predict(inputs).flatten(), atol=1e-8)


def test_every_cell_of_an_svr_grid_is_scikit_learns():
    inputs, targets = problem(150, 2)
    gram = gram_of(SMOOTH, inputs)
    costs = [0.3, 0.01, 3.0]  # they leave the batch at different times
    epsilons = [0.05, 0.3]
    duals = solve_svr(gram, targets[:, None], inputs.new_ones(1, 1, 1), costs, epsilons, 1e-4, 2000)
    found = gram.dense() @ duals.weights.flatten(1) + duals.bias.flatten()
    for cell, (cost, epsilon, target) in zip(found.T, product(costs, epsilons, targets.T), strict=True):
        peer = SVR(kernel="precomputed", C=cost, epsilon=epsilon, tol=1e-6).fit(gram.dense(), target)
        miss = cell.numpy() - peer.predict(gram.dense())
        assert miss.std() < 2e-3
        assert abs(miss.mean()) < 0.02  # with a small cost, a range of biases is equally good


def test_each_cost_leaves_the_batch_with_the_solution_that_it_has_alone():
    inputs, targets = problem(60, 1)
    arguments = gram_of(SMOOTH, inputs), targets[:, None], inputs.new_ones(1, 1, 1)
    costs = [0.3, 30.0, 0.01, 3.0]
    together = solve_svr(*arguments, costs, [0.1], tolerance=5e-5).weights
    alone = [solve_svr(*arguments, [cost], [0.1], tolerance=5e-5).weights for cost in costs]
    torch.testing.assert_close(together, torch.cat(alone, 2))


def test_float32_leaves_a_multitask_svr_as_it_is():
    inputs, targets = problem(300)
    matrices = task_matrix(3, inputs.new_tensor([0.2, 5.0]))
    forecasts = []
    for tolerance in (5e-4, 1e-9):  # the second needs float64; neither is met in so few iterations
        duals = solve_svr(gram_of(SMOOTH, inputs), targets[..., None], matrices, [5.0, 15.0], [0.1], tolerance, 5)
        forecasts.append(SMOOTH(inputs, inputs) @ duals.weights.flatten(1) + duals.bias.flatten())
    torch.testing.assert_close(*forecasts, atol=1e-4, rtol=0)


@pytest.mark.parametrize("signal", [1e-4, 1.0, 300.0, 1e5])  # the last is too ill conditioned for float32
def test_the_log_density_keeps_its_digits_at_any_signal(signal):
    inputs, targets = problem(200, 1)
    gram = SMOOTH(inputs, inputs)
    task = inputs.new_tensor([[signal]])
    noise = inputs.new_ones(1, 1)
    dense = torch.distributions.MultivariateNormal(torch.zeros(200), signal * gram + torch.eye(200))
    targets.requires_grad_()
    found = log_density(gram, task, noise, targets)
    expected = dense.log_prob(targets[:, 0])
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
    gradients = [torch.autograd.grad(density, targets) for density in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-7 * max(1.0, signal**0.5), rtol=0)


@pytest.mark.parametrize(("kernel", "tasks", "truncated"), [(SMOOTH, 1, True), (SMOOTH, 2, True), (ROUGH, 1, False)])
def test_a_large_posterior_is_the_dense_one(kernel, tasks, truncated):
    inputs, targets = problem(600, tasks)
    new = 2 * problem(20)[0]
    task = task_matrix(tasks, inputs.new_ones(1))[0]
    noise = 0.1 * torch.eye(tasks, dtype=torch.float64)
    weights, posterior = condition(kernel(inputs, inputs), task, noise, targets)
    assert (posterior.basis.shape[1] < 300) == truncated

    covariance = kernel(new, inputs)
    system = torch.kron(kernel(inputs, inputs), task) + 0.1 * torch.eye(600 * tasks, dtype=torch.float64)
    cross = torch.kron(covariance, task)
    smoother = torch.linalg.solve(system, cross.T).T
    torch.testing.assert_close((covariance @ weights).flatten(), smoother @ targets.flatten())
    variance = posterior.prior + (covariance @ posterior.basis).square() @ posterior.gain
    torch.testing.assert_close(variance.flatten(), 1 - (smoother * cross).sum(1), rtol=2e-3, atol=0)
