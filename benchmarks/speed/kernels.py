"""The kernel learners, at 2,500 rows, 6 tasks and 32 features. Each case also gives its distance from the peer."""

from itertools import product
from typing import Any

import gpytorch
import numpy as np
import torch
from sklearn.kernel_ridge import KernelRidge as PeerRidge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR
from torch import Tensor

from benchmarks.harness import once, seconds, versus
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gp import MultitaskGP
from solarnets.kernels.gram import gram_of
from solarnets.kernels.ridge import KernelRidge
from solarnets.kernels.rvm import RelevanceVectors
from solarnets.kernels.search import Choice, task_matrix
from solarnets.kernels.svr import solve_svr

ROWS, TASKS, FEATURES = 2500, 6, 32
RBF = Kernel(KernelSpec("rbf"), FEATURES**0.5)
GAMMA = 0.5 / FEATURES  # the same kernel in scikit-learn's terms


def _problem() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Training inputs and targets, then 500 new ones: smooth, related and noisy functions of correlated inputs."""
    torch.manual_seed(0)
    hidden = torch.randn(ROWS + 500, 8).double()
    inputs = hidden @ torch.randn(8, FEATURES).double() + torch.randn(ROWS + 500, FEATURES)
    targets = (
        hidden[:, :TASKS].sin().cumsum(1) + hidden[:, 6:7] * hidden[:, 7:] / 2 + torch.randn(ROWS + 500, TASKS) / 2
    )
    inputs, targets = ((part - part[:ROWS].mean(0)) / part[:ROWS].std(0) for part in (inputs, targets))
    return inputs[:ROWS], targets[:ROWS], inputs[ROWS:], targets[ROWS:]


def _apart(ours: Any, peer: Any) -> float:
    return float(np.abs(np.asarray(ours) - np.asarray(peer)).max())


def mt_krr_fit() -> dict[str, Any]:
    inputs, targets, new, _ = _problem()
    matrix = task_matrix(TASKS, inputs.new_ones(1))[0]

    def dense() -> Tensor:
        system = torch.kron(RBF(inputs, inputs), matrix)
        system.diagonal().add_(1.0)
        return torch.cholesky_solve(targets.view(-1, 1), torch.linalg.cholesky(system)).view(ROWS, TASKS) @ matrix

    def ours() -> Any:
        return KernelRidge().solve(inputs, targets, [Choice(RBF, 1.0, (1.0,))])

    weights, peer = once(dense)
    difference = _apart(ours()(new).mean, RBF(new, inputs) @ weights)
    return versus(seconds(ours, 3, 0), peer, "dense Kronecker Cholesky", difference=difference)


def mt_gp_step() -> dict[str, Any]:
    inputs, targets, *_ = _problem()
    model = MultitaskGP(inputs, targets, KernelSpec("rbf"))
    likelihood = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)

    def step(value: Tensor) -> Tensor:
        return torch.cat([value.detach()[None], *(g.flatten() for g in torch.autograd.grad(value, model.parameters()))])

    expected, peer = once(lambda: step(likelihood(model(inputs), targets)))
    difference = _apart(step(model.log_evidence()), expected)
    ours = seconds(lambda: step(model.log_evidence()), 3, 0)
    return versus(ours, peer, "GPyTorch's multi-task GP", difference=difference)


@torch.no_grad()
def mt_gp_predict() -> dict[str, Any]:
    inputs, targets, new, _ = _problem()
    model = MultitaskGP(inputs, targets, KernelSpec("rbf")).eval()
    expansion = model.expansion(inputs, targets)

    def by_gpytorch() -> Tensor:
        found = model.likelihood(model(new[:1]))
        return torch.cat([found.mean, found.variance])

    difference = _apart(torch.cat(expansion(new[:1])), by_gpytorch())
    peer, ours = seconds(by_gpytorch, 1, 0), seconds(lambda: expansion(new[:1]), 21)
    model.train().eval()
    with gpytorch.settings.fast_pred_var():
        fast = seconds(by_gpytorch, 1)
    return versus(ours, peer, "GPyTorch's multi-task GP", fast_pred_var_speedup=fast / ours, difference=difference)


def krr_grid() -> dict[str, Any]:
    inputs, targets, new, _ = _problem()
    scales, penalties = [0.5, 1.0, 2.0, 4.0], [0.01, 0.1, 1.0, 10.0]
    grid = {"gamma": [GAMMA / scale**2 for scale in scales], "alpha": penalties}
    search = GridSearchCV(PeerRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", cv=KFold(3))
    # With so short a task length the tasks are independent and share their hyperparameters, as in scikit-learn.
    learner = KernelRidge(lengthscales=scales, penalties=penalties, task_lengths=[1e-9])
    (peer, peer_seconds), (ours, our_seconds) = (
        once(lambda: search.fit(inputs.numpy(), targets.numpy())),
        once(lambda: learner.fit(inputs, targets)),
    )
    difference = _apart(ours(new).mean, peer.predict(new.numpy()))
    return versus(our_seconds, peer_seconds, "scikit-learn's GridSearchCV", difference=difference)


def svr_grid() -> dict[str, Any]:
    inputs, targets, new, _ = _problem()
    costs, epsilons = [0.01, 0.1, 1.0, 10.0], [0.01, 0.03, 0.1, 0.3]
    grid = list(product(costs, epsilons, targets.T.numpy()))
    fits, peer = once(lambda: [SVR(gamma=GAMMA, C=c, epsilon=e).fit(inputs.numpy(), y) for c, e, y in grid])
    one = inputs.new_ones(1, 1, 1)
    duals, ours = once(lambda: solve_svr(gram_of(RBF, inputs), targets[:, None], one, costs, epsilons))
    found = RBF(new, inputs) @ duals.weights.flatten(1) + duals.bias.flatten()
    difference = _apart(found.T, [fit.predict(new.numpy()) for fit in fits])
    return versus(ours, peer, "scikit-learn's SVR", difference=difference)


def _dense_rvm(gram: Tensor, target: Tensor) -> Tensor:
    """Eqs. 25 and 27 from all basis functions, pruning at 1e10 and stopping after 25 steps without gain."""
    products, projected = gram.T @ gram, gram.T @ target
    active, precision, noise = torch.arange(len(gram)), torch.full_like(target, 0.1), 10.0
    least, waited, best = torch.inf, 0, torch.zeros_like(target)
    while waited < 25:
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(products / noise + precision.diag()))
        weights = torch.zeros_like(target).index_copy(0, active, covariance @ projected[active] / noise)
        determined, misfit = 1 - precision * covariance.diagonal(), float((target - gram @ weights).square().sum())
        least, waited, best = (misfit, 0, weights) if misfit < least * (1 - 1e-4) else (least, waited + 1, best)
        precision, noise = determined / weights[active].square(), misfit / float(len(gram) - determined.sum())
        keep = (precision > 0) & (precision < 1e10)
        active, precision, products = active[keep], precision[keep], products[keep][:, keep]
    return best


def rvm_fit() -> dict[str, Any]:
    inputs, targets, new, truth = _problem()
    target, details = targets[:, -1], {}

    def ours() -> Any:
        return RelevanceVectors().solve(inputs, target[:, None], [Choice(RBF, 1.0, ())])

    def error(guess: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(guess).ravel() - truth[:, -1].numpy()) ** 2)))

    weights, peer = once(lambda: _dense_rvm(RBF(inputs, inputs), target))
    fitted, our_seconds = ours(), seconds(ours, 3, 0)
    try:
        from fastrvm import RVR
    except ImportError:
        pass
    else:
        other, taken = once(lambda: RVR(kernel="rbf", gamma=GAMMA).fit(inputs.numpy(), target.numpy()))
        details = {"fastrvm_speedup": taken / our_seconds, "fastrvm_rmse": error(other.predict(new.numpy()))}
    scores = {"our_rmse": error(fitted(new).mean), "peer_rmse": error(RBF(new, inputs) @ weights)}
    vectors = len(fitted.links[0].centres)
    return versus(our_seconds, peer, "the paper's dense iteration", vectors=vectors, **scores, **details)


CASES = [mt_krr_fit, mt_gp_step, mt_gp_predict, krr_grid, svr_grid, rvm_fit]
