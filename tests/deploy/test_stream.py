"""Feeds, streams and followers, with a model whose forecasts tell what it was fed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pvlib.location import Location

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.datamodules.readers.table import TableReader
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed
from solarnets.deploy.follow import Follower
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.predictors.decisions import Drop, Request
from tests.probes import NORMAL_QUANTILES
from tests.records import START, at
from tests.support import STATION


@pytest.fixture
def model(counting_export):
    return Exported(counting_export)


def write_table(folder, minutes, **columns):
    """GHI that starts at 300 W/m2 and rises by 10 with each row."""
    table = {"time": pd.to_datetime(at(minutes), utc=True), "ghi": 300.0 + 10 * np.arange(len(minutes)), **columns}
    pd.DataFrame(table).to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


def feed_of(model, path):
    return Feed(TableReader(str(path)), model.layout, model.metadata["operation"])


def streamed(model, path, start=START):
    feed = feed_of(model, path)
    stream = Stream(model)
    stream.begin(start)
    return pd.concat(stream.advance(feed, feed.newest, feed.newest), ignore_index=True)


def pvlib_clear_sky(times):
    place = Location(STATION.latitude, STATION.longitude, altitude=STATION.altitude)
    return place.get_clearsky(pd.DatetimeIndex(times))["ghi"].to_numpy()


def test_each_row_is_fed_once_and_its_forecast_is_written_as_given(model, tmp_path):
    table = streamed(model, write_table(tmp_path, range(10)))
    assert table["forecast"].tolist() == np.repeat(300 + 11 * np.arange(10), 2).tolist()
    np.testing.assert_allclose(table.loc[0, list(QUANTILE_COLUMNS)].astype(float), 300 + 10 * NORMAL_QUANTILES)
    assert table["horizon_min"].tolist() == [2, 5] * 10
    assert [time.value for time in table["valid_time"][:4]] == at([2, 5, 3, 6]).tolist()
    assert set(table["status"]) == {"ok"}


def test_clear_sky_and_persistence_are_those_of_the_valid_time(model, tmp_path):
    table = streamed(model, write_table(tmp_path, range(10)))
    index = np.repeat(300 + 10 * np.arange(10), 2) / pvlib_clear_sky(table["issue_time"])
    np.testing.assert_allclose(table["clear_sky"], pvlib_clear_sky(table["valid_time"]), rtol=5e-4)
    np.testing.assert_allclose(table["persistence"], index * table["clear_sky"], rtol=5e-4)


def test_a_late_start_warms_the_state_on_that_day_alone(model, tmp_path):
    table = streamed(model, write_table(tmp_path, [*range(10), *range(1440, 1450)]), start=int(at(1447)))
    assert table["issue_time"][0].value == at(1447)
    assert table["forecast"][0] == 470 + 7


def test_without_a_measurement_the_training_climate_stands_in(model, tmp_path):
    table = streamed(model, write_table(tmp_path, range(10), ghi=[500.0] * 4 + [np.nan] + [500.0] * 5))
    assert table["status"][::2].tolist() == ["ok"] * 4 + ["no_measurement"] + ["ok"] * 5
    row = table.loc[8]
    assert row["forecast"] == pytest.approx(0.6 * row["clear_sky"])
    np.testing.assert_allclose(
        row[list(QUANTILE_COLUMNS)].astype(float) / row["clear_sky"], np.linspace(0.1, 1.1, 21), 1e-5
    )


def test_the_night_is_flagged_and_dark(model, tmp_path):
    table = streamed(model, write_table(tmp_path, range(780, 790), ghi=1.0))
    assert set(table["status"]) == {"night"}
    assert (table[["forecast", *QUANTILE_COLUMNS]] == 0).all(axis=None)


def test_the_day_that_warms_the_state_begins_at_local_midnight(model, tmp_path):
    minutes = [*range(850, 862), 1440]  # at 11 degrees east, midnight is at minute 856
    table = streamed(model, write_table(tmp_path, minutes, ghi=[1.0] * 12 + [500.0]), start=int(at(1440)))
    assert table["forecast"][0] == 500 + 6


def test_a_stream_that_advances_row_by_row_keeps_its_start_and_its_whole_history(model, tmp_path):
    feed = feed_of(model, write_table(tmp_path, range(10)))
    stream = Stream(model)
    stream.begin(int(at(7)))
    parts = [part for until in at(range(10)).tolist() for part in stream.advance(feed, until, until)]
    assert pd.concat(parts)["forecast"].tolist()[::2] == [377, 388, 399]
    inputs, _ = stream.last
    assert inputs["history"].tolist() == [[360, 370, 380, 390]]


def test_smart_persistence_stands_in_for_a_forecast_that_is_not_finite(model, tmp_path):
    model.module.offsets.fill_(np.nan)
    table = streamed(model, write_table(tmp_path, range(10)))
    assert table["forecast"].tolist() == table["persistence"].tolist()
    assert table[list(QUANTILE_COLUMNS)].notna().all(axis=None)
    assert "ok" not in set(table["status"])


def test_an_impossible_value_is_screened_out_as_in_training(model, tmp_path):
    table = streamed(model, write_table(tmp_path, range(5), ghi=[500.0, 500.0, 2500.0, 500.0, 500.0]))
    assert table["status"][::2].tolist() == ["ok", "ok", "no_measurement", "ok", "ok"]


def test_the_users_clear_sky_is_taken_at_the_valid_times(model, tmp_path):
    path = write_table(tmp_path, range(10), ghi=[500.0] * 4 + [np.nan] * 6, mine=700.0 + np.arange(10))
    feed = Feed(TableReader(str(path), columns={"clear_sky": "mine"}), model.layout, model.metadata["operation"])
    assert feed.newest == at(3)
    assert feed.clear_sky(at([3])).tolist() == [[705, 708]]


def test_a_table_with_another_step_is_refused(model, tmp_path):
    with pytest.raises(InputError, match="every 300 s"):
        feed_of(model, write_table(tmp_path, range(0, 150, 5)))


def test_the_command_forecasts_from_start_to_end_and_keeps_an_existing_file(counting_export, tmp_path, refused):
    path = write_table(tmp_path, range(10))
    command = ["forecast", f"model={counting_export}", f"data.path={path}", f"output={tmp_path}/out.csv"]
    assert main([*command, "start=2024-06-03T09:03Z", "end=2024-06-03T09:05Z"]) == 0
    assert pd.read_csv(tmp_path / "out.csv")["forecast"][::2].tolist() == [333, 344, 355]
    assert "overwrite=true" in refused(*command)


def follower_of(model, folder, overwrite=False):
    def reader(live):
        return TableReader(str(folder / "a.csv"), live=live)

    return Follower(model, reader, folder / "live.csv", start=0, wait=0, overwrite=overwrite)


@pytest.fixture
def followed(model, tmp_path):
    """The output of a follower that stopped after five rows, of a table that has since grown to ten."""
    write_table(tmp_path, range(5))
    follower_of(model, tmp_path).poll()
    write_table(tmp_path, range(10))
    return tmp_path / "live.csv"


def test_a_restart_cuts_a_half_written_row_and_goes_on_with_its_state(model, followed):
    with followed.open("a") as file:
        file.write("2024-06-03T09:05:00Z,half a ro")
    follower_of(model, followed.parent).poll()
    assert pd.read_csv(followed)["forecast"].tolist() == np.repeat(300 + 11 * np.arange(10), 2).tolist()


def test_an_output_that_was_rotated_away_starts_with_a_header_and_the_new_rows(model, followed):
    followed.unlink()
    follower_of(model, followed.parent).poll()
    assert pd.read_csv(followed)["forecast"][::2].tolist() == [355, 366, 377, 388, 399]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model, output: output.write_text(output.read_text().replace("q50", "q51")), "other columns"),
        (lambda model, output: output.write_text("issue_time\n"), "shorter"),
        (lambda model, output: output.with_suffix(".csv.state").unlink(), "has no live.csv.state"),
    ],
)
def test_an_output_that_cannot_be_resumed_is_replaced_only_when_asked(model, followed, damage, message):
    damage(model, followed)
    with pytest.raises(InputError, match=message):
        follower_of(model, followed.parent)
    follower_of(model, followed.parent, overwrite=True).poll()
    assert len(pd.read_csv(followed)) == 20


def test_another_model_is_warmed_up_and_goes_on_with_the_output(model, followed, capsys):
    model.digest = "retrained"
    model.module.offsets.mul_(2.0)
    follower_of(model, followed.parent).poll()
    table = pd.read_csv(followed)
    assert table["forecast"].tolist() == np.repeat(300 + 11 * np.arange(10), 2).tolist()
    np.testing.assert_allclose(table["q97.5"] - table["forecast"], np.repeat([19.6, 39.2], 10), atol=0.01)
    assert "The model has changed" in capsys.readouterr().err


def test_a_model_of_another_quantity_does_not_go_on_with_the_output(model, followed):
    model.layout = replace(model.layout, target="dni")
    with pytest.raises(InputError, match="of ghi in W/m2"):
        follower_of(model, followed.parent)


def test_a_model_without_a_copula_gets_the_default(counting_export, tmp_path, capsys):
    files = [f"model={counting_export}", f"data.path={write_table(tmp_path, range(3))}", f"output={tmp_path}/b.csv"]
    assert main(["forecast", *files, "start=first", "drop=5"]) == 0
    assert DEFAULT_NOTE in " ".join(capsys.readouterr().err.split())
    sooner, later = pd.read_csv(tmp_path / "b.csv")["drop_probability"][:2]
    at_the_horizon_alone = 0.31  # half a deviation below the mean
    assert at_the_horizon_alone < sooner < later < 1


def test_a_stale_row_has_the_energy_of_the_climate_and_no_drop(model):
    rows = Stream(model, Request(Drop(5.0, relative=False), energy=True)).stale(START)
    assert rows["drop_probability"].isna().all()
    np.testing.assert_allclose(rows["energy"], 0.6 * rows["clear_sky"] * rows["horizon_min"] / 60, rtol=0.01)
