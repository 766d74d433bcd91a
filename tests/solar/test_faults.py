import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.modelled_plants import AC_LIMIT, tracker
from solarnets.solar.faults import find_faults
from solarnets.solar.site import sun_angles
from tests.plants import SITE, cloudy_plant, nanoseconds

STEP = 900 * 10**9
OUTAGE = np.arange(2 * 96 + 40, 2 * 96 + 50)
STUCK = np.arange(3 * 96 + 30, 3 * 96 + 40)


@pytest.fixture(scope="module")
def record():
    table = cloudy_plant(tracker, "2023-06-01", 6)
    time = nanoseconds(table)
    power = table["clear_sky"].to_numpy(copy=True)
    power[OUTAGE] = 0.0
    power[STUCK] = 41.5
    power[:8] = -0.2
    return time, power, sun_angles(time, SITE)[:, 0]


def test_each_fault_is_found_and_clipping_is_none(record):
    assert (record[1] == AC_LIMIT).sum() > 100
    faults = find_faults(*record, STEP)
    np.testing.assert_array_equal(np.flatnonzero(faults.outage.whole), OUTAGE)
    np.testing.assert_array_equal(np.flatnonzero(faults.outage.evident), OUTAGE[1:])
    np.testing.assert_array_equal(np.flatnonzero(faults.stuck.whole), STUCK)
    np.testing.assert_array_equal(np.flatnonzero(faults.draw), np.arange(8))


def test_stuck_values_under_the_limit_are_those_of_pvanalytics(record):
    from pvanalytics.quality.gaps import stale_values_round

    power = record[1]
    stale = stale_values_round(pd.Series(power), window=4, decimals=6, mark="end") & (power > 0) & (power < AC_LIMIT)
    np.testing.assert_array_equal(find_faults(*record, STEP).stuck.evident, stale)


def test_the_limit_is_stuck_if_it_lasts_through_the_night(record):
    time, power, elevation = record
    power = power.copy()
    power[4 * 96 + 48 :] = AC_LIMIT
    assert find_faults(time, power, elevation, STEP).stuck.evident[5 * 96 + 48]


@given(st.integers(2 * 96 + 38, 3 * 96 + 42))
def test_what_is_evident_does_not_depend_on_later_rows(record, end):
    whole = find_faults(*record, STEP)
    early = find_faults(*(values[:end] for values in record), STEP)
    np.testing.assert_array_equal(early.outage.evident, whole.outage.evident[:end])
    np.testing.assert_array_equal(early.stuck.evident, whole.stuck.evident[:end])
