import codecs
import datetime
import pickle

import h5py
import numpy as np
import pytest
from hydra import compose, initialize_config_module

from solarnets.datamodules.readers.archives import SkippdReader
from solarnets.datamodules.readers.description import reader_for
from solarnets.errors import InputError
from solarnets.runs.data import reader_of

TIMES = np.array([datetime.datetime(2018, 1, 1, 12, minute) for minute in (0, 1)])


def write_skippd(folder, times):
    with h5py.File(folder / "a.hdf5", "w") as file:
        file["test/images_log"] = np.zeros((2, 4, 4, 3), "uint8")
        file["test/pv_log"] = [1.0, 2.0]
    with (folder / "times_test.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": (2,)})
        pickle.dump(times, file, protocol=2)


def test_skippd_is_minute_means_but_for_models_that_were_saved_without_a_label(tmp_path):
    write_skippd(tmp_path, TIMES)
    with initialize_config_module("solarnets.conf", version_base="1.3"):
        recording = reader_of(compose("prepare", ["data=skippd", f"data.path='{tmp_path}'"]).data).read()
    assert recording.label == "start"
    assert recording.table.index[0] == np.datetime64("2018-01-01T20:00", "ns").astype("int64")
    saved = {"_target_": "solarnets.datamodules.readers.archives.SkippdReader", "path": str(tmp_path)}
    assert reader_for(saved, {"label": None}).read().label == "instant"


class OtherCodec:
    def __reduce__(self):
        return codecs.encode, ("text", "rot13")


def test_a_pickle_cannot_choose_a_codec(tmp_path):
    write_skippd(tmp_path, OtherCodec())
    with pytest.raises(InputError, match="other than bytes"):
        SkippdReader(str(tmp_path)).read()
