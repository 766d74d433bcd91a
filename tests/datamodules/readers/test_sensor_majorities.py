"""Networks in which most sensors fail, or one gives an error code."""

import numpy as np
import pandas as pd
import pytest

from solarnets.datamodules.readers._sensor_network import _masked

SOUND = 500 + 200 * np.sin(np.arange(300) / 9)[:, None] + np.random.default_rng(0).normal(0, 2, (300, 9))


@pytest.mark.parametrize("target", ["ghi", "power"])
@pytest.mark.parametrize(
    ("sensors", "fault", "kind"),
    [
        (6, lambda values: 0.0, "dead"),
        (6, lambda values: values[0], "stuck"),
        (6, lambda values: values / 1000, "dead"),
        (1, lambda values: 65535.0, "implausible"),
    ],
)
def test_only_the_faulty_sensors_are_lost(target, sensors, fault, kind):
    values = SOUND.copy()
    values[100:, :sensors] = fault(values[100:, :sensors])
    notes = []
    masked = _masked(pd.DataFrame(values, columns=list("abcdefghi")), np.ones(9), target, notes).to_numpy()
    assert np.isnan(masked[200:, :sensors]).mean() > (0.5 if kind == "stuck" else 0.999)
    assert np.array_equal(masked[:, sensors:], SOUND[:, sensors:])
    assert any(f"masked as {kind}" in note for note in notes)
