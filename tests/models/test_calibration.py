import pytest
import torch

from solarnets.batch import QUANTILE_LEVELS
from solarnets.models import _quantile_fit
from solarnets.models._quantile_fit import HeldOut, fit_calibration, independent_rows
from solarnets.models.checkpoint import build_model
from solarnets.models.kernel import KernelForecaster
from solarnets.predictors._quantile_stage import LearnedCalibration
from solarnets.runs.settings import plain_settings
from tests.support import config_of, station_overrides, windows_of

CLEAR_SKY = 800.0
NORMAL = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS))
STEADY = 0.02  # standard deviations of the index
ROUGH = 0.15


class Record:
    """Steady and rough rows in turn, and a model that gives them all one Gaussian."""

    def __init__(self, rows, model_spread=0.1):
        self.spread = torch.tensor([STEADY, ROUGH]).repeat(rows // 2)[:, None]
        history = 0.7 + self.spread * torch.randn(rows, 30)
        self.index = 0.7 + self.spread * torch.randn(rows, 1)
        self.inputs = {
            "history": CLEAR_SKY * history,
            "history_clear_sky": torch.full_like(history, CLEAR_SKY),
            "clear_sky": torch.full((rows, 1), CLEAR_SKY),
            "sun": torch.full((rows, 2), 45.0),
        }
        self.mean = 0.7 * self.inputs["clear_sky"]
        self.quantiles = self.mean[..., None] + CLEAR_SKY * model_spread * NORMAL

    def fitted_stage(self):
        stage = LearnedCalibration([5.0])
        cases = stage.cases(self.inputs, self.mean, self.quantiles)
        fit_calibration(stage, [HeldOut(cases, self.index, self.inputs["clear_sky"])])
        return stage

    def calibrated(self, stage):
        inputs = {name: value[None] for name, value in self.inputs.items()}
        return stage(inputs, self.mean[None], self.quantiles[None])[0]

    def calibrated_spread(self, stage):
        quantiles = self.calibrated(stage) / CLEAR_SKY
        return (quantiles[..., -1] - quantiles[..., 0]) / (NORMAL[-1] - NORMAL[0])


@pytest.fixture(scope="module")
def stage():
    torch.manual_seed(1)
    return Record(4000).fitted_stage()


@pytest.mark.parametrize("truth", [STEADY, ROUGH])
def test_each_sky_gets_its_true_spread(stage, truth):
    new = Record(2000)
    spread = new.calibrated_spread(stage)[new.spread == truth]
    assert float(spread.median()) == pytest.approx(truth, rel=0.2)


def test_quantiles_are_ordered_and_a_row_without_sun_keeps_its_own(stage):
    new = Record(200)
    new.inputs["clear_sky"][0] = 0.0
    new.inputs["history"][1] = torch.nan
    quantiles = new.calibrated(torch.jit.script(stage))
    assert torch.equal(quantiles[0], new.quantiles[0])
    assert (quantiles.diff() >= 0).all()
    assert (quantiles >= 0).all()


def test_a_short_record_narrows_less_than_a_long_one():
    new = Record(200, model_spread=0.3)
    after_short = new.calibrated_spread(Record(12, model_spread=0.3).fitted_stage())
    after_long = new.calibrated_spread(Record(600, model_spread=0.3).fitted_stage())
    assert after_short.mean() > 1.5 * after_long.mean()


def test_too_few_rows_leave_the_quantiles_alone():
    record = Record(6)
    torch.testing.assert_close(record.calibrated(record.fitted_stage()), record.quantiles)


def test_repeated_rows_count_once():
    observed = torch.randn(1000, 1).repeat_interleave(10, 0)
    assert independent_rows(NORMAL.expand(len(observed), 1, -1), observed) == pytest.approx(1000, rel=0.25)


def test_a_config_without_the_key_or_a_class_that_opts_out_has_no_stage(tmp_path, monkeypatch):
    overrides = station_overrides(tmp_path / "station.csv")
    layout = windows_of(*overrides).layout
    released = plain_settings(config_of(*overrides).model)
    asking = {**released, "calibrate_quantiles": True}

    def has_stage(config):
        return any(".calibration." in name for name in build_model(config, layout).state_dict())

    assert has_stage(asking)
    assert not has_stage(released)
    monkeypatch.setattr(KernelForecaster, "takes_calibration", False)
    assert not has_stage(asking)


def test_each_interval_is_stretched_until_it_covers(monkeypatch):
    """The model's quantiles are Gaussian and too wide, the errors have heavy tails, and the networks get no share."""
    monkeypatch.setattr(_quantile_fit, "_best_share", lambda *_: torch.tensor(0.0))
    record = Record(6000, model_spread=0.12)
    record.index = 0.7 + torch.distributions.Laplace(0.0, 0.06).sample((6000, 1))
    quantiles = record.calibrated(record.fitted_stage())[:, 0] / CLEAR_SKY
    for low, nominal in ((0, 0.95), (2, 0.8), (5, 0.5)):
        is_inside = (quantiles[:, low] < record.index[:, 0]) & (record.index[:, 0] < quantiles[:, -1 - low])
        assert float(is_inside.float().mean()) == pytest.approx(nominal, abs=0.02)
