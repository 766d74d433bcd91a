"""One step of the pretrained model for many sites at once."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import seconds, versus
from solarnets.batch import Forecast, Layout
from solarnets.datamodules.horizons import following_step
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.deploy.export import export_torchscript
from solarnets.deploy.pretrained import DEFAULT_HORIZONS, predictor_for
from solarnets.deploy.weights import load_weights
from solarnets.predictors.any_site import HISTORY

SITES = 10_000
SAMPLE = 200  # sites that the export is timed on; each costs the same, so the time is scaled up to all
STEP_MIN = 15  # as most plants' meters have it
EARLIER_STEPS = 13  # after which a forecast is due at every horizon, so that the correction has work
FIRST_TIME = 1_717_228_800 * 10**9  # 2024-06-01T08:00Z
CLEAR_SKY = 800.0  # W/m2
COMPILING_CALLS = 3  # TorchScript profiles and optimises in its first calls

_Tensors = dict[str, Tensor]


def _inputs(measured: Tensor, step: int, horizons: int) -> _Tensors:
    """Of every site at one step, from each site's ``measured`` series ``(site, time)``."""
    return {
        "time": torch.full((SITES,), FIRST_TIME + step * STEP_MIN * MINUTE),
        "sun": torch.tensor([50.0, 150.0]).repeat(SITES, 1),
        "history": measured[:, step : step + HISTORY].contiguous(),
        "history_clear_sky": torch.full((SITES, HISTORY), CLEAR_SKY),
        "clear_sky": torch.full((SITES, horizons), CLEAR_SKY),
    }


def _of_site(tensors: _Tensors, site: int) -> _Tensors:
    return {name: value[site : site + 1] for name, value in tensors.items()}


def _statistics(forecast: Forecast) -> Tensor:
    return torch.cat([forecast.mean[..., None], forecast.quantiles], 2)


@torch.no_grad()
def fleet_step() -> dict[str, Any]:
    """One step of the pretrained model for 10,000 sites with 15-minute rows, without reading files."""
    torch.manual_seed(0)
    horizons = following_step(DEFAULT_HORIZONS, STEP_MIN * MINUTE)
    place = {"latitude": 48.0, "longitude": 11.0}
    layout = Layout("ghi", horizons=horizons, step=60.0 * STEP_MIN, history=HISTORY, site=place)
    predictor = predictor_for(layout, load_weights())
    with TemporaryDirectory() as folder:
        export_torchscript(predictor, layout, Path(folder, "model.pt"), {})
        export = torch.jit.load(Path(folder, "model.pt"))

    random_walks = (0.2 * torch.randn(SITES, HISTORY + EARLIER_STEPS)).cumsum(1)
    measured = CLEAR_SKY * random_walks.sigmoid()
    state = predictor.initial_state(SITES)
    for step in range(EARLIER_STEPS):
        _, state = predictor.step(_inputs(measured, step, len(horizons)), state)
    inputs = _inputs(measured, EARLIER_STEPS, len(horizons))
    sample = [(_of_site(inputs, site), _of_site(state, site)) for site in range(SAMPLE)]

    def together() -> Forecast:
        return predictor.step(inputs, state)[0]

    def site_by_site() -> list[Forecast]:
        return [export.step(own_inputs, own_state)[0] for own_inputs, own_state in sample]

    for _ in range(COMPILING_CALLS):
        export.step(*sample[0])
    ours = seconds(together)
    peer = seconds(site_by_site) * SITES / SAMPLE
    singly = torch.cat([_statistics(forecast) for forecast in site_by_site()])
    difference = float((_statistics(together())[:SAMPLE] - singly).abs().max())
    return versus(ours, peer, f"the export site by site, timed on {SAMPLE} sites", difference=difference)


CASES = [fleet_step]
