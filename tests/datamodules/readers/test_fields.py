import numpy as np
import pandas as pd
import pytest
import xarray as xr

from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.members import MemberReader
from solarnets.errors import InputError
from solarnets.solar.clear_sky import clear_sky, clear_sky_field
from solarnets.solar.site import Site

TIME = pd.date_range("2024-06-01 10:00", periods=6, freq="30min")
SITE = {"latitude": 48.0, "longitude": 11.0, "altitude": 0.0}


def field(name="cloud_index"):
    values = np.random.default_rng(0).uniform(0, 0.7, (6, 4, 5)).round(2)
    values[2], values[:, 0, 0] = np.nan, np.nan
    return xr.Dataset(
        {name: (("time", "lat", "lon"), values)},
        {"time": TIME, "lat": 47.8 + 0.1 * np.arange(4), "lon": 10.8 + 0.1 * np.arange(5)},
    )


def curvilinear(data):
    north, east = xr.broadcast(data["lat"], data["lon"])
    coordinates = {"XLAT": (("y", "x"), north.values), "XLONG": (("y", "x"), east.values), "time": TIME}
    return xr.Dataset({"cloud_index": (("time", "y", "x"), data["cloud_index"].values)}, coordinates)


PACKED = {"cloud_index": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}}
FORMS = {
    "turned": lambda data, folder: data.transpose("lon", "time", "lat").to_netcdf(folder / "a.nc"),
    "packed": lambda data, folder: data.to_netcdf(folder / "a.nc", encoding=PACKED),
    "curvilinear": lambda data, folder: curvilinear(data).to_netcdf(folder / "a.h5"),
    "one scan a file": lambda data, folder: [data.isel(time=i).to_netcdf(folder / f"{9 - i}.nc") for i in range(6)],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_field_reads_alike(tmp_path, form):
    FORMS[form](field(), tmp_path)
    recording = FieldReader(str(tmp_path), **SITE).read()
    expected = 1 - field()["cloud_index"].values[[0, 1, 3, 4, 5]]
    np.testing.assert_allclose(recording.cameras["field"].read(np.arange(5)), expected, atol=1e-6)
    assert recording.details["field"]["pixel"] == [2, 2]
    with pytest.raises(InputError, match=r"site\.latitude"):
        FieldReader(str(tmp_path), latitude=48.0, longitude=-11.0).read()


@pytest.mark.parametrize("model", ["ineichen", "simplified_solis", "esra"])
def test_each_pixel_has_pvlibs_clear_sky(model):
    time, north, east = TIME.as_unit("ns").asi8, np.array([[46.0, 50.0]]), np.array([[8.0, 14.0]])
    found = clear_sky_field(time, north, east, Site(**SITE), model)[:, 0, 1]
    np.testing.assert_allclose(found, clear_sky(time, Site(50.0, 14.0, 0.0), model=model), rtol=0.03)


def test_the_real_sarah_file(real_data):
    recording = FieldReader(str(real_data / "satellite/SARAH-SIS.nc")).read()
    assert 8 <= len(recording.cameras["field"].time) <= 16 and 50 < recording.table["observed"].max() < 350


def test_the_thesis_table(tmp_path):
    rows = [
        f"Seville,2024-06-01,{hour},{lead},{lead + 1},{lead + 2},{value}"
        for hour, lead, value in [("10:00", 15, 7), ("10:00", 30, 8), ("10:15", 15, 8)]
    ]
    (tmp_path / "a.csv").write_text("\n".join(["Station,Date,Hour,Horizon,Satellite,WRF-Solar,Measure", *rows]))
    recording = MemberReader(str(tmp_path), "UTC", target="ghi", site=SITE).read()
    second = recording.cameras["members"].read(np.array([1]))[0, 0]
    assert recording.details["members"]["names"] == ["Satellite", "WRF-Solar"]
    np.testing.assert_array_equal(second[:3, [0, 1, 3]], [[16, 17, 7], [16, 17, np.nan], [np.nan] * 3])


def test_a_saved_model_gets_its_members_in_its_own_order_even_if_one_is_absent(tmp_path):
    pd.DataFrame({"time_utc": TIME, "ghi": 500.0, "wrf": 3.0, "gfs": 1.0}).to_csv(tmp_path / "a.csv", index=False)
    recording = MemberReader(str(tmp_path), site=SITE, trained=["gfs", "icon", "wrf"]).read()
    np.testing.assert_array_equal(recording.cameras["members"].read(np.arange(1))[0, 0, 1, :3], [1, np.nan, 3])


def test_a_weather_model_is_not_known_before_its_run_and_sensors_are_no_members(tmp_path):
    pd.DataFrame({"time_utc": TIME, "ghi": 500.0, "dni": 1.0, "backup_ghi": 501.0, "silicon": 499.0}).to_csv(
        tmp_path / "a.csv", index=False
    )
    for start, value in ((0, 100.0), (3, 200.0)):
        run = xr.full_like(field("SWDOWN"), value).isel(time=slice(start, None))
        run.to_netcdf(tmp_path / f"run{start}.nc")
    recording = MemberReader(str(tmp_path / "a.csv"), weather_model=str(tmp_path), reach=30, site=SITE).read()
    assert recording.cameras["members"].read(np.arange(5))[:, 0, 1, 0].tolist() == [100, 100, 100, 200, 200]
    assert recording.details["members"]["names"] == ["weather_model"]
