from contextlib import ExitStack
from contextvars import Context

import pytest
import torch
from omegaconf import OmegaConf

from solarnets.cli.sweep import trial
from solarnets.devices import claim_gpu, claimed_gpu
from solarnets.runs import processes
from tests.support import config_of


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


def test_trials_take_the_gpus_in_turn_and_a_new_one_takes_the_gpu_that_came_free(two_gpus, tmp_path):
    with claim_gpu(tmp_path), ExitStack() as second:
        assert claimed_gpu() == 0
        second.enter_context(claim_gpu(tmp_path))
        assert claimed_gpu() == 1
        with claim_gpu(tmp_path):
            assert claimed_gpu() == 0
        second.close()
        with claim_gpu(tmp_path):
            assert claimed_gpu() == 1
    assert claimed_gpu() is None


@pytest.mark.parametrize(
    ("launcher", "override", "devices"),
    [
        ("JoblibLauncher", "trainer=gpu", [1]),
        ("JoblibLauncher", "trainer=cpu", None),
        ("JoblibLauncher", "trainer.devices=[0]", None),
        ("SlurmLauncher", "trainer=gpu", None),
    ],
)
def test_a_joblib_trial_trains_on_the_free_gpu(two_gpus, tmp_path, launcher, override, devices):
    settings = {"launcher": {"_target_": launcher}, "sweep": {"dir": str(tmp_path)}}
    hydra = OmegaConf.create({**settings, "job": {"num": 0}, "overrides": {"task": []}})
    chosen = []

    def train(config, overrides):
        chosen.append(processes._settings_alone(config.trainer).get("devices"))

    with claim_gpu(tmp_path):  # another trial's
        Context().run(trial, train, config_of(override), hydra)
    assert chosen == [devices]


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta"])
def test_forecast_refuses_a_device_that_is_not_there(refused, name):
    assert f"device={name} cannot be used" in refused("forecast", "model=pretrained", f"device={name}")
