import numpy as np
import pytest
import torch

from solarnets.errors import InputError
from solarnets.predictors.history import HistoryFeatures, index_history, variability


def test_the_index_comes_newest_first_and_a_hole_repeats_the_newer_value():
    inputs = {
        "history": torch.tensor([[torch.nan, 100, 300, torch.nan, 600]]),
        "history_clear_sky": torch.tensor([[400.0, 400, 600, 700, 800]]),
    }
    assert index_history(inputs).tolist() == [[0.75, 0.75, 0.5, 0.25, 0.25]]


@pytest.mark.parametrize(("rows", "changes"), [(40, 10), (4, 3)])
def test_variability_is_the_rms_of_the_newest_changes(rows, changes):
    index = torch.rand(3, rows)
    expected = np.sqrt(np.mean(np.diff(index.numpy())[:, :changes] ** 2, 1))
    np.testing.assert_allclose(variability(index), expected, rtol=1e-5)


def test_each_feature_is_what_its_column_says():
    features = HistoryFeatures(history=20, lags=2)
    index = 1 - 0.01 * torch.arange(20.0)[None]
    values = features(index, torch.tensor([[40.0, 170.0]]))[0].tolist()
    found = dict(zip((column.name for column in features.columns()), values, strict=True))
    expected = {
        "lag 0": 1.0,
        "lag 1": 0.99,
        "elevation": 40,
        "azimuth": 170,
        "index": 1.0,
        "departure from the mean of 4": 0.015,
        "departure from the mean of 12": 0.055,
        "departure from the mean of 20": 0.095,
        "RMS change per step": 0.01,
    }
    assert found == pytest.approx(expected, abs=1e-6)


def test_more_lags_than_rows_are_refused():
    with pytest.raises(InputError, match="lags=6"):
        HistoryFeatures(history=5, lags=6)
