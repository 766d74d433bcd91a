import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from solarnets.batch import Reading
from solarnets.datamodules.module import FoldData
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from tests.records import at, telling_store

FRAMES = [*range(20), *range(21, 30), *range(40, 60)]  # one is missing, and then the camera is down


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return telling_store(tmp_path_factory.mktemp("clips") / "a.h5", range(60), {"infrared": FRAMES})


def clip_at(windows, minute):
    inputs = windows.batch(np.flatnonzero(windows.time == at(minute)), frames=True).inputs
    return inputs["infrared_clip"][0, :, 0, 0].tolist(), inputs["infrared_clip_time"][0].tolist()


def test_a_clip_holds_the_last_frames_and_marks_its_gaps(store):
    windows = Windows(store, [2], "all", frames=3, stride=2)
    assert clip_at(windows, 10) == ([6, 8, 10], at([6, 8, 10]).tolist())
    pixels, times = clip_at(windows, 22)
    np.testing.assert_equal(pixels, [18, np.nan, 22])
    assert times == [at(18), 0, at(22)]
    assert clip_at(windows, 36)[1] == [0, 0, 0]


@given(st.integers(1, 6), st.integers(1, 4))
def test_no_clip_holds_a_later_frame_or_one_twice(store, frames, stride):
    windows = Windows(store, [2], "all", frames=frames, stride=stride)
    inputs = windows.batch(np.arange(len(windows)), frames=True).inputs
    times = inputs["infrared_clip_time"]
    assert (times <= inputs["time"][:, None]).all()
    both_there = (times[:, 1:] > 0) & (times[:, :-1] > 0)
    assert (times.diff()[both_there] == stride * 60 * 10**9).all()


def test_workers_give_the_same_clips(store):
    windows = Windows(store, [2], "infrared", frames=2)
    rows = np.arange(10, 20)
    loaders = (FoldData(windows, Fold(rows, rows, rows), Reading(4, True), workers=n).test_dataloader() for n in (0, 1))
    torch.testing.assert_close(*map(list, loaders), equal_nan=True)


@pytest.mark.parametrize("settings", [{"frames": 2}, {"camera": "infrared", "frames": 2, "stride": 0}])
def test_a_clip_that_cannot_be_cut_is_refused(store, settings):
    with pytest.raises(InputError, match=r"window\."):
        Windows(store, [2], **settings)
