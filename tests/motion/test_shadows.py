import math

import pytest
import torch

from solarnets.motion.shadows import ShadowMotion
from solarnets.simulation.instruments import spread_indices
from solarnets.simulation.sky import CloudLayer, Sky

PLACES = 600 * torch.rand(14, 2, generator=torch.Generator().manual_seed(0)) - 300


def shadows(wind, step, rows=600, cover=0.5):
    seconds = step * torch.arange(float(rows))
    sun = torch.tensor([50.0, 180.0]).expand(rows, -1)
    sky = Sky(CloudLayer(wind=wind, cover=cover, size=400.0))
    return spread_indices(sky, sun, seconds, PLACES.tolist()) + 0.003 * torch.randn(rows, len(PLACES))


@pytest.mark.parametrize("step", [1, 5])
def test_each_stream_of_a_batch_gets_its_known_wind(step):
    winds = [(12.0, 5.0), (-4.0, -7.0), (0.0, 25.0)]
    index = torch.stack([shadows(wind, step) for wind in winds])
    index[:, 100:300, 3] = math.nan
    drift = ShadowMotion(PLACES, step)(index)
    error = (drift.velocity - torch.tensor(winds)).norm(dim=1) / torch.tensor(winds).norm(dim=1)
    assert error.max() < 0.25
    assert drift.confidence.min() > 0.1


def test_a_clear_sky_gives_no_confidence():
    assert ShadowMotion(PLACES, 1)(shadows((5.0, 5.0), 1, cover=0.0)[None]).confidence < 0.03


def test_sums_row_by_row_are_those_of_the_whole_span():
    motion = ShadowMotion(PLACES, 5)
    index = shadows((6.0, 2.0), 5, rows=300)[None]
    changes = torch.nn.functional.pad(motion.changes(index[:, 1:], index[:, :-1]), [0, 0, motion.max_lag, 0])
    past = changes.unfold(1, motion.max_lag + 1, 1).flip(3).mT
    by_rows = motion.drift(motion.moments(past, torch.ones(past.shape[:2])))
    torch.testing.assert_close(by_rows, motion(index), atol=1e-3, rtol=0)
