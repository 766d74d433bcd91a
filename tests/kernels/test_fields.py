import gpytorch
import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.decomposition import FactorAnalysis as PeerAnalysis
from sklearn.svm import SVR

from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.factor_analysis import FactorAnalysis
from solarnets.kernels.low_rank import low_rank_svr
from solarnets.kernels.recursive import Dynamics
from solarnets.kernels.recursive_fit import fit_dynamics


def fields():
    return (torch.randn(300, 3) @ torch.randn(3, 40) + (0.2 + torch.rand(40)) * torch.randn(300, 40)).double()


def covariance(model):
    return (model.loadings @ model.loadings.T + model.noise.diag()).numpy()


@pytest.mark.parametrize(
    ("isotropic", "peer"), [(False, PeerAnalysis(3, tol=1e-6, svd_method="lapack")), (True, PCA(3))]
)
def test_factor_analysis_is_scikit_learns(isotropic, peer):
    data, model = fields(), FactorAnalysis(40, 3)
    model.fit(data, isotropic, tolerance=1e-7)
    np.testing.assert_allclose(covariance(model), peer.fit(data.numpy()).get_covariance(), atol=0.01, rtol=0.01)


def test_missing_pixels_are_filled_from_the_rest():
    data, model = fields(), FactorAnalysis(40, 3)
    holes = torch.where(torch.rand(300, 40) < 0.3, torch.nan, data).index_fill(1, torch.tensor(0), torch.nan)
    model.fit(holes)
    miss = (model.mean + model(holes)[0] @ model.loadings.T - data)[holes.isnan()]
    assert miss.square().nanmean().sqrt() < 0.55 * data.std()


@pytest.mark.parametrize("kernel", ["exponential", "rbf", "matern32"])
def test_the_dynamics_are_gpytorchs_posterior(kernel):
    inputs, new, dynamics = torch.randn(60, 4), torch.randn(9, 4), Dynamics(2, 4, kernel)
    change = inputs[:, :2].sin() + 0.2 * torch.randn(60, 2)
    model, spread = fit_dynamics(dynamics, inputs, change, steps=10).eval(), change.square().mean(0).sqrt()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        expected = model.likelihood(model(new.double()))
    mean, variance = dynamics(new)
    np.testing.assert_allclose(mean, expected.mean.T * spread, atol=0.01)
    np.testing.assert_allclose(variance, expected.variance.T * spread**2, rtol=0.05)


def test_paths_through_inducing_points_spread_as_the_true_process_does():
    inputs, dynamics = torch.randn(3000, 2), Dynamics(1, 2)
    fit_dynamics(dynamics, inputs, -0.2 * inputs[:, :1] + 0.3 * torch.randn(3000, 1), exact_rows=150)
    paths = dynamics.paths(*torch.ones(2, 1, 3000, 1), torch.zeros(1, 5, 0), torch.randn(1, 3000, 5, 1))[0, :, -1]
    assert (paths.mean(), paths.var()) == pytest.approx((0.8**5, 0.09 * (1 - 0.64**5) / 0.36), abs=0.07)


@pytest.mark.parametrize("name", ["linear", "rbf"])
def test_the_low_rank_svr_is_near_the_exact_one(name):
    inputs, kernel = torch.randn(600, 3).double(), Kernel(KernelSpec(name), 2.0)
    target = 0.3 * inputs[:, 0].sin() + 0.1 * torch.randn(600)
    exact = SVR(kernel="precomputed", epsilon=0.05).fit(kernel(inputs, inputs), target).predict(kernel(inputs, inputs))
    assert np.std(low_rank_svr(kernel, inputs, target, [1.0], [0.05]).mean(inputs)[:, 0].numpy() - exact) < 0.005
