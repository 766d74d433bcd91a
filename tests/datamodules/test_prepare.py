import h5py
import pytest

from solarnets.datamodules.store import Store
from solarnets.errors import InputError
from tests.support import station_overrides, station_table, windows_of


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
