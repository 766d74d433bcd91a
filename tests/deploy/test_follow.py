import gc
import shutil
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from solarnets.cli import main
from solarnets.datamodules.readers.girasol import GirasolReader
from solarnets.datamodules.readers.interface import Live
from solarnets.datamodules.readers.table import TableReader
from solarnets.deploy.exported import Exported
from solarnets.deploy.follow import Follower
from tests.support import CASES, station_overrides, station_table


@pytest.fixture(scope="module")
def station(trained, tmp_path_factory):
    overrides = station_overrides(tmp_path_factory.mktemp("station") / "a.csv", station_table(minutes=5, hours=(0, 24)))
    return (
        trained("live", *overrides, "horizons=[5,10]", "conformal.enabled=true", "model.max_samples=100") / "model.pt"
    )


def batch_run(model, path, output):
    assert main(["forecast", f"model={model}", f"data.path={path}", "start=first", f"output={output}"]) == 0
    return pd.read_csv(output)


@pytest.mark.slow
def test_a_replayed_infrared_day_gives_the_batch_numbers(trained, site, tmp_path):
    model, day = trained("infrared", *CASES["infrared"]) / "model.pt", tmp_path / "site" / "2024_04_02"
    source = site / day.name
    shutil.copytree(source / "weather_station", day / "weather_station")
    (day / "infrared").mkdir()
    (day / "pyranometer").mkdir()
    samples = (source / "pyranometer" / f"{day.name}.csv").read_text().splitlines(keepends=True)
    follower = Follower(
        Exported(model), lambda live: GirasolReader(str(day.parent), live=live), tmp_path / "live.csv", 0, 1e9, False
    )
    for number, frame in enumerate(sorted((source / "infrared").iterdir())[:30], 1):
        written = "".join(samples[: 15 * number])
        (day / "pyranometer" / "a.csv").write_text(written[:-5])
        if not 14 <= number <= 19:  # the camera is down, and then each frame is first half written
            (day / "infrared" / frame.name).write_bytes(frame.read_bytes()[:2000])
            follower.poll()
            shutil.copy(frame, day / "infrared")
        (day / "pyranometer" / "a.csv").write_text(written)
        follower.poll()
    live = pd.read_csv(tmp_path / "live.csv")
    pd.testing.assert_frame_equal(live, batch_run(model, day.parent, tmp_path / "batch.csv"), atol=0.01)
    assert live["status"].value_counts().to_dict() == {"ok": 48, "no_frame": 6}


def test_after_kill_9_no_row_is_lost_or_doubled(station, tmp_path):
    table, output = station_table(3, minutes=5, hours=(0, 24)), tmp_path / "live.csv"
    table.loc[400:410, "ghi"] = np.nan
    table[:300].to_csv(tmp_path / "a.csv", index=False)
    options = [
        f"model={station}",
        f"data.path={tmp_path}/a.csv",
        "start=first",
        "follow=true",
        "poll=0.05",
        f"output={output}",
    ]
    script = "import sys; sys.modules.update(lightning=None, gpytorch=None); from solarnets.cli import main; main()"
    with subprocess.Popen([sys.executable, "-c", script, "forecast", *options]) as process:
        while process.poll() is None and not (output.exists() and output.stat().st_size):
            time.sleep(0.01)
        process.kill()
    with output.open("a") as file:
        file.write("2024-06-04T01:00:00Z,half a ro")
    table.to_csv(tmp_path / "a.csv", index=False)
    assert process.returncode == -9 and main(["forecast", *options, "stop_after=0.1"]) == 0
    live = pd.read_csv(output)
    pd.testing.assert_frame_equal(live, batch_run(station, tmp_path / "a.csv", tmp_path / "batch.csv"), atol=0.05)
    widths = (live["q97.5"] - live["q2.5"]) / live["clear_sky"]
    assert set(live["status"]) == {"ok", "night", "no_measurement"}
    assert widths[live["status"] == "no_measurement"].mean() > widths[live["status"] == "ok"].mean()


def test_memory_is_flat_over_a_week(station, tmp_path):
    table, used = station_table(7, minutes=5, hours=(0, 24)), []
    follower = Follower(
        Exported(station),
        lambda live: TableReader(str(tmp_path / "a.csv"), live=live),
        tmp_path / "live.jsonl",
        0,
        0,
        False,
    )
    tracemalloc.start()
    for day in range(1, 8):
        table[: 288 * day].to_csv(tmp_path / "a.csv", index=False)
        follower.poll()
        gc.collect()
        used.append((tracemalloc.get_traced_memory()[0], follower.memory.stat().st_size))
    tracemalloc.stop()
    assert used[-1][0] < used[1][0] + 200_000 and used[-1][1] < used[1][1] + 200
    assert len(pd.read_json(tmp_path / "live.jsonl", lines=True)) == 2 * len(table)


def test_the_end_of_a_long_table_is_read_as_far_back_as_is_needed(tmp_path):
    time = pd.date_range("2024-05-01", "2024-06-06", freq="min")
    pd.DataFrame({"time": time.strftime("%d.%m.%Y %H:%M"), "ghi": 1.0}).to_csv(tmp_path / "a.csv", index=False)
    for since in (time[-10_000], time[-10]):
        found = TableReader(str(tmp_path / "a.csv"), "UTC", live=Live(since.value)).read().table.index
        assert found[0] <= since.value and found[-1] == time[-1].value and len(set(np.diff(found))) == 1
        assert len(found) < len(time)


def test_a_silent_site_gets_a_flagged_fallback(station, tmp_path):
    recent = pd.date_range(end=pd.Timestamp.now("UTC").floor("5min") - pd.Timedelta("1h"), periods=30, freq="5min")
    pd.DataFrame({"time": recent, "ghi": 50.0}).to_csv(tmp_path / "a.csv", index=False)
    follower = Follower(
        Exported(station),
        lambda live: TableReader(str(tmp_path / "a.csv"), live=live),
        tmp_path / "live.csv",
        None,
        0,
        False,
    )
    follower.poll()
    follower.poll()
    assert pd.read_csv(tmp_path / "live.csv")["status"].tolist()[2:4] == ["stale", "stale"]


def test_a_forecast_table_is_scored_against_the_station(station, tmp_path):
    overrides = station_overrides(tmp_path / "a.csv", station_table(2, minutes=5, hours=(0, 24)))[2:]
    batch_run(station, tmp_path / "a.csv", tmp_path / "batch.csv")
    assert main(["evaluate", f"table={tmp_path}/batch.csv", *overrides, f"output={tmp_path}/table"]) == 0
    assert main(["evaluate", f"model={station}", overrides[0], f"output={tmp_path}/model"]) == 0
    both = pd.merge(
        *(pd.read_csv(tmp_path / name / "predictions.csv") for name in ("table", "model")),
        on=["issue_time", "horizon_min"],
    )
    assert len(both) > 500
    for name in ("observed", "forecast", "persistence"):
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], atol=0.01)


def test_the_end_of_a_wide_table_keeps_its_header_if_the_time_has_no_name(tmp_path):
    time = pd.date_range("2024-06-01", periods=3000, freq="min", tz="UTC")
    others = {f"sensor {number}": 123.456 for number in range(50)}
    pd.DataFrame({"ghi": 1.0, **others}, time).to_csv(tmp_path / "a.csv")
    found = TableReader(str(tmp_path / "a.csv"), live=Live(time[-10].value)).read().table.index
    assert found[0] > time[0].value
    assert found[-10:].tolist() == time.as_unit("ns").asi8[-10:].tolist()
