import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pvlib
import pytest

from benchmarks.modelled_plants import AC_LIMIT, DTU, as_means, dtu_sky, modelled, roofs, tracker
from solarnets.errors import InputError
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.plant import Plant
from solarnets.solar.plant_fit import RecordTooShortError, fit_plant
from solarnets.solar.site import Site, sun_angles
from tests.plants import PLACE, SITE, cloudy_plant, nanoseconds

QUARTER_HOUR = 900 * 10**9


def fitted(table, site=SITE):
    return fit_plant(nanoseconds(table), table["power"].to_numpy(), site)


def error_in_daylight(plant, table):
    """Relative RMS error of the learned clear-sky power."""
    time = nanoseconds(table)
    lit = sun_angles(time, plant.place)[:, 0] > 10
    truth = table["clear_sky"].to_numpy()[lit]
    return np.sqrt(np.mean((plant.power(time)[lit] - truth) ** 2)) / truth.mean()


@pytest.fixture(scope="module")
def tracking():
    return cloudy_plant(tracker, "2023-05-01", 40)


@pytest.fixture(scope="module")
def shaded():
    return fitted(cloudy_plant(roofs, "2023-02-10", 60))


def test_a_tracker_and_its_limit_are_found_and_hold_in_another_season(tracking):
    plant = fitted(tracking)
    assert "a tracker" in plant.describe()
    assert plant.array.ac_limit == pytest.approx(AC_LIMIT)
    assert plant.array.skyline is None
    assert error_in_daylight(plant, cloudy_plant(tracker, "2023-10-01", 5)) < 0.1  # the glass reflects more then


def test_two_roofs_and_a_tree_are_found_and_hold_under_a_lower_sun(shaded):
    east, west = shaded.array.modules
    assert [east.azimuth, west.azimuth] == pytest.approx([90, 270], abs=10)
    assert east.capacity / west.capacity == pytest.approx(1.5, rel=0.1)
    assert shaded.array.ac_limit is None
    autumn = cloudy_plant(roofs, "2023-11-01", 5)
    without_tree = replace(shaded, array=replace(shaded.array, skyline=None))
    assert error_in_daylight(shaded, autumn) < 0.5 * error_in_daylight(without_tree, autumn)


def test_a_plane_in_the_south_is_found_without_a_limit_on_cloudless_days():
    time = pd.date_range("2023-06-01", periods=5 * 96, freq="15min", tz="UTC").as_unit("ns").asi8
    power = clear_sky(time, Site(-33.0, 151.0, 0.0, 30.0, 340.0, 5e6), "power")
    array = fit_plant(time, power, Site(-33.0, 151.0, 0.0)).array
    assert array.modules == (pytest.approx((30.0, 340.0, 5e6), rel=0.1),)
    assert array.ac_limit is None


def test_what_is_stated_is_kept(tracking):
    array = fitted(tracking, replace(SITE, tracker=True, max_angle=50.0, ac_limit=99.0)).array
    assert array.modules[0].max_angle == 50.0
    assert array.ac_limit == 99.0
    assert all(plane.tilt == 12.0 for plane in fitted(tracking, replace(SITE, tilt=12.0)).array.modules)


@pytest.mark.parametrize("rows", [0, 1, 2 * 96])
def test_a_short_record_is_refused(tracking, rows):
    with pytest.raises(RecordTooShortError, match="3 days"):
        fitted(tracking[:rows])


def test_a_plant_survives_json_and_a_newer_one_is_refused(shaded):
    plain = json.loads(json.dumps(shaded.to_plain()))
    assert Plant.from_plain(plain) == shaded
    with pytest.raises(InputError, match="Upgrade"):
        Plant.from_plain({**plain, "version": 2})


@pytest.mark.parametrize(
    ("stated", "mounts"),
    [
        (
            {"planes": [[30, 90, 6], [20, 270, 4]]},
            [(pvlib.pvsystem.FixedMount(30, 90), 6), (pvlib.pvsystem.FixedMount(20, 270), 4)],
        ),
        (
            {"tracker": True, "max_angle": 50, "ground_cover": 0.4, "capacity": 10},
            [(pvlib.pvsystem.SingleAxisTrackerMount(max_angle=50, gcr=0.4), 10)],
        ),
    ],
)
def test_stated_arrays_agree_with_pvlibs(stated, mounts):
    time = pd.date_range("2023-06-01", periods=96, freq="15min", tz="UTC").as_unit("ns")
    sun = PLACE.get_solarposition(time)
    sky = PLACE.get_clearsky(time)
    expected = 0
    for mount, capacity in mounts:
        plane = pvlib.pvsystem.Array(mount).get_irradiance(
            sun["apparent_zenith"], sun["azimuth"], sky["dni"], sky["ghi"], sky["dhi"], model="isotropic"
        )
        expected += plane["poa_global"].fillna(0) * capacity / 1000
    found = clear_sky(time.asi8, replace(SITE, ac_limit=7, **stated), "power")
    np.testing.assert_allclose(found, expected.clip(upper=7), atol=1e-3)
    assert found.max() == 7


@pytest.mark.parametrize(
    "stated", [{"planes": [[30, 90]]}, {"planes": "south"}, {"max_angle": 50}, {"tracker": 60}, {"ac_limit": -1}]
)
def test_a_wrong_array_is_refused_by_its_key(stated):
    with pytest.raises(InputError, match=f"site.{next(iter(stated))}"):
        Site(**stated)


def test_chunks_and_a_known_sun_change_nothing(monkeypatch):
    time = pd.date_range("2023-06-01", periods=300, freq="5min", tz="UTC").as_unit("ns").asi8
    interval = 300 * 10**9
    whole = clear_sky(time, SITE, interval=interval)
    monkeypatch.setattr("solarnets.solar.clear_sky.CHUNK_ROWS", 70)
    monkeypatch.setattr("solarnets.solar.site.CHUNK_ROWS", 110)
    sun = sun_angles(time - interval // 2, SITE)
    np.testing.assert_allclose(clear_sky(time, SITE, interval=interval, sun=sun), whole, rtol=1e-12)


@pytest.mark.parametrize("model", [tracker, roofs])
def test_under_a_real_sky_persistence_is_as_good_as_with_the_true_clear_sky(real_data, model):
    sky = dtu_sky((real_data / "dtu").glob("dtu_2016_0[345].csv.gz"))
    table = as_means(modelled(model, sky[::3]).resample("1min").ffill(), 15)
    site = Site(DTU.latitude, DTU.longitude, DTU.altitude)
    time = nanoseconds(table)
    seen = table.index.month < 5
    plant = fit_plant(time[seen], table["power"].to_numpy()[seen], site, QUARTER_HOUR)
    table["learned"] = plant.power(time, QUARTER_HOUR)
    later = table.where(pd.Series(sun_angles(time, site)[:, 0] > 10, table.index), axis=0)[~seen]

    def rmse(clear):
        return np.sqrt((((later["power"] / later[clear]).shift(4) * later[clear] - later["power"]) ** 2).mean())

    assert rmse("learned") == pytest.approx(rmse("clear_sky"), rel=0.02)
