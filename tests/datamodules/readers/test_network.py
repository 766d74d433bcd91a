import numpy as np
import pandas as pd
import pytest

from solarnets.datamodules.readers._sensor_network import NetworkReader
from solarnets.datamodules.readers.interface import Live
from solarnets.datamodules.readers.positions import read_positions
from solarnets.errors import InputError

NAMES = ["A1", "A2", "A10", "B"]
METRES = "sensor,x,y,capacity\nA1,0,0,1\nA2,100,0,1\nA10,0,100,2\nB,100,100,4\n"


@pytest.fixture
def wide():
    time = pd.date_range("2024-06-01 10:00", periods=200, freq="1s", tz="UTC", name="time")
    swing = 500 + 300 * np.sin(np.arange(200)[:, None] / 20 + 0.1 * np.arange(4))
    return pd.DataFrame(swing.round(1), time, NAMES)


@pytest.fixture
def read(tmp_path):
    def run(table, positions=METRES, **settings):
        (tmp_path / "positions.csv").write_text(positions)
        table.to_csv(tmp_path / "rows.csv")
        return NetworkReader(str(tmp_path), positions=str(tmp_path / "positions.csv"), **settings).read()

    return run


def frames(recording):
    network = recording.cameras["network"]
    return network.read(np.arange(len(network.time)))


def as_long(wide):
    return wide.melt(var_name="logger", value_name="ghi", ignore_index=False).sort_index(kind="stable")


@pytest.mark.parametrize("layout", [lambda t: t, as_long, lambda t: t[NAMES[::-1]].add_suffix(" GHI (W/m2)")])
def test_every_layout_gives_the_sensors_in_order_and_their_weighted_mean(read, wide, layout):
    recording = read(layout(wide))
    np.testing.assert_allclose(frames(recording), wide, rtol=1e-6)
    np.testing.assert_allclose(recording.table["observed"], np.average(wide, 1, [1, 1, 2, 4]))


def test_degrees_give_metres_and_the_site(read, wide):
    degrees = "id;lat;lon\nA1;60;10\nA2;60;10,002\nA10;60,001;10\nB;60,001;10,002\n"
    recording = read(wide, degrees)
    assert (recording.site.latitude, recording.site.longitude) == pytest.approx((60.0005, 10.001))
    last = recording.details["network"]["sensors"][-1]
    assert (last["east"], last["north"]) == pytest.approx((55.6, 55.6), abs=0.1)


def test_one_sensor_can_be_the_target(read, wide):
    np.testing.assert_allclose(read(wide, sensor="A10").table["observed"], wide["A10"])


def test_a_plant_keeps_its_total_while_an_inverter_is_silent_and_one_clips(read, wide):
    power = pd.DataFrame(np.outer(wide["A1"] / 1000, [1, 1, 2, 4]), wide.index, [f"{n} (kW)" for n in NAMES])
    total = power.sum(axis=1)
    power.iloc[50:90, 3] = np.nan
    recording = read(power)
    assert (recording.target, recording.unit) == ("power", "kW")
    np.testing.assert_allclose(recording.table["observed"], total)
    power.iloc[:, 0] = 0.9
    assert not np.isnan(frames(read(power))[:, 0]).any()


def test_dead_stuck_and_late_sensors_are_masked_and_named(read, wide):
    faulty = wide.copy()
    faulty.iloc[20:40, 0] = 0.0
    faulty.iloc[50:150, 1] = 432.1
    faulty.iloc[-3:, 2] = np.nan
    recording = read(faulty)
    masked = np.isnan(frames(recording))
    assert [np.flatnonzero(column)[[0, -1]].tolist() for column in masked.T[:3]] == [[20, 39], [109, 149], [197, 199]]
    assert recording.table["observed"].iloc[30] == pytest.approx(np.average(wide.iloc[30, 1:], weights=[1, 2, 4]))
    assert all(any(words in note for note in recording.notes) for words in ("dead, of A1", "stuck, of A2", "of A10"))


def test_the_newest_time_of_a_growing_long_table_is_waited_for(read, wide):
    assert len(read(as_long(wide)[:-2], live=Live(growing=True)).table) == len(wide) - 1


def test_a_mean_is_not_known_before_its_end(read, wide):
    assert read(wide, label="start").cameras["network"].time[0] == wide.index[1].as_unit("ns").value


@pytest.mark.parametrize(
    ("positions", "settings", "message"),
    [
        ("sensor,height\nA1,1\nA2,2\nB,3\n", {}, "does not say where"),
        (METRES.replace("A2,100", "A2,east"), {}, "A2 has no usable east"),
        (METRES.replace("A2,", "A1,"), {}, "two with the same"),
        ("sensor,x,y\nA1,48.1,11.1\nA2,48.2,11.2\nB,48.1,11.3\n", {}, "spreads the sensors"),
        ("sensor,x,y\nP,0,0\nQ,50,0\nR,0,50\n", {}, "names none of the sensors"),
        (METRES, {"sensor": "C"}, "Choose from A1"),
    ],
)
def test_bad_positions_are_refused(read, wide, positions, settings, message):
    with pytest.raises(InputError, match=message):
        read(wide, positions, **settings)


def test_positions_may_follow_a_title_and_an_empty_column(tmp_path):
    path = tmp_path / "places.csv"
    path.write_text(",Plant A,,\n,,,\n,Nr,x,y\n,a,0,0\n,b,30,0\n,c,0,60\n")
    assert read_positions(path).sensors[2] == {"name": "c", "east": -10, "north": 40, "capacity": 1}
