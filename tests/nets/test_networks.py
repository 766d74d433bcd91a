import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from solarnets.nets.forest import Forest
from solarnets.nets.multiview import FUSIONS, Architecture, MultiViewNetwork


def test_forests_match_scikit_learn():
    features, new = torch.randn(200, 5), torch.randn(50, 5)
    classifier, regressor = Forest(4), Forest(1)
    by_class = RandomForestClassifier(10).fit(features, np.where(features[:, 0] > features[:, 1], 3, 1))
    by_value = RandomForestRegressor(10).fit(features, features[:, 0].sin())
    classifier.take(by_class)
    regressor.take(by_value)
    np.testing.assert_allclose(classifier(new)[:, [1, 3]], by_class.predict_proba(new), atol=1e-6)
    np.testing.assert_allclose(regressor(new)[:, 0], by_value.predict(new), atol=1e-6)


@pytest.mark.parametrize("fusion", FUSIONS)
def test_a_missing_camera_has_no_say(fusion):
    small = Architecture(16, 4, 3, 2, (4, 8), 1, (8,), 8, 0.0, small=True, middle=True)
    network, maps = MultiViewNetwork(small, 5, 3, fusion).eval(), torch.rand(2, 3, 5, 16, 16)
    present, altered = torch.tensor([[False, True, True]] * 2), maps.clone()
    altered[:, 0] = 9.0
    answer = network(maps, present, torch.zeros(2, 0))
    torch.testing.assert_close(network(altered, present, torch.zeros(2, 0)), answer)
    assert (network(altered, present | True, torch.zeros(2, 0)) != answer).all()


@pytest.mark.parametrize("fusion", FUSIONS)
def test_the_dense_layer_reads_the_pixels_at_the_sun(fusion):
    small = Architecture(16, 4, 1, 1, (4, 8), 1, (8,), 8, 0.0, small=True, middle=True)
    network = MultiViewNetwork(small, 5, 1, fusion).eval()
    arguments = torch.randn(2, 1, 5, 16, 16), torch.ones(2, 1, dtype=torch.bool), torch.zeros(2, 0)
    torch.testing.assert_close(torch.jit.script(network)(*arguments), network(*arguments))

    read = []
    network.head.register_forward_pre_hook(lambda _, inputs: read.extend(inputs))
    network(*arguments)
    first_layer = network.trunks[0][:3]  # with one tap, it needs no pixel but the four in the middle
    at_the_sun = first_layer(arguments[0][:, 0, :, 7:9, 7:9]).mean((2, 3))
    torch.testing.assert_close(read[0][:, 8:12], at_the_sun)


def test_the_thesis_network_runs_forward_and_backward():
    network = MultiViewNetwork(Architecture(), 5, 2, "max")
    network(torch.rand(1, 2, 5, 500, 500), torch.ones(1, 2, dtype=torch.bool), torch.zeros(1, 0)).sum().backward()
    layers = [
        (5 * 225, 128),
        (128 * 9, 32),
        (32 * 9, 64),
        (64 * 9, 128),
        (128 * 9, 128),
        (128 * 9, 256),
        (256 * 9, 512),
    ]
    expected = sum((inputs + 1) * outputs for inputs, outputs in [*layers, (512 * 3 * 3, 512), (512, 1)])
    assert sum(parameter.numel() for parameter in network.parameters()) == expected
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())
