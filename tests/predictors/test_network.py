import numpy as np
import torch

from solarnets.predictors.network import NetworkEncoder
from tests.support import CASES, windows_of


def test_a_sensor_in_standing_shade_is_not_taken_for_a_coming_cloud():
    windows = windows_of(*CASES["network"])
    encoder = NetworkEncoder(windows.layout)
    inputs = windows.batch(np.arange(encoder.run_length), frames=True).inputs
    inputs["network"] = inputs["history_clear_sky"][:, -1:].expand_as(inputs["network"]).clone()
    state = encoder.initial_state(1)
    _, state = encoder({name: value[None] for name, value in inputs.items()}, state)
    assert state["network_weights"].abs().max() > 0

    past = torch.ones(1, 1, encoder.kept + 1, len(encoder.gains))
    past[..., 0] = 0.2
    standing = encoder._features(past, state)[..., -encoder.changes :]
    past[:, :, 1:, 0] = 1.0
    new = encoder._features(past, state)[..., -encoder.changes :]
    assert standing.abs().max() < 1e-5
    assert new.abs().max() > 1e-2


def test_a_sensors_gain_is_divided_out():
    windows = windows_of(*CASES["network"])
    encoder = NetworkEncoder(windows.layout)
    inputs = {name: value[None] for name, value in windows.batch(np.arange(8), frames=True).inputs.items()}
    expected, _ = encoder(inputs, encoder.initial_state(1))
    encoder.gains = torch.linspace(0.5, 2.0, len(encoder.gains))
    found, _ = encoder(inputs | {"network": inputs["network"] * encoder.gains}, encoder.initial_state(1))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
