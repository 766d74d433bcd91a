"""The kernel learners, at 2,500 rows, 6 tasks and 32 features. Each case also gives its distance from the peer."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.kernel_ridge import KernelRidge as PeerRidge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR
from torch import Tensor

from benchmarks.harness import once, seconds, versus
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gp import MultitaskGP
from solarnets.kernels.gram import gram_of
from solarnets.kernels.linalg import factorise_, invert_factored_
from solarnets.kernels.regressor import Regressor
from solarnets.kernels.ridge import KernelRidge
from solarnets.kernels.rvm import RelevanceVectors
from solarnets.kernels.search import Choice, task_matrix
from solarnets.kernels.svr import solve_svr

ROWS = 2500
TASKS = 6
FEATURES = 32
RBF = Kernel(KernelSpec("rbf"), FEATURES**0.5)
GAMMA = 0.5 / FEATURES  # the same kernel in scikit-learn's terms

_NEW_ROWS = 500  # on which predictions are compared
_HIDDEN = TASKS + 2  # causes behind the inputs: one for each task, and two whose product all tasks share

# The dense RVM, as Terren-Serrano and Martinez-Ramon 2021 run it.
_START_PRECISION = 0.1  # of the weights and of the noise
_PRUNING_PRECISION = 1e10
_PATIENCE = 25  # steps without gain, after which it stops
_LEAST_GAIN = 1e-4  # the share by which the squared error must fall to count as a gain

_Result = Mapping[str, object]  # an entry of speed.json


class _Problem(NamedTuple):
    """Standardised training rows, and new ones."""

    inputs: Tensor
    targets: Tensor
    new_inputs: Tensor
    new_targets: Tensor


def _standardised(values: Tensor) -> Tensor:
    training = values[:ROWS]
    return (values - training.mean(0)) / training.std(0)


def _problem() -> _Problem:
    """Smooth, related and noisy functions of correlated inputs."""
    torch.manual_seed(0)
    rows = ROWS + _NEW_ROWS
    hidden = torch.randn(rows, _HIDDEN).double()
    mixing = torch.randn(_HIDDEN, FEATURES).double()
    inputs = _standardised(hidden @ mixing + torch.randn(rows, FEATURES))
    related = hidden[:, :TASKS].sin().cumsum(1)
    shared = hidden[:, TASKS:].prod(1, keepdim=True) / 2
    noise = torch.randn(rows, TASKS) / 2
    targets = _standardised(related + shared + noise)
    return _Problem(inputs[:ROWS], targets[:ROWS], inputs[ROWS:], targets[ROWS:])


def _largest_difference(ours: ArrayLike, peer: ArrayLike) -> float:
    difference = np.asarray(ours) - np.asarray(peer)
    return float(np.abs(difference).max())


def _rmse(predicted: ArrayLike, observed: Tensor) -> float:
    error = np.asarray(predicted).ravel() - observed.numpy()
    return float(np.sqrt(np.mean(error**2)))


def mt_krr_fit() -> _Result:
    """Multi-task kernel ridge regression."""
    inputs, targets, new_inputs, _ = _problem()
    penalty = 1.0
    choice = Choice(RBF, task_length=1.0, options=(penalty,))
    (matrix,) = task_matrix(TASKS, inputs.new_tensor([choice.task_length]))

    def fit_dense() -> Tensor:
        system = torch.kron(RBF(inputs, inputs), matrix)
        system.diagonal().add_(penalty)
        duals = torch.cholesky_solve(targets.view(-1, 1), torch.linalg.cholesky(system))
        return duals.view(ROWS, TASKS) @ matrix

    def fit_ours() -> Regressor:
        return KernelRidge().solve(inputs, targets, [choice])

    peer_weights, peer_seconds = once(fit_dense)
    regressor = fit_ours()
    difference = _largest_difference(regressor(new_inputs).mean, RBF(new_inputs, inputs) @ peer_weights)
    our_seconds = seconds(fit_ours, repeats=3, warm_up=0)
    return versus(our_seconds, peer_seconds, "dense Kronecker Cholesky", difference=difference)


def _factorisation_seconds(inputs: Tensor) -> float:
    """The time of one Cholesky factor and one inverse for each task, in float32, which the gradient is built on."""
    system = RBF(inputs, inputs).float()
    system.diagonal().add_(1.0)
    workspace = torch.empty_like(system)

    def factorise_and_invert() -> None:
        for _ in range(TASKS):
            invert_factored_(factorise_(workspace.copy_(system)))

    return seconds(factorise_and_invert, repeats=3, warm_up=0)


def mt_gp_step() -> _Result:
    """The multi-task GP's marginal likelihood with its gradient."""
    problem = _problem()
    model = MultitaskGP(problem.inputs, problem.targets, KernelSpec("rbf"))
    peer_evidence = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)

    def with_gradient(evidence: Tensor) -> Tensor:
        gradients = torch.autograd.grad(evidence, model.parameters())
        return torch.cat([part.flatten() for part in (evidence.detach(), *gradients)])

    def peer_step() -> Tensor:
        return with_gradient(peer_evidence(model(problem.inputs), problem.targets))

    def our_step() -> Tensor:
        return with_gradient(model.log_evidence())

    expected, peer_seconds = once(peer_step)
    difference = _largest_difference(our_step(), expected)
    our_seconds = seconds(our_step, repeats=3, warm_up=0)
    limit_seconds = _factorisation_seconds(problem.inputs)
    limit = {"factorisations_s": limit_seconds, "factorisations_speedup": peer_seconds / limit_seconds}
    return versus(our_seconds, peer_seconds, "GPyTorch's multi-task GP", difference=difference, **limit)


