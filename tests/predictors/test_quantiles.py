import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from solarnets.batch import QUANTILE_LEVELS
from solarnets.predictors.quantiles import Quantiles


def test_before_a_fit_the_quantiles_are_gaussian():
    found = Quantiles(2)(torch.tensor([[0.5, 0.7]]), torch.tensor([[0.01, 0.04]]), torch.zeros(1))
    np.testing.assert_allclose(found[0], stats.norm.ppf(QUANTILE_LEVELS, [[0.5], [0.7]], [[0.1], [0.2]]), atol=1e-5)


def skewed_residuals(count):
    """Residuals that grow with the horizon, and fivefold from a steady sky to a variable one; and the variability."""
    variability = torch.rand(count)
    size = torch.where(variability < 0.5, 0.02, 0.1)[:, None] * torch.tensor([1.0, 2.0])
    return size * (torch.empty(count, 2).exponential_() - 1), variability


def test_fitted_quantiles_hold_their_levels_on_new_rows_of_steady_and_variable_skies():
    quantiles = Quantiles(2)
    quantiles.fit(*skewed_residuals(8000))
    residuals, variability = skewed_residuals(8000)
    mean = torch.full_like(residuals, 0.7)
    is_below = (mean + residuals)[..., None] <= quantiles(mean, torch.full_like(mean, 9.0), variability)
    for rows in (variability < 0.3, variability > 0.7):
        np.testing.assert_allclose(is_below[rows].float().mean(0), [QUANTILE_LEVELS] * 2, atol=0.05)


@given(st.integers(5, 900), st.floats(0, 1), st.booleans())
def test_quantiles_are_finite_and_never_cross_whatever_is_missing_or_tied(count, missing, is_tied):
    residuals, variability = skewed_residuals(count)
    residuals[torch.rand(count) < missing, 1] = torch.nan
    quantiles = Quantiles(2)
    quantiles.fit(residuals, variability.round() if is_tied else variability)
    found = quantiles(torch.ones(5, 2), torch.ones(5, 2), torch.linspace(0, 2, 5))
    assert found.isfinite().all()
    assert (found.diff(dim=2) >= 0).all()
