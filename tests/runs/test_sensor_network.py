import json

import numpy as np
import pandas as pd
import pytest

from solarnets.cli import main
from solarnets.datamodules.horizons import checked_leads
from solarnets.errors import InputError
from solarnets.runs.data import folds_for
from tests.support import CASES, config_of, windows_of


def test_horizons_may_be_seconds():
    assert checked_leads([1, "10s", "0.5min"], 10**9, "data").tolist() == [10 * 10**9, 30 * 10**9, 60 * 10**9]
    for horizons in (["60s", 1], ["10x"], "10s"):
        with pytest.raises(InputError, match="cannot be used"):
            checked_leads(horizons, None, "data")


def test_blocks_of_a_network_are_five_minutes_apart():
    overrides = [*CASES["network"], "split=blocks"]
    windows = windows_of(*overrides)
    fold = folds_for(config_of(*overrides), windows)[0]
    gap = (windows.time[fold.validation].min() - windows.time[fold.test].max()) / 60e9
    assert 5 < gap <= 6.6


def test_the_network_helps_on_a_day_with_another_wind_and_follows_live(trained, tmp_path):
    folder = trained("network", *CASES["network"])
    metrics = json.loads((folder / "metrics.json").read_text())
    without = metrics["baselines"]["without_network"]
    assert metrics["horizons"]["1.5"]["skill"] > without["horizons"]["1.5"]["skill"] + 0.05
    assert "The sensors and the shadows" in (folder / "report.html").read_text()

    rows = pd.read_csv(metrics["source"]).tail(300)
    rows.iloc[-120:, 3] = 500.0  # stuck
    data = [f"model={folder}", f"data.path={tmp_path / 'rows.csv'}", f"start={rows['time'].iloc[200]}"]
    for count in (250, 300):
        rows[:count].to_csv(tmp_path / "rows.csv", index=False)
        assert main(["forecast", *data, "follow=true", "stop_after=0", f"output={tmp_path / 'live.csv'}"]) == 0
    assert main(["forecast", *data, f"output={tmp_path / 'once.csv'}"]) == 0
    live, once = (pd.read_csv(tmp_path / name) for name in ("live.csv", "once.csv"))
    assert set(live["status"]) == {"ok"}
    np.testing.assert_allclose(live["forecast"], once["forecast"], atol=0.01)
