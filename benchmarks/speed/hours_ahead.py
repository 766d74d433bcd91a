"""Factor analysis, sample paths, and a blend of the thesis's size."""

from typing import Any

import numpy as np
import torch
from sklearn.decomposition import FactorAnalysis as PeerAnalysis
from sklearn.svm import SVR
from torch import Tensor

from benchmarks.harness import isolated, once, seconds, versus
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.factor_analysis import FactorAnalysis
from solarnets.kernels.low_rank import low_rank_svr
from solarnets.kernels.recursive import Dynamics
from solarnets.kernels.recursive_fit import fit_dynamics


def _log_likelihood(fields: Tensor, mean: Any, loadings: Any, noise: Any) -> float:
    """Per field, by Woodbury's identity."""
    mean, loadings, noise = (torch.as_tensor(part).double() for part in (mean, loadings, noise))
    normal = torch.distributions.LowRankMultivariateNormal(mean, loadings, noise)
    return float(torch.cat([normal.log_prob(part.double()) for part in fields.split(32)]).mean())


def factor_analysis() -> dict[str, Any]:
    """8 factors of 822 fields with 160,000 pixels."""
    torch.manual_seed(0)
    patterns = torch.nn.functional.interpolate(torch.randn(1, 40, 20, 20), 400, mode="bicubic").view(40, -1)
    fields = (torch.randn(822, 40) * 0.7 ** torch.arange(40)) @ patterns
    fields += torch.randn_like(fields).mul_(0.2 + 0.3 * torch.rand(160_000))
    ours = FactorAnalysis(160_000, 8)
    our_seconds = once(lambda: ours.fit(fields))[1]
    peer, peer_seconds = once(lambda: PeerAnalysis(8, max_iter=20).fit(fields.numpy()))
    gain = _log_likelihood(fields, ours.mean, ours.loadings, ours.noise)
    gain -= _log_likelihood(fields, peer.mean_, peer.components_.T, peer.noise_variance_)
    return versus(
        our_seconds, peer_seconds, "scikit-learn's FactorAnalysis, 20 iterations at most", log_likelihood_gain=gain
    )


@torch.no_grad()
def sample_paths() -> dict[str, Any]:
    """1,000 paths of 16 steps, from 252 triplets of fields."""
    torch.manual_seed(0)
    dynamics, inputs = Dynamics(8, 18), torch.randn(252, 18)
    fit_dynamics(dynamics, inputs, 0.2 * (inputs[:, 8:16].sin() - inputs[:, :8]) + 0.1 * torch.randn(252, 8))
    arguments = *torch.randn(2, 1, 1000, 8), torch.zeros(1, 16, 2), torch.randn(1, 1000, 16, 8)
    return versus(seconds(lambda: dynamics.paths(*arguments)), 1800.0, "the paper's 30 minutes between fields")


def _blend_problem(rows: int) -> tuple[Kernel, Tensor, Tensor]:
    truth = torch.rand(rows, 1, generator=torch.Generator().manual_seed(rows)).double()
    members = truth + 0.2 * torch.randn(rows, 4, generator=torch.Generator().manual_seed(1))
    return Kernel(KernelSpec("rbf"), 3.0), (members - 0.5) / 0.35, truth[:, 0]


def _thesis_size() -> float:
    return once(lambda: low_rank_svr(*_blend_problem(116_458), (0.25, 0.5, 1, 2, 4), (0.05, 0.2)))[1]


def blend_svr() -> dict[str, Any]:
    """The blend's low-rank SVR, for a target from 0 to 1."""
    (kernel, inputs, target), new = _blend_problem(20_000), _blend_problem(1000)[1]
    fitted, ours = once(lambda: low_rank_svr(kernel, inputs, target, [1.0], [0.05]))
    exact, peer = once(lambda: SVR(gamma=1 / 18, C=1.0, epsilon=0.05).fit(inputs.numpy(), target.numpy()))
    error = float(np.sqrt(np.mean((fitted.mean(new)[:, 0].numpy() - exact.predict(new.numpy())) ** 2)))
    taken, peak = isolated(_thesis_size)
    details = {"rms_difference": error, "grid_of_116458_rows_s": taken, "its_peak_gb": peak}
    return versus(ours, peer, "scikit-learn's exact SVR, 20,000 rows", **details)


CASES = [factor_analysis, sample_paths, blend_svr]
