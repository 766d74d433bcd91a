import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import brier_score_loss

from solarnets.batch import QUANTILE_LEVELS
from solarnets.metrics.decisions import ENERGY_COLUMNS, drop_scores, energy_scores

ROWS = 20_000


def test_a_reliable_uniform_probability_has_a_brier_skill_of_a_third():
    random = np.random.default_rng(0)
    probability = random.uniform(size=ROWS)
    came = (random.uniform(size=ROWS) < probability).astype(float)
    table = pd.DataFrame({"horizon_min": 5.0, "drop_probability": probability, "drop_observed": came})
    table["drop_climatology"] = 0.5
    table.loc[0, "drop_observed"] = np.nan
    scores = drop_scores(table)["5"]
    assert scores["rows"] == ROWS - 1
    assert scores["brier"] == pytest.approx(brier_score_loss(came[1:], probability[1:]))
    assert scores["brier_skill"] == pytest.approx(1 / 3, abs=0.015)
    bins = pd.DataFrame(scores["reliability"])
    np.testing.assert_allclose(bins["frequency"], np.arange(0.05, 1, 0.1), atol=0.03)


def test_true_normal_quantiles_of_energy_cover_as_they_say():
    table = pd.DataFrame({"horizon_min": 5.0, "energy_observed": np.random.default_rng(0).normal(50, 1, ROWS)})
    table[["energy", "energy_persistence"]] = 50.0
    table[list(ENERGY_COLUMNS)] = stats.norm.ppf(QUANTILE_LEVELS, 50)
    scores = energy_scores(table)["5"]
    assert [scores["picp_50"], scores["picp_80"], scores["picp_95"]] == pytest.approx([0.5, 0.8, 0.95], abs=0.01)
    assert scores["crps_skill"] == pytest.approx(1 - 0.5**0.5, abs=0.02)
