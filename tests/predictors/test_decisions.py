"""Drops and energy of a random walk, for which both are known in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from solarnets.batch import ENERGY_COLUMNS, QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.predictors.copula import Copula
from solarnets.predictors.decisions import Drop, Request, decide, requested
from solarnets.predictors.paths import Outlook, Paths
from tests.probes import NORMAL_QUANTILES

RANDOM_WALK = Copula(reach=2.0, smoothness=1.0)
HORIZONS = np.array([1.0, 4.0, 30.0])
PRESENT = 600.0
CLEAR_SKY = 1000.0
STEP_DEVIATION = 10.0
OVERSHOOT = 0.5826  # Siegmund's correction of the reflection principle for a walk in steps, in deviations
ENERGY = Request(drop=None, energy=True)


def layout_of(horizons=HORIZONS, target="ghi", **fields):
    return Layout(target, "W/m2", [float(minutes) for minutes in horizons], step=60.0, history=4, **fields)


def walk(request, layout=None, present=(PRESENT,), drift=0.0):
    """The answers ``(issue, horizon)`` for a walk from ``PRESENT``, whose mean lies ``drift`` higher."""
    layout = layout or layout_of()
    paths = Paths(layout, RANDOM_WALK)
    deviation = STEP_DEVIATION * torch.tensor(layout.horizons).sqrt()
    mean = torch.full((len(present), len(deviation)), PRESENT + drift)
    quantiles = mean[..., None] + deviation[:, None] * NORMAL_QUANTILES
    clear_sky = torch.full((len(present), len(paths.leads.steps)), CLEAR_SKY)
    outlook = Outlook(torch.tensor(present), clear_sky, mean / CLEAR_SKY, quantiles / CLEAR_SKY)
    return {name: values.numpy() for name, values in decide(request, paths, outlook).items()}


def drop_probability(size, relative=False, **arguments):
    return walk(Request(Drop(size, relative), energy=False), **arguments)["drop_probability"]


def test_any_drop_at_all_follows_sparre_andersen():
    never_below = np.array([math.comb(2 * steps, steps) / 4**steps for steps in HORIZONS.astype(int).tolist()])
    np.testing.assert_allclose(drop_probability(1e-3)[0], 1 - never_below, atol=0.025)


@pytest.mark.parametrize("size", [20.0, 50.0, 100.0])
def test_a_deep_drop_follows_the_reflection_principle(size):
    one_step = stats.norm.sf(size / STEP_DEVIATION)
    reflected = 2 * stats.norm.sf((size / STEP_DEVIATION + OVERSHOOT) / np.sqrt(HORIZONS[1:]))
    np.testing.assert_allclose(drop_probability(size)[0], [one_step, *reflected], atol=0.025)


def test_a_relative_drop_is_a_share_of_the_present_value():
    np.testing.assert_array_equal(drop_probability(0.05, relative=True), drop_probability(0.05 * PRESENT))


@pytest.mark.parametrize("horizons", [HORIZONS, [30, 600]], ids=["every row", "some rows skipped"])
def test_energy_has_the_variance_of_an_integrated_walk(horizons):
    steps = np.array(horizons, float)
    answers = walk(ENERGY, layout_of(horizons))
    deviation = STEP_DEVIATION * np.sqrt(steps**3 / 3 - steps / 12) / 60  # of the trapezoid rule
    quantiles = np.stack([answers[name][0] for name in ENERGY_COLUMNS])
    np.testing.assert_allclose(answers["energy"][0], PRESENT * steps / 60, rtol=1e-5)
    standardised = (quantiles - answers["energy"]) / deviation
    assert np.abs(standardised - stats.norm.ppf(QUANTILE_LEVELS)[:, None]).max() < 0.15


@pytest.mark.parametrize(("interval", "mean_value"), [(0.0, 630.0), (60.0, 660.0)])
def test_instants_are_joined_by_a_line_and_a_mean_counts_in_full(interval, mean_value):
    answers = walk(ENERGY, layout_of([1], interval=interval), drift=60.0)
    assert answers["energy"].item() == pytest.approx(mean_value / 60)


def test_no_path_exceeds_the_ac_limit():
    answers = walk(ENERGY, layout_of(target="power", site={"ac_limit": PRESENT}))
    at_limit = PRESENT * HORIZONS / 60
    np.testing.assert_allclose(answers["energy_q97.5"][0], at_limit, rtol=1e-5)
    assert (answers["energy_q2.5"][0] < 0.99 * at_limit).all()


def test_without_a_present_value_there_is_energy_and_no_drop():
    answers = walk(Request(Drop(20.0, relative=False), energy=True), present=(math.nan, PRESENT))
    assert np.isnan(answers["drop_probability"][0]).all()
    np.testing.assert_array_equal(answers["drop_probability"][1], drop_probability(20.0)[0])
    np.testing.assert_allclose(answers["energy"][0], PRESENT * HORIZONS / 60, rtol=1e-5)


def test_requests_are_read():
    assert requested(None, False, layout_of()) is None
    assert requested(200, False, layout_of()) == Request(Drop(200.0, relative=False), energy=False)
    assert requested("30%", True, layout_of()) == Request(Drop(0.3, relative=True), energy=True)


@pytest.mark.parametrize("drop", [0, -5, "100%", "much", True, "nan", [1, 2]])
def test_a_drop_that_is_no_size_is_refused(drop):
    with pytest.raises(InputError, match="as in drop=200"):
        requested(drop, False, layout_of())


@pytest.mark.parametrize("layout", [layout_of(target="map"), layout_of([0]), Layout("ghi", horizons=[5.0])])
def test_a_model_that_forecasts_no_measurement_is_refused(layout):
    with pytest.raises(InputError, match="Leave them out"):
        requested(200, False, layout)
