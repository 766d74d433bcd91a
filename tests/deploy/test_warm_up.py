"""A conformal model's forecasts depend on the days before, so the command must have been fed those."""

import numpy as np
import pandas as pd
import pytest

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.deploy.exported import Exported
from solarnets.deploy.stream import Stream
from tests.support import CASES, station_overrides, station_table


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("conformal")
    table = station_table(days=12, hours=(0, 24), minutes=5)
    holes = np.random.default_rng(0).choice(len(table), 60, replace=False)
    table = table.drop(index=[*holes, *range(2990, 3000)], errors="ignore")
    settings = ["model=krr", "model.max_samples=100", "horizons=[5,30]", "conformal.enabled=true"]
    assert main(["train", *station_overrides(folder / "a.csv", table), *settings, f"run_dir={folder}/run"]) == 0
    return folder / "run"


def largest_difference(run, output, *settings):
    assert main(["forecast", f"model={run}", "start=2024-06-14T00:00Z", f"output={output}", *settings]) == 0
    issued, tested = (pd.read_csv(file, index_col=[0, 1]) for file in (output, run / "predictions.csv"))
    columns = ["forecast", *QUANTILE_COLUMNS]
    difference = (issued[columns] - tested[columns]).dropna()
    assert len(difference) > 200
    return difference.abs().max(axis=None)


def test_the_command_gives_the_quantiles_of_the_last_test_day(run, tmp_path):
    assert largest_difference(run, tmp_path / "a.csv") < 0.05
    assert largest_difference(run, tmp_path / "b.csv", "warm_up=0") > 5


def test_a_sensor_network_is_warmed_up_on_half_an_hour_and_not_on_the_day(trained):
    stream = Stream(Exported(trained("network", *CASES["network"])))
    start = pd.Timestamp("2030-06-01T19:00Z")
    stream.begin(start.value)
    assert stream.cursor + 1 == (start - pd.Timedelta("30min")).value
