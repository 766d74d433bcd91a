import pytest

from solarnets.metrics.table import score_table
from tests.predictions import known_predictions


@pytest.fixture
def metrics():
    """Of a model with skills of 75 % and 25 %, beside a baseline that has half of persistence's error."""
    table = known_predictions()
    heading = {"experiment": "station", "source": "a.csv", "simulated": False, "target": "ghi", "unit": "W/m2"}
    baseline = score_table(table.assign(forecast=table["observed"] + 20))
    return {**heading, **score_table(table), "notes": [], "baselines": {"without_images": baseline}}
