import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from solarnets.models._local_correction import fit_correction, sample_pixels
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.satellite import state_before
from solarnets.nets._local_correction import LocalCorrection, Surroundings, _Neighbourhood
from tests.support import CASES, windows_of

SHAPE = (24, 30)


def clouds(count):
    """Fields whose forecast is persistence."""
    current = torch.tensor(gaussian_filter(torch.randn(count, *SHAPE).numpy(), (0, 2, 2), mode="wrap"))
    return Surroundings(current, current, current[:, None], torch.zeros(SHAPE), torch.zeros(count, 2))


def moved_east(surroundings):
    """The error of persistence when the clouds move 2 pixels to the right."""
    return surroundings.forecast.roll(2, 3) - surroundings.forecast


def fitted(error_in_training, error_in_validation):
    correction = LocalCorrection(SHAPE, horizons=1, units=16)
    samples = []
    for error_of in (error_in_training, error_in_validation):
        fields = clouds(30)
        samples.append(sample_pixels(correction.features(fields), error_of(fields), torch.ones(()), 10_000))
    fit_correction(correction, *samples)
    return correction


def test_a_neighbourhood_is_scipys_gaussian_mean_of_the_known_pixels():
    known = (torch.rand(1, *SHAPE) > 0.3).float()
    index = torch.rand(1, *SHAPE) * known

    def mean_of(field):
        total, cover = (gaussian_filter(part[0].numpy(), 2.0, mode="constant", truncate=3) for part in (field, known))
        return total / cover

    contrast, spread, change, unrest, above, _, _, right = _Neighbourhood(SHAPE, 2.0)(index, -index, known)[0]
    mean = mean_of(index)
    np.testing.assert_allclose(contrast, mean - index[0].numpy(), atol=1e-5)
    np.testing.assert_allclose(spread, np.sqrt(mean_of(index**2) - mean**2), atol=1e-4)
    np.testing.assert_allclose([change, unrest], [-mean, mean], atol=1e-5)
    np.testing.assert_allclose(above[4:], mean[:-4] - mean[4:], atol=1e-5)
    np.testing.assert_allclose(right[:, :-4], mean[:, 4:] - mean[:, :-4], atol=1e-5)
    assert not above[:4].any()


def test_the_correction_learns_the_usual_wind_and_leaves_a_missing_pixel_alone():
    correction = fitted(moved_east, moved_east)
    new = clouds(5)
    error = moved_east(new).flatten(2)
    assert (correction(new) - error).std() < 0.5 * error.std()

    new.current[:, 0, 0] = torch.nan
    assert correction(new).isfinite().all()
    assert not correction(new)[:, :, 0].any()


def test_a_correction_that_fails_on_validation_fields_is_not_applied():
    correction = fitted(moved_east, lambda fields: -moved_east(fields))
    assert not correction(clouds(2)).any()


@pytest.fixture
def checkpoint(trained):
    return trained("satellite_gp", *CASES["satellite_gp"]) / "model.ckpt"


@pytest.fixture
def batch():
    windows = windows_of(*CASES["satellite_gp"])
    return windows.batch(np.flatnonzero(windows.scored.all(1))[-3:], frames=True, context=True)


@torch.no_grad()
def test_the_paths_are_centred_on_the_corrected_maps(checkpoint, batch):
    predictor = load_checkpoint(checkpoint).predictor
    predictor.local.trust.fill_(1.0)
    inputs = batch.inputs | {"noise": predictor.noise}
    weights = torch.rand(predictor.shape)
    maps = predictor.maps(inputs, state_before(batch)).mean
    paths = predictor.sample(inputs, state_before(batch), weights)
    torch.testing.assert_close(paths.mean(1), (maps * weights).sum((2, 3)) / weights.sum())


@torch.no_grad()
def test_a_checkpoint_without_the_correction_loads(checkpoint, batch, tmp_path):
    stored = torch.load(checkpoint, weights_only=True)
    del stored["solarnets"]["model"]["local_units"]
    stored["state_dict"] = {name: value for name, value in stored["state_dict"].items() if ".local." not in name}
    torch.save(stored, tmp_path / "model.ckpt")
    model = load_checkpoint(checkpoint)
    model.predictor.local.trust.zero_()
    torch.testing.assert_close(load_checkpoint(tmp_path / "model.ckpt").maps(batch), model.maps(batch))


def test_negative_units_are_refused(refused):
    assert "model.local_units" in refused("train", *CASES["satellite_gp"], "model.local_units=-1")
