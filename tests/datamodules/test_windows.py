import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solarnets.datamodules.readers.interface import MINUTE
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from tests.records import CLEAR_SKY_AT_START, at, telling_store
from tests.support import station_overrides, station_table, windows_of


def test_a_window_holds_its_past_and_its_targets(tmp_path):
    table = station_table(1)
    batch = windows_of(*station_overrides(tmp_path / "a.csv", table), "horizons=[3,8]").batch(np.array([50]))
    np.testing.assert_allclose(batch.inputs["history"][0], table["ghi"][11:51])
    np.testing.assert_allclose(batch.observed[0], table["ghi"][[53, 58]])


def test_no_window_spans_a_gap(tmp_path):
    table = station_table(1).drop(range(100, 105))
    windows = windows_of(*station_overrides(tmp_path / "a.csv", table), "horizons=[8]")
    assert np.flatnonzero(~windows.scored[50:150, 0]).tolist() == list(range(42, 55))
    assert windows.batch(np.array([106])).inputs["history"].isfinite().sum() == 7
    assert any("Gaps in daytime: 1" in note for note in windows.notes)


def every_row(windows, **options):
    return windows.batch(np.arange(len(windows)), **options)


def stretch_around(minute, measured):
    """The measured minutes that steps of at most three minutes join to this one."""
    stretch = [measured[0]]
    for later in measured[1:]:
        if later - stretch[-1] <= 3:
            stretch.append(later)
        elif minute in stretch:
            break
        else:
            stretch = [later]
    return stretch


@given(st.lists(st.sampled_from([1, 1, 1, 2, 3, 4, 9]), min_size=10, max_size=40), st.booleans())
def test_windows_match_a_search_row_by_row(tmp_path, steps, holes_are_rows):
    measured = np.cumsum([1] * 12 + steps).tolist()
    minutes = np.arange(measured[-1] + 1) if holes_are_rows else np.array(measured)
    store = telling_store(tmp_path / "a.h5", minutes, observed=np.where(np.isin(minutes, measured), minutes, np.nan))
    windows = Windows(store, [5, 2], history=6, min_history=3)
    batch = every_row(windows)

    assert windows.time.tolist() == at(measured).tolist()
    for row, now in enumerate(measured):
        stretch = stretch_around(now, measured)
        history = [max((m for m in stretch if m <= past), default=np.nan) for past in range(now - 5, now + 1)]
        is_settled = now - stretch[0] >= 2
        targets = [valid if is_settled and valid in stretch else np.nan for valid in (now + 2, now + 5)]
        np.testing.assert_array_equal(batch.inputs["history"][row], history)
        np.testing.assert_array_equal(batch.inputs["history_clear_sky"][row] - CLEAR_SKY_AT_START, history)
        np.testing.assert_array_equal(batch.observed[row], targets)
    np.testing.assert_array_equal(windows.scored, batch.observed.isfinite())
    valid_minutes = batch.inputs["clear_sky"] - CLEAR_SKY_AT_START
    np.testing.assert_array_equal(valid_minutes[windows.scored], batch.observed[windows.scored])


@given(st.integers(0, 1000), st.sampled_from(["infrared", "all"]))
def test_no_input_comes_from_after_the_issue_time(tmp_path, seed, camera):
    draw = np.random.default_rng(seed)
    rows = np.sort(draw.choice(60, 50, replace=False)) + draw.integers(-10, 11, 50) / 60
    frames = {
        "infrared": np.sort(draw.choice(3600, 200, replace=False)) / 60,
        "field": np.arange(0, 60, 15) + draw.integers(60) / 60,
    }
    windows = Windows(telling_store(tmp_path / "a.h5", rows, frames, temp_air=rows), [2], camera, min_history=2)
    inputs = every_row(windows, frames=True).inputs
    for name in ("history", "weather", *windows.cameras):
        newest = inputs[name].flatten(1).nan_to_num(-1).amax(1)
        assert (at(newest) <= windows.time).all(), name


def test_a_frame_takes_the_last_row_before_it_however_near_the_next_is(tmp_path):
    seconds = np.array([600, 601, 630, 655, 659, 660])
    store = telling_store(tmp_path / "a.h5", range(30), {"infrared": seconds / 60})
    batch = every_row(Windows(store, [3], "infrared", history=3, min_history=1))
    assert batch.inputs["history"].tolist() == [[8, 9, 10]] * 5 + [[9, 10, 11]]
    assert batch.observed[[0, 1, 3, 4, 5], 0].tolist() == [13, 13, 14, 14, 14]


