from dataclasses import asdict

import pytest
import torch

from solarnets.batch import Layout
from solarnets.runs.predictions import forecast_table
from solarnets.runs.scoring import REFERENCE, scores_of
from tests.predictions import known_predictions
from tests.records import at
from tests.support import STATION


def test_the_table_holds_the_scored_rows_in_time_order():
    columns = {
        "issue_time": torch.tensor(at([9, 1, 1, 5])),
        "horizon_min": torch.tensor([0.5, 3.0, 0.5, 3.0], dtype=torch.float64),
        "forecast": torch.tensor([1.0, 2.0, 3.0, 4.0]),
        "sky": torch.tensor([-1, 1, 0, 0]),
        "_scored": torch.tensor([True, True, True, False]),
    }
    table = forecast_table(columns, ["clear", "broken"])
    assert table["forecast"].tolist() == [3, 2, 1]
    assert [time.value for time in table["valid_time"]] == at([1.5, 4, 9.5]).tolist()
    assert table["sky"].tolist() == ["clear", "broken", "unlabelled"]


def test_the_cloud_fraction_replaces_persistence_as_the_reference():
    table = known_predictions()
    table[REFERENCE] = table["observed"] + 100
    assert scores_of(table, Layout("ghi", site=asdict(STATION)))["horizons"]["3"]["skill"] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("target", "capacity", "scale"), [("ghi", None, 1000), ("power", 500, 500), ("power", None, 900)]
)
def test_widths_are_relative_to_rated_irradiance_or_the_plants_size(target, capacity, scale):
    layout = Layout(target, site=asdict(STATION) | {"capacity": capacity})
    scores = scores_of(known_predictions(), layout)
    assert scores["horizons"]["3"]["pinaw_95"] == pytest.approx(39.2 / scale, rel=1e-3)
