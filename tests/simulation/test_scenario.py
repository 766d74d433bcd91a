"""The simulated pyranometer against two real ones, with the Sun over 30 degrees."""

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.simulation.instruments import as_measured, beam_transmittance, pyranometer_index
from solarnets.simulation.scenario import Scenario
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site, sun_angles

STEP = 15  # seconds
# The root mean square change of the index over so many seconds.
DTU_RAMPS = {60: 0.170, 300: 0.259, 900: 0.309}
GIRASOL_RAMPS = {15: 0.044, 60: 0.077, 300: 0.117, 900: 0.155}
DTU_QUANTILES = {0.05: 0.15, 0.25: 0.38, 0.75: 1.01, 0.95: 1.20, 0.99: 1.34}


@pytest.fixture(scope="module")
def index():
    """``(day, time)``, twice round the kinds of days."""
    scenario = Scenario(days=16, hours=3)
    days = []
    for day in range(scenario.days):
        clock = scenario.clock(day, STEP)
        sky = scenario.sky(day)
        days.append(as_measured(pyranometer_index(sky, clock.sun, clock.seconds), sky, torch.Generator()))
    return torch.stack(days).numpy()


def ramps(index, seconds):
    lag = seconds // STEP
    return np.abs(index[:, lag:] - index[:, :-lag])


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def test_the_index_has_two_peaks_and_the_quantiles_of_a_real_site(index):
    shaded, between, sunny = np.histogram(index, [0.25, 0.5, 0.6, 0.85, 0.9, 1.15])[0][::2]
    assert shaded > 1.5 * between
    assert sunny > 3 * between
    np.testing.assert_allclose(np.quantile(index, list(DTU_QUANTILES)), list(DTU_QUANTILES.values()), atol=0.12)


def test_ramps_are_the_size_of_a_maritime_sites_and_mostly_small(index):
    for seconds, real in DTU_RAMPS.items():
        assert rms(ramps(index, seconds)) == pytest.approx(real, rel=0.25)
    assert np.median(ramps(index, 60)) < 0.02


def test_the_fastest_ramps_are_within_twice_a_desert_sites(index):
    assert GIRASOL_RAMPS[15] < rms(ramps(index, 15)) < 2 * GIRASOL_RAMPS[15]


def test_there_are_clear_broken_and_overcast_days_with_noise(index):
    clear, broken, overcast = index[0], index[1], index[4]
    assert clear.mean() == pytest.approx(1.0, abs=0.05)
    assert 0.001 < clear.std() < 0.01
    assert broken.std() > 0.2
    assert overcast.max() < 0.6


def test_the_sun_between_clouds_gives_more_than_a_clear_sky():
    scenario = Scenario(hours=3)
    clock = scenario.clock(2, STEP)
    sky = scenario.sky(2)
    sunlit = beam_transmittance(sky, clock.sun, clock.seconds) > 0.99
    assert pyranometer_index(sky, clock.sun, clock.seconds)[sunlit].median() > 1.1


def test_an_upper_layer_has_its_own_wind_and_dims_the_beam():
    scenario = Scenario()
    lower, upper = scenario.layer(5), scenario.upper_layer(5)
    assert scenario.upper_layer(1) is None
    assert upper.height > lower.height
    assert abs(np.angle(complex(*upper.wind) / complex(*lower.wind))) > 0.4
    clock = scenario.clock(5, STEP)
    both = scenario.sky(5)
    beams = [beam_transmittance(sky, clock.sun, clock.seconds) for sky in (both, type(both)(lower), both.above)]
    np.testing.assert_allclose(beams[0], beams[1] * beams[2], atol=1e-5)


def real_index(time, ghi, site, step):
    index = pd.Series(ghi.to_numpy() / np.maximum(clear_sky(time, site), 1), time)
    index = index[sun_angles(time, site)[:, 0] > 30].sort_index()
    return index[~index.index.duplicated()].reindex(np.arange(time.min(), time.max(), step * 10**9))


def test_the_figures_are_those_of_the_real_records(real_data):
    dtu = pd.concat(pd.read_csv(file, usecols=["Time(utc)", "GHI"]) for file in (real_data / "dtu").iterdir())
    time = pd.to_datetime(dtu["Time(utc)"]).dt.as_unit("ns").astype("int64").to_numpy()
    index = real_index(time, dtu["GHI"], Site(55.79064, 12.52505, 50), 60)
    assert {seconds: rms(index.diff(seconds // 60)) for seconds in DTU_RAMPS} == pytest.approx(DTU_RAMPS, abs=0.005)
    assert index.quantile(list(DTU_QUANTILES)).to_dict() == pytest.approx(DTU_QUANTILES, abs=0.01)

    girasol = pd.read_csv(real_data / "girasol-15s" / "irradiance.csv")
    time = girasol["timestamp"].to_numpy() * 10**9
    index = real_index(time, girasol["irradiance"], Site(35.082089, -106.625905, 1620), 15)
    found = {seconds: rms(index.diff(seconds // 15)) for seconds in GIRASOL_RAMPS}
    assert found == pytest.approx(GIRASOL_RAMPS, abs=0.005)