@torch.no_grad()
def mt_gp_predict() -> _Result:
    """The multi-task GP's mean and variance for one row."""
    inputs, targets, new_inputs, _ = _problem()
    one_row = new_inputs[:1]
    model = MultitaskGP(inputs, targets, KernelSpec("rbf")).eval()
    expansion = model.expansion(inputs, targets)

    def peer_prediction() -> Tensor:
        predicted = model.likelihood(model(one_row))
        return torch.cat([predicted.mean, predicted.variance])

    difference = _largest_difference(torch.cat(expansion(one_row)), peer_prediction())
    peer_seconds = seconds(peer_prediction, repeats=1, warm_up=0)
    our_seconds = seconds(lambda: expansion(one_row), repeats=21)
    model.train().eval()  # clears GPyTorch's caches
    with gpytorch.settings.fast_pred_var():
        fast_speedup = seconds(peer_prediction, repeats=1) / our_seconds
    peer = "GPyTorch's multi-task GP"
    return versus(our_seconds, peer_seconds, peer, fast_pred_var_speedup=fast_speedup, difference=difference)


def krr_grid() -> _Result:
    """A grid search of kernel ridge regression on 3 folds."""
    inputs, targets, new_inputs, _ = _problem()
    scales = [0.5, 1.0, 2.0, 4.0]
    penalties = [0.01, 0.1, 1.0, 10.0]
    grid = {"gamma": [GAMMA / scale**2 for scale in scales], "alpha": penalties}
    search = GridSearchCV(PeerRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", cv=KFold(3))
    # With so short a task length the tasks are independent and share their hyperparameters, as in scikit-learn.
    learner = KernelRidge(lengthscales=scales, penalties=penalties, task_lengths=[1e-9])

    peer, peer_seconds = once(lambda: search.fit(inputs.numpy(), targets.numpy()))
    ours, our_seconds = once(lambda: learner.fit(inputs, targets))
    difference = _largest_difference(ours(new_inputs).mean, peer.predict(new_inputs.numpy()))
    return versus(our_seconds, peer_seconds, "scikit-learn's GridSearchCV", difference=difference)


def svr_grid() -> _Result:
    """An SVR for each of 4 costs, 4 epsilons and 6 targets."""
    inputs, targets, new_inputs, _ = _problem()
    costs = [0.01, 0.1, 1.0, 10.0]
    epsilons = [0.01, 0.03, 0.1, 0.3]
    as_copies = targets[:, None]
    one_task = inputs.new_ones(1, 1, 1)

    def fit_peers() -> list[SVR]:
        peers = []
        for cost, epsilon, target in product(costs, epsilons, targets.T.numpy()):
            peer = SVR(gamma=GAMMA, C=cost, epsilon=epsilon)
            peers.append(peer.fit(inputs.numpy(), target))
        return peers

    peers, peer_seconds = once(fit_peers)
    duals, our_seconds = once(lambda: solve_svr(gram_of(RBF, inputs), as_copies, one_task, costs, epsilons))
    predicted = RBF(new_inputs, inputs) @ duals.weights.flatten(1) + duals.bias.flatten()
    expected = [peer.predict(new_inputs.numpy()) for peer in peers]
    difference = _largest_difference(predicted.T, expected)
    return versus(our_seconds, peer_seconds, "scikit-learn's SVR", difference=difference)


def _dense_rvm(gram: Tensor, target: Tensor) -> Tensor:
    """The paper's eqs. 25 and 27, starting from all basis functions. Returns the weights with the least error."""
    products = gram.T @ gram
    with_target = gram.T @ target
    active = torch.arange(len(gram))
    precision = torch.full_like(target, _START_PRECISION)
    noise = 1 / _START_PRECISION
    best_weights = torch.zeros_like(target)
    least_misfit = torch.inf
    waited = 0
    while waited < _PATIENCE:
        lower = torch.linalg.cholesky(products / noise + precision.diag())
        covariance = torch.cholesky_inverse(lower)
        mean = covariance @ with_target[active] / noise
        weights = torch.zeros_like(target).index_copy(0, active, mean)
        misfit = float((target - gram @ weights).square().sum())
        if misfit < least_misfit * (1 - _LEAST_GAIN):
            best_weights = weights
            least_misfit = misfit
            waited = 0
        else:
            waited += 1

        determined = 1 - precision * covariance.diagonal()
        precision = determined / mean.square()
        noise = misfit / float(len(gram) - determined.sum())
        kept = (precision > 0) & (precision < _PRUNING_PRECISION)
        active = active[kept]
        precision = precision[kept]
        products = products[kept][:, kept]
    return best_weights


def _against_fastrvm(problem: _Problem, our_seconds: float) -> dict[str, float]:
    """Our speed-up over the package fastrvm on the last task, and its error; nothing if it is not installed."""
    try:
        from fastrvm import RVR
    except ImportError:
        return {}
    inputs = problem.inputs.numpy()
    target = problem.targets[:, -1].numpy()
    peer, peer_seconds = once(lambda: RVR(kernel="rbf", gamma=GAMMA).fit(inputs, target))
    rmse = _rmse(peer.predict(problem.new_inputs.numpy()), problem.new_targets[:, -1])
    return {"fastrvm_speedup": peer_seconds / our_seconds, "fastrvm_rmse": rmse}


def rvm_fit() -> _Result:
    """The relevance vector machine on the last task. The peer's solution differs."""
    problem = _problem()
    inputs = problem.inputs
    target = problem.targets[:, -1]
    new_target = problem.new_targets[:, -1]

    def fit_ours() -> Regressor:
        return RelevanceVectors().solve(inputs, target[:, None], [Choice(RBF, task_length=1.0, options=())])

    peer_weights, peer_seconds = once(lambda: _dense_rvm(RBF(inputs, inputs), target))
    regressor = fit_ours()
    our_seconds = seconds(fit_ours, repeats=3, warm_up=0)
    details = {
        "vectors": len(regressor.get_buffer("links.0.centres")),
        "our_rmse": _rmse(regressor(problem.new_inputs).mean, new_target),
        "peer_rmse": _rmse(RBF(problem.new_inputs, inputs) @ peer_weights, new_target),
        **_against_fastrvm(problem, our_seconds),
    }
    return versus(our_seconds, peer_seconds, "the paper's dense iteration", **details)


CASES = [mt_krr_fit, mt_gp_step, mt_gp_predict, krr_grid, svr_grid, rvm_fit]
