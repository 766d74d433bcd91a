"""The Sun, the clear sky and the plant in torch, against pvlib."""

import numpy as np
import pandas as pd
import pvlib
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from solarnets import InputError, Site
from solarnets.solar import ClearSky, Plant, site_inputs
from solarnets.solar.array import Array, Plane, Skyline

PLACES = st.builds(Site, st.floats(-90, 90), st.floats(-180, 180), st.floats(-400, 5000))
STARTS = st.integers(pd.Timestamp("2000").value, pd.Timestamp("2050").value)
EDGE = 0.02  # degrees around sunset, at which the refraction and the light jump


def year_from(start):
    times = pd.date_range(pd.Timestamp(start, tz="UTC").floor("s"), periods=400, freq="1313min").as_unit("ns")
    return times, torch.tensor(times.asi8)[None]


def location(site):
    return pvlib.location.Location(site.latitude, site.longitude, altitude=site.altitude)


def direction(elevation, azimuth):
    elevation, azimuth = np.radians([np.asarray(elevation, float), np.asarray(azimuth, float)])
    return np.stack([np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)])


@settings(max_examples=60)
@given(PLACES, STARTS)
@example(Site(90, 0, 0), pd.Timestamp("2000").value)
@example(Site(-90, 180, 2800), pd.Timestamp("2050").value)
def test_the_sun_is_within_a_fiftieth_of_a_degree(site, start):
    times, time = year_from(start)
    truth = location(site).get_solarposition(times)
    sun = ClearSky().sun(time, site_inputs([site]))
    apart = direction(sun.elevation[0], sun.azimuth[0]) - direction(truth["apparent_elevation"], truth["azimuth"])
    is_steady = abs(truth["elevation"] + 0.83337) > EDGE
    assert np.degrees(np.linalg.norm(apart, axis=0))[is_steady].max() < 0.02


@settings(max_examples=60)
@given(PLACES, STARTS, st.sampled_from(["ghi", "dni"]), st.sampled_from(["ineichen", "simplified_solis"]))
def test_the_clear_sky_is_within_a_watt(site, start, target, model):
    times, time = year_from(start)
    sun = location(site).get_solarposition(times)
    truth = location(site).get_clearsky(times, model, sun)[target].fillna(0)
    found = ClearSky(target, model)(time, site_inputs([site]))[0].numpy()
    assert abs(found - truth)[abs(sun["apparent_elevation"]) > EDGE].max() < 1


@given(PLACES, STARTS, st.floats(0, 60), st.floats(0, 360), st.sampled_from([0, 45, 60]), st.sampled_from([0, 0.4]))
def test_planes_and_trackers_are_within_a_watt(place, start, tilt, azimuth, max_angle, ground_cover):
    times, time = year_from(start)
    sun = location(place).get_solarposition(times)
    sky = location(place).get_clearsky(times, solar_position=sun)
    angles = sun["apparent_zenith"], sun["azimuth"]
    surface = pvlib.tracking.singleaxis(*angles, tilt, azimuth, max_angle, ground_cover > 0, ground_cover)
    orientation = (surface["surface_tilt"], surface["surface_azimuth"]) if max_angle else (tilt, azimuth)
    truth = pvlib.irradiance.get_total_irradiance(*orientation, *angles, sky["dni"], sky["ghi"], sky["dhi"])
    tracking = {"tracker": True, "max_angle": max_angle, "ground_cover": ground_cover} if max_angle else {}
    site = Site(tilt=tilt, azimuth=azimuth, capacity=1000, ac_limit=900, **tracking).filled_from(place)
    found = ClearSky("power")(time, site_inputs([site]))[0].numpy()
    is_steady = abs(sun["apparent_elevation"]) > EDGE
    assert abs(found - truth["poa_global"].fillna(0).clip(upper=900))[is_steady].max() < 1


def test_a_mean_is_that_of_the_minutes_before_its_end():
    site = Site(48, 11, 500)
    minutes = pd.date_range("2024-06-01 07:00:30", periods=60, freq="min", tz="UTC")
    end = torch.tensor([[pd.Timestamp("2024-06-01 08:00").value]])
    found = ClearSky(interval=3600)(end, site_inputs([site])).item()
    assert found == pytest.approx(location(site).get_clearsky(minutes)["ghi"].mean(), abs=0.1)


def fleet():
    wall = Skyline([30.0] * 90 + [0.0] * 90, [0.5] * 180)
    shaded = Plant(Site(-33, 151, 0), Array((Plane(20, 0, 5),), 4, wall, 0.1), "ineichen", 30, 4)
    roofs = Site(48, 11, 0, planes=[[30, 90, 5], [30, 270, 4]])
    return [shaded, roofs, Site(35, -106, capacity=9, tracker=True, max_angle=55, ground_cover=0.4)]


def test_a_fleet_gives_what_each_site_does_alone():
    _, time = year_from(1_700_000_000 * 10**9)
    module = ClearSky("power", interval=900)
    together = module(time, site_inputs(fleet()))
    torch.testing.assert_close(together, torch.cat([module(time, site_inputs([site])) for site in fleet()]))
    np.testing.assert_allclose(together[0], fleet()[0].power(time[0].numpy(), 900 * 10**9), atol=1e-3)
    with pytest.raises(InputError, match="every site or none"):
        site_inputs([*fleet(), Site(0, 0)])


@pytest.mark.parametrize("model", ["ineichen", "simplified_solis", "esra"])
def test_gradients_match_finite_differences_by_day_and_night(model):
    time = year_from(1_700_000_000 * 10**9)[1][:, :12]
    sites = {name: value.double() for name, value in site_inputs(fleet()).items()}
    module = ClearSky("power", model)

    def power(site, turbidity, orientation):
        modules = torch.cat([orientation, sites["modules"][..., 3:]], 2)
        return module(time, sites | {"site": site, "turbidity": turbidity, "modules": modules})

    varied = sites["site"], sites["turbidity"], sites["modules"][..., :3]
    assert torch.autograd.gradcheck(power, [value.clone().requires_grad_() for value in varied], fast_mode=True)


def test_it_stays_on_the_device_of_its_inputs():
    sites = {name: value.to("meta") for name, value in site_inputs(fleet()).items()}
    assert ClearSky("power").to("meta")(torch.zeros(1, 4, dtype=torch.int64, device="meta"), sites).is_meta
