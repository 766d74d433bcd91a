import pandas as pd
import pytest

from solarnets.metrics.maps import field_scores, map_scores


def test_a_fields_errors_are_pooled_over_pixels_before_the_root():
    table = pd.DataFrame(
        {
            "horizon_min": [15.0, 15.0, 30.0],
            "_field_error": [1.0, 8.0, 4.0],
            "_field_reference": [20.0, 16.0, 1.0],
            "_field_pixels": [40, 60, 100],
        }
    )
    scores = field_scores(table)
    assert scores["field_skill"] == pytest.approx({"15": 0.5, "30": -1.0})
    assert scores["field_rmse"] == pytest.approx({"15": 0.3, "30": 0.2})


def test_cloud_maps_are_scored_against_the_held_map_and_the_sensor():
    table = pd.DataFrame(
        {
            "horizon_min": [1.0, 1.0, 5.0],
            "matching_error": [0.05, 0.15, 0.1],
            "persistence_matching_error": [0.3, 0.5, 0.0],
            "cover": [0.1, 0.9, 0.5],
            "observed": [900.0, 200.0, 500.0],
        }
    )
    scores = map_scores(table)["cloud_maps"]
    assert scores["1"]["skill"] == pytest.approx(0.75)
    assert scores["1"]["cover_correlation"] == pytest.approx(-1)
    assert scores["5"]["skill"] is None
    assert scores["5"]["cover_correlation"] is None
