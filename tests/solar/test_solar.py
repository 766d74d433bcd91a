import numpy as np
import pandas as pd
import pvlib
import pytest
import torch

from solarnets.errors import InputError
from solarnets.solar.clear_sky import clear_sky, esra
from solarnets.solar.index import clear_sky_index, usable_clear_sky
from solarnets.solar.quality import outside_bsrn_limits
from solarnets.solar.site import Site, sun_position

SITE = Site(35.0, -106.0, 1500.0)
DAY = pd.date_range("2024-06-01 12:00", periods=15, freq="h", tz="UTC").as_unit("ns")


def test_sun_position_matches_the_example_of_reda_and_andreas():
    time = np.array([pd.Timestamp("2003-10-17 12:30:30-07:00").value])
    sun = sun_position(time, Site(39.742476, -105.1786, 1830.14)).iloc[0]
    assert (sun.apparent_zenith, sun.azimuth) == pytest.approx((50.11162, 194.34024), abs=2e-3)


@pytest.mark.parametrize("model", ["ineichen", "simplified_solis"])
@pytest.mark.parametrize("target", ["ghi", "dni"])
def test_clear_sky_matches_pvlib(model, target):
    expected = pvlib.location.Location(35.0, -106.0, altitude=1500.0).get_clearsky(DAY, model)[target]
    np.testing.assert_allclose(clear_sky(DAY.asi8, SITE, target, model), expected, atol=0.1)


def test_esra_with_the_sun_overhead_and_below_the_horizon():
    sky = esra(np.array([90.0, -1.0]), np.array([3.0, 3.0]), 0.0, np.array([1367.0, 1367.0]))
    # At air mass 1 the Rayleigh depth is 1 / 8.267, and the diffuse angular function is close to 1.
    assert sky.dni == pytest.approx([1367 * np.exp(-0.8662 * 3 / 8.267), 0], rel=1e-3)
    assert sky.dhi == pytest.approx([1367 * 0.0792, 0], rel=0.01)


def test_esra_is_near_ineichen_at_sea_level():
    site, noon = Site(35.0, -106.0, 0.0), DAY.asi8[4:11]
    np.testing.assert_allclose(clear_sky(noon, site, model="esra"), clear_sky(noon, site), rtol=0.1)


def test_clear_sky_of_a_mean_is_the_mean_of_clear_sky():
    minutes = DAY.asi8[2] - (np.arange(60) * 60 + 30) * 10**9
    hourly = clear_sky(DAY.asi8[2:3], SITE, interval=3600 * 10**9)
    assert hourly[0] == pytest.approx(clear_sky(minutes, SITE).mean(), rel=1e-3)


def test_a_flat_array_follows_ghi_and_one_facing_east_peaks_early():
    flat, east = (clear_sky(DAY.asi8, Site(35, -106, 1500, tilt, 90, 20), "power") for tilt in (0, 45))
    np.testing.assert_allclose(flat, clear_sky(DAY.asi8, SITE) * 20 / 1000, atol=1e-6)
    assert east.argmax() < flat.argmax()
    with pytest.raises(InputError, match=r"site\.tilt"):
        clear_sky(DAY.asi8, SITE, "power")


def test_an_undefined_index_is_missing():
    clear = usable_clear_sky(torch.tensor([800.0, 30.0, 0.0]), torch.tensor([50.0, 3.0, -10.0]))
    index = clear_sky_index(torch.tensor([400.0, 10.0, 0.0]), clear)
    torch.testing.assert_close(index, torch.tensor([0.5, torch.nan, torch.nan]), equal_nan=True)


@pytest.mark.parametrize(
    ("value", "quantity", "elevation", "possible", "rare"),
    [
        (-5, "ghi", 30, False, False),
        (-3, "ghi", 30, True, False),
        (700, "ghi", 30, True, True),
        (900, "ghi", 30, True, False),
        (1000, "ghi", 30, False, False),
        (60, "ghi", -5, True, False),
        (1300, "dni", 30, True, False),
        (1400, "dni", 90, False, False),
        (np.nan, "ghi", 30, True, True),
    ],
)
def test_bsrn_limits(value, quantity, elevation, possible, rare):
    arguments = np.array([value]), quantity, DAY.asi8[:1], np.array([elevation])
    assert [not outside_bsrn_limits(*arguments, level)[0] for level in ("possible", "rare")] == [possible, rare]
