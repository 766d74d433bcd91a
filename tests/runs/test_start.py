from dataclasses import replace

import pytest

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.runs.settings import plain_settings
from solarnets.runs.start import start_of
from tests.support import config_of

LAYOUT = Layout("ghi", horizons=[5.0], step=60.0, history=180, held=True, site={"latitude": 48.0, "longitude": 11.0})


def model_of(experiment):
    return plain_settings(config_of(f"experiment={experiment}").model)


def test_auto_fine_tunes_only_the_nowcaster():
    assert start_of("auto", model_of("nowcaster"), LAYOUT).model["weights"] == "pretrained"
    assert start_of("auto", model_of("station"), LAYOUT).model == model_of("station")
    with pytest.raises(InputError, match="starts only the nowcaster"):
        start_of("pretrained", model_of("station"), LAYOUT)


@pytest.mark.parametrize("change", [{"step": 15.0}, {"target": "dni"}])
def test_out_of_range_auto_starts_from_scratch_and_pretrained_is_refused(change):
    layout = replace(LAYOUT, **change)
    model = model_of("nowcaster")
    start = start_of("auto", model, layout)
    assert start.model == model
    assert "left out" in start.notes[0]
    with pytest.raises(InputError, match="init=null"):
        start_of("pretrained", model, layout)
