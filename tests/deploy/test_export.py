import json
import zipfile

import numpy as np
import pytest
import torch

from solarnets.batch import QUANTILE_LEVELS
from solarnets.datamodules.windows import Windows
from solarnets.deploy.export import describe_inputs, export_torchscript
from solarnets.deploy.exported import Exported
from solarnets.errors import InputError
from tests.probes import Counting
from tests.records import telling_store


@pytest.mark.parametrize(("horizons", "camera"), [([2, 5], None), ([2], "infrared"), ([2], "all"), ([0], "infrared")])
def test_the_described_inputs_are_those_of_a_batch(tmp_path, horizons, camera):
    windows = Windows(telling_store(tmp_path / "a.h5", range(30), {"infrared": range(30)}), horizons, camera)
    inputs = windows.batch(np.arange(3), frames=True).inputs
    described = describe_inputs(windows.layout)
    assert described.keys() == inputs.keys() - {"history_time"}  # which is optional
    for name, entry in described.items():
        assert entry.shape == list(inputs[name].shape[1:])
        assert getattr(torch, entry.dtype) == inputs[name].dtype


def test_an_export_opens_by_its_folder_and_describes_itself(counting_export):
    model = Exported(counting_export.parent)
    assert model.layout.horizons == [2, 5]
    assert model.metadata["quantile_levels"] == list(QUANTILE_LEVELS)
    assert model.metadata["inputs"]["history"]["shape"] == [4]


def test_the_export_is_in_evaluation_mode_and_the_model_goes_on_training(counting_export, tmp_path):
    predictor = Counting()
    export_torchscript(predictor, Exported(counting_export).layout, tmp_path / "model.pt", {})
    assert predictor.training
    assert not Exported(tmp_path).module.training


@pytest.mark.parametrize(("change", "message"), [({"version": 99}, "Upgrade"), ({"format": "other"}, "no solarnets")])
def test_a_newer_or_foreign_export_is_refused(counting_export, tmp_path, change, message):
    with zipfile.ZipFile(counting_export) as source, zipfile.ZipFile(tmp_path / "model.pt", "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, json.dumps(json.loads(content) | change) if "metadata.json" in name else content)
    with pytest.raises(InputError, match=message):
        Exported(tmp_path)


def test_a_missing_or_cut_export_is_refused(counting_export, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        Exported(tmp_path)
    (tmp_path / "model.pt").write_bytes(counting_export.read_bytes()[:1000])
    with pytest.raises(InputError, match="damaged"):
        Exported(tmp_path)
