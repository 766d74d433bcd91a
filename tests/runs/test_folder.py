import pytest
from omegaconf import OmegaConf

from solarnets.errors import InputError
from solarnets.runs.folder import PROGRESS, check_free, new_folder, run_folder


@pytest.fixture
def claim(tmp_path):
    """``claim(**changes)`` enters the folder ``run``."""

    def claimed(store="a.h5", **changes):
        settings = {"name": "station", "run_dir": str(tmp_path / "run"), "overwrite": False, "seed": 0, "workers": 0}
        return run_folder(OmegaConf.create(settings | changes), tmp_path / store)

    return claimed


@pytest.fixture
def saved_fold(claim):
    """The progress of a run that was interrupted."""
    with pytest.raises(KeyboardInterrupt), claim() as folder:
        (folder / PROGRESS / "model-0.pt").touch()
        raise KeyboardInterrupt
    return folder / PROGRESS / "model-0.pt"


def test_the_same_run_resumes_and_then_clears_its_progress(claim, saved_fold):
    with claim(workers=4) as folder:
        assert saved_fold.exists()
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("changes", [{"seed": 1}, {"store": "b.h5"}])
def test_other_settings_or_data_never_take_over_saved_folds(claim, saved_fold, changes):
    with pytest.raises(InputError, match="other settings or data"), claim(**changes):
        pass
    assert saved_fold.exists()
    with claim(overwrite=True, **changes):
        assert not saved_fold.exists()


def test_a_run_that_fails_before_any_fit_leaves_nothing(claim, tmp_path):
    with pytest.raises(ZeroDivisionError), claim(run_dir=str(tmp_path / "new" / "run")):
        raise ZeroDivisionError
    assert list(tmp_path.iterdir()) == []


def test_two_jobs_never_share_a_folder(claim, tmp_path):
    with claim(), pytest.raises(InputError, match="Another job"), claim():
        pass
    assert len({new_folder(tmp_path) for _ in range(3)}) == 3


def test_files_are_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").touch()
    check_free(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="not empty"):
        check_free(tmp_path, overwrite=False)
    with pytest.raises(InputError, match="is a file"):
        check_free(tmp_path / "notes.txt", overwrite=True)


def test_a_key_that_a_later_release_added_stops_a_resumption_only_if_it_is_typed(saved_fold, tmp_path):
    settings = {"name": "station", "run_dir": str(tmp_path / "run"), "overwrite": False, "seed": 0}
    upgraded = OmegaConf.create(settings | {"window": {"frames": 0}})
    with (
        pytest.raises(InputError, match="other settings"),
        run_folder(upgraded, tmp_path / "a.h5", ["window.frames=0"]),
    ):
        pass
    with run_folder(upgraded, tmp_path / "a.h5", ["seed=0"]):
        assert saved_fold.exists()
