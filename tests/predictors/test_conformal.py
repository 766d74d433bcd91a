import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.datamodules.timeline import Timeline
from solarnets.errors import InputError
from solarnets.predictors.conformal import TAIL_LEVELS, Conformal
from tests.probes import NORMAL_QUANTILES, Counting
from tests.records import at

HORIZONS = [2, 5]
LAYOUT = Layout("ghi", horizons=[2.0, 5.0], step=60.0, history=3)
ROWS = 1200
CLAIMED_WIDTH = 2 * 1.2816 * 10  # from the 10 % to the 90 % quantile, for a deviation of 10


def corrected(length, spread):
    """A forecaster that claims a deviation of 10 around 500, on outcomes with another."""
    conformal = Conformal(Layout("ghi", horizons=[2.0, 5.0], step=60.0, history=3), skies=2)
    values = 500 + spread * torch.randn(1, 1500, generator=torch.Generator().manual_seed(0))
    inputs = {"time": 10**18 + torch.arange(1498)[None] * 60 * 10**9, "history": values.unfold(1, 3, 1)}
    quantiles = (500 + 10 * torch.special.ndtri(torch.tensor(QUANTILE_LEVELS))).expand(1, length, 2, -1)
    state, parts = conformal.initial_state(1), []
    for rows in torch.arange(1498).split(length):
        run = {name: value[:, rows] for name, value in inputs.items()}
        part, state = conformal(run, quantiles[:, : len(rows)], 0 * run["time"], state)
        parts.append(part[0])
    return torch.cat(parts), quantiles[0, 0]


@pytest.mark.parametrize("spread", [4.0, 20.0])
def test_conformal_correction_finds_the_true_spread_in_runs_or_steps(spread):
    found, claimed = corrected(500, spread)
    torch.testing.assert_close(found[0], claimed)
    np.testing.assert_allclose(found[-1, :, 18] - found[-1, :, 2], 2 * 1.2816 * spread, rtol=0.15)
    torch.testing.assert_close(corrected(7, spread)[0], found, atol=0.02, rtol=0)


def forecasts_with_errors(errors):
    """Inputs, and quantiles with a deviation of 10 whose centres miss by ``errors`` ``(ROWS, horizon)``.

    The measurements swing far more than the errors, so a forecast that is checked against another row looks poor.
    """
    values = 1000 + 100 * torch.randn(ROWS + 7)
    outcomes = torch.stack([values[2 + lead :][:ROWS] for lead in HORIZONS], 1)
    inputs = {"time": 10**18 + MINUTE * torch.arange(ROWS), "history": values.unfold(0, 3, 1)[:ROWS].clone()}
    return inputs, (outcomes + errors)[..., None] + 10 * NORMAL_QUANTILES


def run(inputs, quantiles, sky=None):
    conformal = Conformal(LAYOUT, skies=2, prior=0.5)
    sky = torch.zeros(len(quantiles), dtype=torch.int64) if sky is None else sky
    state = conformal.initial_state(1)
    parts = []
    for rows in torch.arange(len(quantiles)).view(-1, 1, 200):
        part, state = conformal(
            {name: value[rows] for name, value in inputs.items()}, quantiles[rows], sky[rows], state
        )
        parts.append(part[0])
    return torch.cat(parts)


def width(quantiles):
    return quantiles[..., 18] - quantiles[..., 2]


def test_each_horizon_is_checked_against_its_own_row():
    found = run(*forecasts_with_errors(torch.randn(ROWS, 2) * torch.tensor([10.0, 5.0])))
    np.testing.assert_allclose(width(found[-1]), [CLAIMED_WIDTH, CLAIMED_WIDTH / 2], rtol=0.15)


def test_each_sky_is_corrected_by_the_forecasts_that_were_issued_under_it():
    sky = torch.arange(ROWS) % 2
    deviation = torch.where(sky == 0, 5.0, 15.0)
    found = run(*forecasts_with_errors(torch.randn(ROWS, 2) * deviation[:, None]), sky)
    np.testing.assert_allclose(width(found[-2]), CLAIMED_WIDTH * 0.5, rtol=0.2)
    np.testing.assert_allclose(width(found[-1]), CLAIMED_WIDTH * 1.5, rtol=0.2)


def test_outcomes_that_were_not_measured_teach_nothing():
    inputs, quantiles = forecasts_with_errors(30 * torch.randn(ROWS, 2))
    inputs["history"][:] = torch.nan
    torch.testing.assert_close(run(inputs, quantiles), quantiles, atol=0.05, rtol=0)


def test_what_was_learned_fades_over_a_long_silence():
    inputs, quantiles = forecasts_with_errors(3 * torch.randn(ROWS, 2))
    inputs["time"][-1] += 200 * DAY
    found = run(inputs, quantiles)
    assert (width(found[-2]) < CLAIMED_WIDTH / 2).all()
    np.testing.assert_allclose(width(found[-1]), CLAIMED_WIDTH, rtol=0.01)


