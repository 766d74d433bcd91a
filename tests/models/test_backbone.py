"""Pretrained backbones, with a tiny random DINOv2 that transformers wrote to a folder."""

import json
import shutil
from types import SimpleNamespace
from zlib import crc32

import huggingface_hub
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file

from solarnets.batch import Layout
from solarnets.cli import main
from solarnets.clouds.masks import Examples, Hyta
from solarnets.errors import InputError
from solarnets.models.backbone import FeatureCache, empty_network, find_backbone, load_weights
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.mask import _augmented, _hints_at, _pixel_places, cloud_mask
from tests.support import ROOT, windows_of

RUNS = {
    "types": ["experiment=cloud_types", "data.days=5", "split=days", "model=type_cnn"],
    "mask": ["experiment=cloud_mask", "data.days=6", "trainer.max_epochs=1", "model.min_batches=3", "model.crop=32"],
}
SMALL = ["model.backbone_size=28", "baselines=false"]


@pytest.fixture
def dinov2():
    return ROOT / "tests/fixtures/dinov2"


@pytest.fixture(autouse=True)
def asked(monkeypatch):
    """What was asked of the hub, which here has no model."""
    requests = []

    def download(name, file):
        requests.append((name, file))
        raise OSError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return requests


def network_of(folder):
    backbone = find_backbone(str(folder))
    network = empty_network(backbone, [21, 42], 42)
    load_weights(network, backbone)
    return network


def test_tokens_are_those_of_transformers(dinov2):
    expected = torch.load(dinov2 / "expected.pt")
    network = network_of(dinov2)
    torch.testing.assert_close(network(expected["image"]), expected["tokens"], atol=1e-4, rtol=1e-4)
    second_row_first_column = network.patches(expected["image"])[:, 1, 0]
    torch.testing.assert_close(second_row_first_column, expected["tokens"][-1][:, 7], atol=1e-4, rtol=1e-4)


def test_gradients_reach_the_pixels(dinov2):
    image = 255 * torch.rand(1, 3, 5, 9, dtype=torch.float64)
    assert torch.autograd.gradcheck(network_of(dinov2).double().summary, image.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("kind", RUNS)
def test_saved_models_need_no_backbone_file_and_give_the_tested_rows(kind, dinov2, tmp_path, asked):
    folder = shutil.copytree(dinov2, tmp_path / "backbone")
    run = tmp_path / "run"
    assert main(["train", *RUNS[kind], *SMALL, f"model.backbone={folder}", f"run_dir={run}"]) == 0
    shutil.rmtree(folder)

    data = windows_of(*RUNS[kind])
    table = pd.read_csv(run / "predictions.csv")
    batch = data.batch(np.flatnonzero(np.isin(data.names, table["picture"])))
    predictor = load_checkpoint(run / "model.ckpt").predictor
    answer, _ = predictor(batch.inputs, {})
    scripted, _ = torch.jit.load(run / "model.pt").step(batch.inputs, {})
    torch.testing.assert_close(scripted, answer, atol=1e-4, rtol=1e-4)
    program = torch.export.export(predictor, (batch.inputs, {})).module()
    torch.testing.assert_close(program(batch.inputs, {})[0], answer, atol=1e-4, rtol=1e-4)
    if kind == "types":
        assert predictor.ceilometer
        np.testing.assert_allclose(answer.amax(1), table["probability"], atol=1e-3)
        network = predictor.backbone
    else:
        known = batch.labels["mask"] >= 0
        cover = ((answer > 0.5) & known).sum((1, 2)) / known.sum((1, 2))
        np.testing.assert_allclose(cover, table["forecast_cover"], atol=1e-3)
        network = predictor.mask.backbone
    assert torch.equal(network.norm.weight, load_file(dinov2 / "model.safetensors")["layernorm.weight"])
    assert not asked


def test_the_cache_describes_each_picture_once_and_mends_a_damaged_file(tmp_path):
    described = []

    def brightness(image):
        described.append(len(image))
        return image.mean((2, 3))

    source = SimpleNamespace(cache_path=lambda key: tmp_path / f"{crc32(key.encode())}.pt")
    image = torch.rand(4, 3, 2, 2)

    def check(rows, digest="a"):
        cache = FeatureCache(source, {"digest": digest, "shape": {}}, [2, 2], brightness)
        torch.testing.assert_close(cache.features(image[rows], torch.tensor(rows)), image[rows].mean((2, 3)))

    check([0, 2])
    check([3, 2, 1, 0])
    check([1, 3])
    next(tmp_path.glob("*/1-*.npy")).write_bytes(b"")
    check([0, 1])
    check([0, 1, 2], digest="other weights")
    assert described == [2, 2, 1, 3]


def test_hints_turn_with_the_crops():
    hints = torch.rand(4, 1, 3, 4)
    painted = torch.nn.functional.interpolate(hints, (96, 128), mode="bilinear")
    image = painted.expand(-1, 3, -1, -1)
    whole = Examples(image, torch.ones(4, 96, 128, dtype=torch.bool), torch.zeros(4, 2), torch.zeros(4, 96, 128))
    crops, carried = _augmented(whole, 32, _pixel_places(image), painted)
    inside = crops.valid[:, 4::8, 4::8]
    found = _hints_at(hints, carried[:, :2], 8)[:, 0]
    torch.testing.assert_close(found[inside], carried[:, 2, 4::8, 4::8][inside], atol=1e-4, rtol=0)


def test_a_name_is_fetched_from_the_hub(dinov2, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda name, file: str(dinov2 / file))
    assert find_backbone("tests/tiny-dinov2")["digest"] == find_backbone(str(dinov2))["digest"]


def test_names_that_lead_nowhere(asked):
    with pytest.raises(InputError, match="Give one, or a name"):
        find_backbone("./no/such/folder")
    assert not asked
    with pytest.raises(InputError, match="Hugging Face did not give its config"):
        find_backbone("tests/missing")


def change_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "model.safetensors").rename(folder / "pytorch_model.bin"), "has no model.safet"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"cut"), "is damaged"),
        (lambda folder: save_file({"other": torch.ones(1)}, folder / "model.safetensors"), "has no embeddings"),
        (lambda folder: (folder / "config.json").write_text("{"), "is damaged"),
        (lambda folder: change_config(folder, model_type="resnet"), "is a resnet"),
        (lambda folder: change_config(folder, use_swiglu_ffn=True), "use_swiglu_ffn"),
        (lambda folder: change_config(folder, hidden_size=32), "that fits"),
    ],
)
def test_unusable_folders(spoil, message, dinov2, tmp_path):
    folder = shutil.copytree(dinov2, tmp_path / "backbone")
    spoil(folder)
    with pytest.raises(InputError, match=message):
        network_of(folder)


def test_unusable_settings(dinov2):
    backbone = find_backbone(str(dinov2))
    with pytest.raises(InputError, match="mask=network"):
        cloud_mask(Layout("mask"), Hyta(), backbone=backbone)
    with pytest.raises(InputError, match="pixels from 7"):
        empty_network(backbone, [21, 42], 3)
