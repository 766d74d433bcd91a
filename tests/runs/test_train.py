import numpy as np
import pandas as pd
import pytest

from solarnets.batch import QUANTILE_LEVELS
from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import folds_for
from solarnets.runs.results import overlap_notes
from tests.support import CASES, config_of, windows_of


@pytest.fixture(scope="module")
def folder(trained):
    return trained("station", *CASES["station"])


@pytest.fixture(scope="module")
def data():
    return windows_of(*CASES["station"])


@pytest.fixture(scope="module")
def fold(data):
    return folds_for(config_of(*CASES["station"]), data)[0]


def test_the_predictions_are_the_test_rows_with_the_stores_measurements(folder, data, fold):
    table = pd.read_csv(folder / "predictions.csv", parse_dates=["issue_time", "valid_time"])
    series = pd.DataFrame(data.store.series)
    series.index = pd.to_datetime(series["time"], utc=True)
    issue = series.loc[table["issue_time"]]
    valid = series.loc[table["valid_time"]]
    assert issue["time"].unique().tolist() == data.time[fold.test].tolist()
    np.testing.assert_allclose(table["observed"], valid["observed"], rtol=1e-5)
    index = (issue["observed"] / issue["clear_sky"]).to_numpy()
    np.testing.assert_allclose(table["persistence"], index * valid["clear_sky"], rtol=1e-5)


def test_the_fallback_climate_is_that_of_the_days_before_the_test(folder, data, fold):
    batch = data.batch(np.arange(fold.test[0]))
    index = (batch.observed / batch.inputs["clear_sky"]).numpy()
    climate = load_checkpoint(folder / "model.ckpt").operation["climate"]
    np.testing.assert_allclose(climate, [np.nanmean(index), *np.nanquantile(index, QUANTILE_LEVELS)], rtol=1e-5)


def test_testing_a_saved_model_on_its_own_training_rows_is_flagged(folder, data, fold):
    model = load_checkpoint(folder / "model.ckpt")
    assert overlap_notes(model, data, fold.test) == []
    (note,) = overlap_notes(model, data, np.r_[fold.train[:3], fold.validation[-4:], fold.test])
    assert note.startswith("7 tested issue times")
