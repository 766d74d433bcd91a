import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from solarnets.motion import arrival, wind

TRUE = wind.Wind(torch.tensor([[6.0, -2.0]]), torch.tensor([[4e-4, -7e-4]]), torch.tensor([[0.5, 0.5]]))
GRID = torch.cartesian_prod(*[torch.linspace(-4000, 4000, 81)] * 2).T[None]


def test_the_fit_recovers_a_field_and_its_errors():
    vectors = wind.wind_at(TRUE, GRID) + torch.tensor([0.3, 0.6])[:, None] * torch.randn(GRID.shape)
    found = wind.solve_wind(wind.wind_statistics(GRID, vectors, torch.ones_like(GRID)))
    np.testing.assert_allclose(found.velocity, TRUE.velocity, atol=0.03)
    np.testing.assert_allclose(found.strain, TRUE.strain, atol=1e-5)
    np.testing.assert_allclose(found.error, [[0.3, 0.6]], rtol=0.05)


def test_stray_vectors_count_little():
    vectors = wind.wind_at(TRUE, GRID) + 0.1 * torch.randn(GRID.shape)
    vectors[..., ::20] = 30.0
    found = wind.solve_wind(wind.robust_wind_statistics(GRID, vectors, torch.ones_like(GRID)))
    np.testing.assert_allclose(found.velocity, TRUE.velocity, atol=0.05)


def test_stream_function_and_potential_both_give_the_wind():
    points = GRID[..., ::97].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(wind.potential(TRUE, points).sum(), points)
    (across,) = torch.autograd.grad(wind.stream_function(TRUE, points).sum(), points)
    torch.testing.assert_close(gradient, wind.wind_at(TRUE, points))
    torch.testing.assert_close(torch.stack([across[:, 1], -across[:, 0]], 1), gradient)


def test_the_streamline_matches_numerical_integration():
    def backwards(_, point):
        return -wind.wind_at(TRUE, torch.tensor(point).view(1, 2, 1)).flatten().numpy()

    expected = integrate.solve_ivp(backwards, (0, 480), [0, 0], t_eval=[180, 480], rtol=1e-8).y
    np.testing.assert_allclose(wind.trace_upwind(TRUE, torch.tensor([[180.0, 480.0]]))[0], expected, atol=0.1)


@pytest.mark.parametrize("shape", [1.0, 5.0, 400.0])
def test_gamma_cdf_matches_scipy(shape):
    time = torch.tensor(stats.gamma.ppf(np.linspace(0.05, 0.99, 20), shape, scale=3.0))
    found = arrival.gamma_cdf(time, torch.tensor(shape), torch.tensor(3.0))
    np.testing.assert_allclose(found, np.linspace(0.05, 0.99, 20), atol=0.015 / shape + 1e-5)


def cover(field, horizons):
    origin = arrival.origin_of_cover(field, arrival.sun_streamline(field, 720.0), torch.tensor(horizons))
    prior = arrival.wave_weight(field, GRID, torch.ones_like(GRID[:, 0]))
    return arrival.cover_probability(origin, GRID, prior)


def test_the_covering_air_lies_speed_times_horizon_upwind():
    probability = cover(TRUE._replace(strain=torch.zeros(1, 2)), [180.0, 480.0])
    moments = arrival.weighted_moments(probability, GRID)[0]
    np.testing.assert_allclose(moments[..., 0], [[-1080, -2880], [360, 960]], atol=45)
    assert (moments[:, 1, 1] > 2 * moments[:, 0, 1]).all()


@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(-2e-3, 2e-3), st.floats(1e-3, 10))
def test_cover_is_a_probability_in_any_wind(u, v, strain, error):
    field = wind.Wind(torch.tensor([[u, v]]), torch.tensor([[strain, 0.0]]), torch.full((1, 2), error))
    probability = cover(field, [180.0, 480.0])
    assert (probability >= 0).all()
    np.testing.assert_allclose(probability.sum(2), 1, rtol=1e-4)
