import h5py
import numpy as np
import pytest

from solarnets.datamodules.store import Store
from solarnets.errors import InputError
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


def test_a_mean_is_not_known_before_its_end(tmp_path):
    overrides = station_overrides(tmp_path / "a.csv")
    start, end = (windows_of(*overrides, f"data.label={label}").time for label in ("start", "end"))
    assert (start - end == 60 * 10**9).all()


def test_quality_control_counts_what_it_removes(tmp_path):
    table = station_table(1)
    table.loc[[60, 70], "ghi"] = 2500.0, -50.0
    windows = windows_of(*station_overrides(tmp_path / "a.csv", table))
    assert len(windows) == 238
    assert any("removed 2 of 240" in note for note in windows.notes)


def test_the_store_is_kept_until_a_file_or_setting_changes(tmp_path):
    overrides = station_overrides(tmp_path / "a.csv")
    first = windows_of(*overrides).store.path
    assert windows_of(*overrides, "horizons=[1]").store.path == first
    assert windows_of(*overrides, "clear_sky=esra").store.path != first
    assert windows_of(*station_overrides(tmp_path / "a.csv", station_table(2))).store.path != first


def test_a_damaged_or_newer_store_is_refused(tmp_path):
    path = windows_of(*station_overrides(tmp_path / "a.csv")).store.path
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        Store(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        Store(path)
