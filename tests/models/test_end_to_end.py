import numpy as np
import pytest
import torch

from solarnets.adjustment import adjustments_of
from solarnets.batch import Reading
from solarnets.clouds.masks import Ratio
from solarnets.datamodules.module import FoldData
from solarnets.geometry.fisheye import Calibration
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.end_to_end import train_adjustments, values_of
from solarnets.models.features import encode
from solarnets.models.influence import pixel_gradients
from solarnets.predictors.base import as_one_stream
from solarnets.predictors.sky import SkyEncoder
from solarnets.runs.data import folds_for
from solarnets.simulation.cameras import NORTHS, RADIUS, SIZE
from tests.leaks import fitted_model, with_altered_test_rows
from tests.support import CASES, config_of, station_overrides, windows_of


@pytest.mark.parametrize("name", ["nowcaster", "sky_intervals"])
def test_every_adjustment_has_the_gradient_that_a_step_shows(trained, name):
    predictor = load_checkpoint(trained(name, *CASES[name]) / "model.ckpt").predictor
    encoder = predictor.sources[0].encoder if name == "nowcaster" else predictor.camera
    if name == "sky_intervals":
        encoder.method.fill_(encoder.names.index("dense_lucas_kanade"))
        encoder.smoothing.fill_(2.0)
    data = windows_of(*CASES[name])
    middle_of_cloudy_day = len(data) * 3 // 8
    frames = as_one_stream(data.batch(middle_of_cloudy_day + np.arange(4), frames=True).inputs)
    upwind = [number for number, column in enumerate(encoder.columns()) if column.group == "upwind"]

    def features():
        return encoder(frames, encoder.initial_state(1))[0][0, -1, upwind].sum()

    adjustments = adjustments_of(encoder)
    values = [part.value.requires_grad_() for part in adjustments]
    slopes = torch.autograd.grad(features(), values)
    with torch.no_grad():
        for part, slope in zip(adjustments, slopes, strict=True):
            step = 0.02 * part.usual
            part.value.fill_(step)
            above = features()
            part.value.fill_(-step)
            below = features()
            part.value.zero_()
            assert slope != 0, part.name
            assert float(slope * step) == pytest.approx(float(above - below) / 2, rel=0.2, abs=2e-5), part.name


def sky_encoder(layout, north):
    encoder = SkyEncoder(layout, Ratio(0.2), ["dense_lucas_kanade"], size=48, max_zenith=50)
    middle = (SIZE - 1) / 2
    encoder.views.cameras[0].calibrate(Calibration([SIZE, SIZE], [middle, middle], RADIUS / (np.pi / 2), north=north))
    return encoder


def test_a_camera_turned_by_ten_degrees_is_turned_back():
    """A few hours of irradiance are too noisy, so the target is the cover that the true calibration forecasts."""
    data = windows_of(*CASES["sky_intervals"])
    source = FoldData(data, folds_for(config_of(*CASES["sky_intervals"]), data)[0], Reading())
    true = sky_encoder(data.layout, NORTHS[0])
    turned = sky_encoder(data.layout, NORTHS[0] - 10)
    cover = [number for number, column in enumerate(true.columns()) if column.group == "cover"]
    wanted = encode(true, source)[:, cover]

    def losses(batch, features):
        errors = features[:, cover] - wanted[batch.row]
        return errors.square().sum(), errors.numel()

    train_adjustments(turned, source, losses, steps=30, seed=0)
    assert float(turned.misalignment.turn()) == pytest.approx(10, abs=2)


@pytest.mark.slow
def test_a_run_saves_its_adjustments_and_ignores_the_test_days(trained, tmp_path):
    overrides = [*CASES["nowcaster"], "baselines=false", "model.end_to_end=true", "model.end_to_end_steps=2"]
    folder = trained("end_to_end", *overrides)
    assert "End-to-end training" in (folder / "report.html").read_text()
    saved = load_checkpoint(folder / "model.ckpt")
    exported = torch.jit.load(folder / "model.pt").state_dict()
    in_export = [float(value) for name, value in exported.items() if name.endswith(".value")]
    assert in_export == values_of(saved.predictor.sources[0].encoder)

    config = config_of(*overrides)
    altered = with_altered_test_rows(config, windows_of(*overrides), tmp_path)
    refitted = fitted_model(config, saved.description["model"], altered, tmp_path)
    torch.testing.assert_close(refitted.state_dict(), saved.state_dict(), atol=0, rtol=0, equal_nan=True)


def test_the_map_of_pixels_foretells_what_a_changed_frame_does(trained):
    predictor = load_checkpoint(trained("nowcaster", *CASES["nowcaster"]) / "model.ckpt").predictor
    data = windows_of(*CASES["nowcaster"])
    rows = data.batch(len(data) * 3 // 8 + np.arange(3), frames=True).inputs
    (gradient,) = pixel_gradients(predictor, rows, "infrared", [1])
    nudge = 0.5 * gradient.sign()  # centikelvin

    @torch.no_grad()
    def mean_with(change):
        frames = rows["infrared"].float().clone()
        frames[rows["infrared_time"] == rows["infrared_time"][-1]] += change
        forecast, _ = predictor.run(as_one_stream(rows | {"infrared": frames}), predictor.initial_state(1))
        return float(forecast.mean[0, -1, 1])

    foretold = float((gradient * nudge).sum())
    assert foretold > 0
    assert (mean_with(nudge) - mean_with(-nudge)) / 2 == pytest.approx(foretold, rel=0.1)


def test_it_needs_a_camera_and_a_count_of_steps(refused, tmp_path):
    station = station_overrides(tmp_path / "a.csv")[1:]
    assert "no camera" in refused("train", "experiment=nowcaster", *station, "model.end_to_end=true")
    no_steps = "model.end_to_end=true", "model.end_to_end_steps=0"
    assert "whole numbers" in refused("train", *CASES["nowcaster"], *no_steps)