@pytest.mark.parametrize(("tolerance", "measured"), [(None, [1, 1, 1, 0]), (20, [1, 1, 0, 0])])
def test_a_frame_needs_a_row_within_the_tolerance(tmp_path, tolerance, measured):
    store = telling_store(tmp_path / "a.h5", range(21), {"infrared": [10, 20.25, 20.75, 21.25]})
    assert Windows(store, [3], "infrared", tolerance=tolerance).measured.tolist() == measured


@pytest.mark.parametrize(
    ("column", "usual", "bad"), [("elevation", 45, 10), ("clear_sky", 900, np.nan), ("fault", 0, 1)]
)
def test_a_bad_row_is_scored_neither_as_an_issue_time_nor_as_a_target(tmp_path, column, usual, bad):
    values = np.where(np.arange(30) == 15, bad, usual)
    windows = Windows(telling_store(tmp_path / "a.h5", range(30), **{column: values}), [4], min_history=1)
    assert np.flatnonzero(~windows.scored[:, 0]).tolist() == [11, 15, 26, 27, 28, 29]


def test_an_estimate_is_paired_with_the_mean_that_covers_its_frame_and_has_no_history(tmp_path):
    store = telling_store(tmp_path / "a.h5", range(30), {"infrared": [10.1, 10.9, 11.1]}, interval=MINUTE)
    batch = every_row(Windows(store, [0], "infrared"))
    assert batch.observed[:, 0].tolist() == [11, 11, 12]
    assert "history" not in batch.inputs


def test_while_the_camera_is_down_rows_issue_forecasts_with_its_last_frame(tmp_path):
    taken = [minute + 0.5 for minute in (*range(10), *range(20, 30))]
    windows = Windows(telling_store(tmp_path / "a.h5", range(1, 30), {"infrared": taken}), [2], "all")
    assert windows.time.tolist() == at(sorted([*taken, *range(13, 21)])).tolist()
    inputs = windows.batch(np.flatnonzero(windows.time == at(17)), frames=True).inputs
    assert inputs["infrared_time"].item() == at(9.5)
    assert (inputs["infrared"] == 9.5).all()


def test_later_frames_are_labels_and_never_inputs(tmp_path):
    windows = Windows(telling_store(tmp_path / "a.h5", range(30), {"infrared": range(30)}), [2, 5], "infrared")
    batch = windows.batch(np.array([10, 26]), frames=True, context=True)
    assert batch.inputs.keys() == windows.batch(np.array([10]), frames=True).inputs.keys()
    assert batch.inputs["infrared"][:, 0, 0].tolist() == [10, 26]
    assert batch.labels["previous"][:, 0, 0].tolist() == [9, 25]
    np.testing.assert_array_equal(batch.labels["future"][..., 0, 0], [[12, 15], [28, np.nan]])


@pytest.mark.parametrize(
    ("horizons", "settings", "message"),
    [
        ([], {}, "distinct minutes"),
        ([3, 3], {}, "distinct minutes"),
        ([-3], {}, "distinct minutes"),
        ([0, 3], {}, "distinct minutes"),
        ([1.5], {}, "multiples"),
        ([3, 40], {}, "no daytime stretch of 45 minutes"),
        ([3], {"history": 4, "min_history": 5}, "min_history"),
        ([3], {"min_elevation": 50}, "Sun above 50"),
        ([3], {"camera": "infrared"}, "no infrared frames"),
    ],
)
def test_windows_that_cannot_be_cut_are_refused(tmp_path, horizons, settings, message):
    with pytest.raises(InputError, match=message):
        Windows(telling_store(tmp_path / "a.h5", range(30)), horizons, **settings)


@given(st.integers(0, 1000))
def test_stamps_a_few_seconds_off_give_the_windows_of_clean_ones(tmp_path, seed):
    minutes = np.delete(np.arange(40), [10, 11, 20, 30, 31])
    ragged = minutes + np.random.default_rng(seed).integers(-5, 6, len(minutes)) / 60
    clean = every_row(Windows(telling_store(tmp_path / "a.h5", minutes), [2]))
    found = every_row(Windows(telling_store(tmp_path / "b.h5", ragged, observed=minutes), [2]))
    np.testing.assert_array_equal(found.inputs["history"], clean.inputs["history"])
    np.testing.assert_array_equal(found.observed, clean.observed)


def test_a_slow_source_leaves_the_issue_times_to_the_table(tmp_path):
    store = telling_store(tmp_path / "a.h5", range(60), {"field": [0.5, 15.5, 30.5, 45.5]})
    assert Windows(store, [2], "all").time.tolist() == at(range(60)).tolist()


def test_the_sky_label_is_that_of_the_issue_time(tmp_path):
    store = telling_store(tmp_path / "a.h5", range(12), sky=[0, 1, 2, np.nan] * 3)
    assert every_row(Windows(store, [2])).labels["sky"].tolist() == [0, 1, 2, -1] * 3