def test_later_measurements_change_no_earlier_quantile_of_a_run():
    inputs, quantiles = forecasts_with_errors(20 * torch.randn(ROWS, 2))
    before = run(inputs, quantiles)
    inputs["history"][100:] += 500
    after = run(inputs, quantiles)
    assert torch.equal(before[:100], after[:100])
    assert not torch.equal(before[100], after[100])


def test_corrected_quantiles_never_cross_or_fall_below_zero():
    inputs, quantiles = forecasts_with_errors(50 * torch.randn(ROWS, 2))
    inputs["history"] = (inputs["history"] - 900).clamp(min=0)
    found = run(inputs, (quantiles - 900).clamp(min=0))
    assert found.min() == 0
    assert (found.diff(dim=2) >= -1e-3).all()


def test_stepping_a_predictor_widens_quantiles_that_prove_too_narrow():
    predictor = Counting()
    predictor.correction = Conformal(LAYOUT, skies=1, prior=0.2)
    state = predictor.initial_state(1)
    for minute, history in enumerate((1000 + 30 * torch.randn(1, 100)).unfold(1, 3, 1).unbind(1)):
        inputs = {"time": torch.tensor([10**18 + minute * MINUTE]), "history": history, "clear_sky": torch.ones(1, 2)}
        forecast, state = predictor.step(inputs, state)
    assert (width(forecast.quantiles) > 1.5 * CLAIMED_WIDTH).all()


@pytest.mark.parametrize(
    ("layout", "settings"),
    [(Layout("ghi", horizons=[0.0], step=60.0), {}), (LAYOUT, {"memory": 0}), (LAYOUT, {"prior": 0})],
)
def test_a_correction_that_cannot_learn_is_refused(layout, settings):
    with pytest.raises(InputError, match="conformal"):
        Conformal(layout, 2, **settings)


def test_an_outcome_between_two_issue_times_is_found_in_the_history():
    inputs, quantiles = forecasts_with_errors(10 * torch.randn(ROWS, 2))
    found = run({name: value[::2] for name, value in inputs.items()}, quantiles[::2])
    np.testing.assert_allclose(width(found[-1]), CLAIMED_WIDTH, rtol=0.2)


def test_forecasts_that_could_not_be_made_teach_nothing():
    inputs, quantiles = forecasts_with_errors(10 * torch.randn(ROWS, 2))
    quantiles[:-1] = torch.nan
    torch.testing.assert_close(run(inputs, quantiles)[-1], quantiles[-1], atol=0.05, rtol=0)


def counts_after(conformal, inputs, quantiles, length):
    """How many outcomes fell in each bin, by horizon, when the stream is fed ``length`` steps at a time."""
    state = conformal.initial_state(1)
    for rows in torch.arange(len(quantiles)).split(length):
        part = {name: value[None, rows] for name, value in inputs.items()}
        _, state = conformal(part, quantiles[None, rows], 0 * part["time"], state)
    return state["conformal_counts"].view(len(HORIZONS), -1).round()


@given(
    offset_s=st.integers(0, 59),
    frame_step_s=st.sampled_from([7, 15, 20, 45, 60, 90, 150]),
    missing=st.sets(st.integers(1, 38), max_size=12),
    length=st.sampled_from([1, 13, 1000]),
)
def test_a_forecast_is_verified_against_the_row_that_scores_it_or_not_at_all(offset_s, frame_step_s, missing, length):
    """Each forecast's median is just under its scoring row's value, and the rows' values lie far apart."""
    rows = at(sorted(set(range(40)) - missing))
    values = 1000.0 + 100 * np.arange(len(rows), dtype="float32")
    issue = np.arange(rows[0] + offset_s * 10**9, rows[-1], frame_step_s * 10**9)
    timeline = Timeline(rows, MINUTE, max_gap=3)
    current = timeline.current(issue, MINUTE)
    valid = issue[:, None] + MINUTE * np.array(HORIZONS)
    target = timeline.ahead(current, valid)
    past = timeline.behind(current, np.arange(12)[::-1])
    inputs = {
        "time": issue,
        "history": np.where(past >= 0, values[past], np.nan).astype("float32"),
        "history_time": np.where(past >= 0, rows[past], 0),
    }
    median = np.where(target >= 0, values[target] - 0.01, 5.0)  # a forecast that is not scored would land in a tail
    median[current < 0] = np.nan
    quantiles = torch.tensor(median, dtype=torch.float32)[..., None] + NORMAL_QUANTILES
    cameras = {"images": {"step": float(frame_step_s)}}
    conformal = Conformal(Layout("ghi", horizons=HORIZONS, step=60.0, history=12, cameras=cameras), 1, memory=1e6)
    inputs = {name: torch.tensor(value) for name, value in inputs.items()}
    counts = counts_after(conformal, inputs, quantiles, length)

    above_median = len(TAIL_LEVELS) + QUANTILE_LEVELS.index(0.5)
    assert counts.sum() == counts[:, above_median].sum()
    assert torch.equal(counts, counts_after(conformal, inputs, quantiles, 1000))
    if not missing:
        is_shown = (target >= 0) & (valid <= rows[current[-1]])
        assert counts[:, above_median].tolist() == is_shown.sum(0).tolist()
