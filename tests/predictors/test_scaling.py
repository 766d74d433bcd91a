import numpy as np
import torch
from sklearn.preprocessing import StandardScaler

from solarnets.predictors.scaling import Standardise


def test_scaling_is_scikit_learns_also_with_holes():
    training = 3 + 2 * torch.randn(50, 3)
    training[::7, 1] = torch.nan
    later = 4 + torch.randn(10, 3)
    standardise = Standardise(3)
    standardise.fit(training)
    np.testing.assert_allclose(standardise(later), StandardScaler().fit(training).transform(later), atol=1e-5)


def test_constant_and_missing_features_become_zero_and_outliers_are_clipped():
    standardise = Standardise(3)
    standardise.fit(torch.tensor([[7.0, torch.nan, -1.0], [7.0, torch.nan, 1.0]]))
    found = standardise(torch.tensor([[9.0, 3.0, 100.0], [7.0, 3.0, -100.0], [7.0, 3.0, torch.nan]]))
    assert found.tolist() == [[0, 0, 5], [0, 0, -5], [0, 0, 0]]
