"""One day of known irradiance, written as each product writes it, must come back as it was."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.members import MemberReader
from solarnets.errors import InputError
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

SITE = {"latitude": 40.0, "longitude": -5.0, "altitude": 0.0}
START = pd.Timestamp("2024-06-01")
HOURS = np.arange(1, 25)
ENDS = START + pd.to_timedelta(HOURS, "h")
HOUR = pd.Timedelta(hours=1)
CLOUDS = np.random.default_rng(0).uniform(0.5, 1.0, 24)
MEANS = CLOUDS * clear_sky(ENDS.as_unit("ns").asi8, Site(**SITE), interval=HOUR.value)
INSTANTS = CLOUDS * clear_sky(ENDS.as_unit("ns").asi8, Site(**SITE))
JOULES = 3600 * MEANS
DAYTIME = slice(7, 17)
PLACES = {"latitude": [40.25, 40.0, 39.75], "longitude": [354.75, 355.0, 355.25, 355.5]}
PATTERN = np.where(np.arange(12).reshape(3, 4) == 5, 1.0, 0.5)  # only the site's pixel has the truth
RUN = {"standard_name": "forecast_reference_time"}


def running_mean(hours):
    return np.concatenate([np.cumsum(part) / np.arange(1, hours + 1) for part in MEANS.reshape(-1, hours)])


def grid(name, values, time=ENDS, axis="time", **attributes):
    variable = ((axis, *PLACES), np.multiply.outer(values, PATTERN), attributes)
    return xr.Dataset({name: variable}, {axis: time, **PLACES})


def by_step(name, values, hours=HOURS, start=START, centre="", **attributes):
    data = grid(name, values, hours, "step", **attributes).assign_coords(time=((), start, RUN))
    data["step"].attrs["units"] = "hours"
    return data.assign_attrs(GRIB_centre=centre)


def wgrib2(values):
    data = grid("DSWRF_surface", values, ENDS.insert(0, START), units="W/m^2")
    data["time"].attrs = {"reference_time": START.timestamp(), "reference_time_type": 3}
    return data


def with_bounds(values, starts):
    data = grid("rsds", values, HOURS, units="W m-2", cell_methods="area: mean time: mean")
    data["time"].attrs = {"units": "hours since 2024-06-01", "bounds": "edges"}
    return data.assign(edges=(("time", "two"), np.c_[starts, HOURS]))


def wrf(name, values, **attributes):
    east, north = np.meshgrid(np.array(PLACES["longitude"]) - 360, PLACES["latitude"])
    axes = ("Time", "south_north", "west_east")
    variables = {
        "T": (axes, np.zeros((24, 3, 4))),
        "Times": ("Time", ENDS.strftime("%Y-%m-%d_%H:%M:%S").to_numpy("S19")),
        "XLAT": (axes, np.tile(north, (24, 1, 1))),
        "XLONG": (axes, np.tile(east, (24, 1, 1))),
        name: (axes, np.multiply.outer(values, PATTERN), attributes),
    }
    return xr.Dataset(variables, attrs={"SIMULATION_START_DATE": "2024-06-01_00:00:00"})


def wrf_with_bucket():
    data = wrf("ACSWDNB", np.cumsum(JOULES), units="J m-2").assign_attrs(BUCKET_J=1e7)
    return data.assign(I_ACSWDNB=data["ACSWDNB"] // 1e7, ACSWDNB=data["ACSWDNB"].copy(data=data["ACSWDNB"] % 1e7))


def era5_versions():
    data = grid("ssrd", JOULES, units="J m**-2")
    final = data["time"] < ENDS[12]
    return xr.concat([data.where(final), data.where(~final)], pd.Index([1, 5], name="expver"))


def two_runs():
    runs = [by_step("ssrd", np.cumsum(JOULES[first:][:12]), HOURS[:12], START + first * HOUR) for first in (0, 12)]
    return xr.concat(runs, "time")


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for number, data in enumerate(files if isinstance(files, list) else [files]):
        data.to_netcdf(folder / f"{number}.nc")
    return str(folder)


def field_values(path, **settings):
    recording = FieldReader(path, **SITE, **settings).read()
    return recording.table["observed"].reindex(ENDS.as_unit("ns").asi8).to_numpy(), recording


def member_values(tmp_path, path, label="end", time=ENDS, **settings):
    """The weather model's forecasts for ``time``, each issued one step before."""
    table = pd.DataFrame({"time_utc": time.insert(0, START), "ghi": 0.0})
    table.to_csv(tmp_path / "measured.csv", index=False)
    reader = MemberReader(str(tmp_path / "measured.csv"), label=label, weather_model=path, site=SITE, **settings)
    return reader.read().cameras["members"].read(np.arange(len(time)))[:, 0, 1, 0]


AVERAGED = {"units": "W m**-2", "GRIB_stepType": "avg"}
PRODUCTS = {
    "ERA5": lambda: grid("ssrd", JOULES, axis="valid_time", units="J m**-2").assign_coords(number=0),
    "ERA5 with two versions": era5_versions,
    "ERA5-Land": lambda: grid("ssrd", np.cumsum(JOULES), units="J m**-2"),
    "MERRA-2": lambda: grid("SWGDN", MEANS, ENDS - HOUR / 2, units="W m-2"),
    "IFS": lambda: by_step("ssrd", np.r_[0, np.cumsum(JOULES)], np.arange(25), units="J m**-2"),
    "IFS, runs by steps": two_runs,
    "GFS": lambda: by_step("sdswrf", running_mean(6), centre="kwbc", **AVERAGED),
    "GFS, a file a step": lambda: [
        by_step("dswrf", running_mean(6), centre="kwbc", **AVERAGED).isel(step=i) for i in range(24)
    ],
    "NAM's 3 hours": lambda: by_step("sdswrf", running_mean(3), centre="kwbc", **AVERAGED),
    "GFS through wgrib2": lambda: wgrib2(np.r_[np.nan, running_mean(6)]),
    "GFS through wgrib2, without hour 0": lambda: wgrib2(np.r_[0, running_mean(6)]).isel(time=slice(1, None)),
    "12 hours through wgrib2": lambda: wgrib2(np.r_[np.nan, running_mean(12)]),
    "bounds": lambda: with_bounds(running_mean(8), (HOURS - 1) // 8 * 8),
    "ICON": lambda: [by_step(name, running_mean(24) / 2, units="W m-2") for name in ("ASWDIR_S", "ASWDIFD_S")],
    "WRF's sum": wrf_with_bucket,
    "Wh": lambda: grid("ghi", MEANS, units="Wh/m2"),
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_means_and_sums_become_each_hours_mean(tmp_path, product):
    path = write(tmp_path / "grids", PRODUCTS[product]())
    values, recording = field_values(path)
    assert recording.label == "end"
    np.testing.assert_allclose(values[DAYTIME], MEANS[DAYTIME], rtol=0.01)
    np.testing.assert_allclose(member_values(tmp_path, path)[DAYTIME], MEANS[DAYTIME], rtol=1e-4)


def fixed_lead():
    data = grid("dswrf", INSTANTS, ENDS - 24 * HOUR, units="W m-2", GRIB_stepType="instant")
    return data.assign_coords(step=((), 24, {"units": "hours"}))


@pytest.mark.parametrize("make", [fixed_lead, lambda: wgrib2(np.r_[0, INSTANTS]), lambda: wrf("SWDOWN", INSTANTS)])
def test_instants_stay_instants_at_their_valid_time(tmp_path, make):
    values, recording = field_values(write(tmp_path, make()))
    assert recording.label == "instant"
    np.testing.assert_allclose(values[DAYTIME], INSTANTS[DAYTIME], rtol=0.01)


def test_of_wrfs_domains_the_innermost_with_the_site_is_read(tmp_path):
    wrf("SWDOWN", INSTANTS / 2).to_netcdf(tmp_path / "wrfout_d01_2024-06-01_01_00_00")
    wrf("SWDOWN", INSTANTS).to_netcdf(tmp_path / "wrfout_d02_2024-06-01_01_00_00")
    elsewhere = wrf("SWDOWN", INSTANTS / 3)
    elsewhere.assign(XLAT=elsewhere["XLAT"] + 5).to_netcdf(tmp_path / "wrfout_d03_2024-06-01_01_00_00")
    wrf("SWDOWN", 0 * INSTANTS).to_netcdf(tmp_path / "wrfinput_d01")
    (tmp_path / "namelist.input").write_text("&time_control")
    values, recording = field_values(str(tmp_path))
    np.testing.assert_allclose(values[DAYTIME], INSTANTS[DAYTIME], rtol=0.01)
    assert any("d02" in line for line in recording.details["read_as"])


def test_the_users_variable_unit_and_label_hold_for_the_field_or_its_station(tmp_path):
    path = write(tmp_path / "grids", grid("Q", JOULES / 1e4, ENDS - HOUR))
    values, _ = field_values(path, variable="Q", unit="J/cm2", label="start")
    np.testing.assert_allclose(values[DAYTIME], MEANS[DAYTIME], rtol=0.01)
    own = {"variable": "Q", "grid_unit": "J/cm2", "grid_label": "start"}
    np.testing.assert_allclose(member_values(tmp_path, path, **own)[DAYTIME], MEANS[DAYTIME], rtol=1e-4)
    _, recording = field_values(path, station=str(tmp_path / "measured.csv"), label="instant", **own)
    assert recording.label == "instant" and recording.cameras["field"].time[0] % HOUR.value == 0
    with pytest.raises(InputError, match=r"data\.grid_unit"):
        member_values(tmp_path, path, variable="Q", unit="kW/m2")


def test_hourly_sums_every_third_hour_are_not_spread_over_three(tmp_path):
    recording = FieldReader(write(tmp_path, grid("ssrd", JOULES[2::3], ENDS[2::3], units="J m**-2")), **SITE).read()
    assert recording.table["observed"][(ENDS[11] - HOUR / 2).value] == pytest.approx(MEANS[11], rel=0.01)


def test_steps_that_lengthen_keep_their_energy(tmp_path):
    hours = np.r_[0:10, 12:25:3]
    path = write(tmp_path / "grids", by_step("ssrd", np.r_[0, np.cumsum(JOULES)][hours], hours, units="J m-2"))
    values = member_values(tmp_path, path)
    np.testing.assert_allclose(values[:9], MEANS[:9], atol=0.01)
    np.testing.assert_allclose(values[9:].reshape(-1, 3).mean(1), MEANS[9:].reshape(-1, 3).mean(1), atol=0.01)
    assert values[15] > values[16] > values[17]  # the afternoon's mean follows the Sun down


def test_means_that_the_values_cannot_explain_are_refused_with_the_key_that_mends_it(tmp_path):
    morning = wgrib2(np.r_[np.nan, running_mean(6)]).isel(time=slice(13))
    path = write(tmp_path / "grids", morning)
    with pytest.raises(InputError, match=r"^[^\n]*data\.restart=6[^\n]*$"):
        member_values(tmp_path, path)
    np.testing.assert_allclose(member_values(tmp_path, path, restart=6)[:12], MEANS[:12], atol=0.01)


def test_an_unknown_centres_averages_are_not_guessed_from_one_day(tmp_path):
    path = write(tmp_path / "grids", by_step("dswrf", running_mean(6), **AVERAGED))
    with pytest.raises(InputError, match=r"data\.restart=6"):
        field_values(path)
    np.testing.assert_allclose(field_values(path, restart=6)[0][DAYTIME], MEANS[DAYTIME], rtol=0.01)


def test_a_run_is_known_only_after_the_delay(tmp_path):
    def forecasts(later_value):
        runs = [
            by_step("dswrf", np.full(25, value), np.arange(25), START + hour * HOUR, GRIB_stepType="instant")
            for hour, value in ((0, 100.0), (6, later_value))
        ]
        return member_values(tmp_path, write(tmp_path / "grids", runs), label=None, delay=240)

    np.testing.assert_array_equal(forecasts(200.0), [np.nan] * 4 + [100] * 6 + [200] * 14)
    np.testing.assert_array_equal(forecasts(300.0)[:10], forecasts(200.0)[:10])


def projected(mapping, x, y, units):
    variable = (("time", "y", "x"), np.full((2, len(y), len(x)), 0.5), {"grid_mapping": "crs"})
    coordinates = {"time": ENDS[15:17], "x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})}
    return xr.Dataset({"cloud_index": variable, "crs": ((), 0, mapping)}, coordinates)


def test_goes_fixed_grid_gives_the_user_guides_example_and_nothing_off_the_disk(tmp_path):
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "latitude_of_projection_origin": 0.0,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    data = projected(mapping, [-0.15, -0.024052, -0.02], [0.1, 0.095340, 0.09], "rad")
    found = FieldReader(write(tmp_path, data), latitude=33.85, longitude=-84.7).read()
    assert found.details["field"]["pixel"] == [1, 1] and np.isnan(found.grids["latitude"][:, 0]).all()
    place = [found.grids[name][1, 1] for name in ("latitude", "longitude")]
    np.testing.assert_allclose(place, [33.846162, -84.690932], atol=1e-4)  # GOES-R PUG, volume 3, 5.1.2.8.1


def test_a_projected_grid_in_kilometres_has_its_origin_where_the_mapping_says(tmp_path):
    mapping = pyproj.CRS("+proj=lcc +lat_0=40 +lon_0=-5 +lat_1=35 +lat_2=45 +R=6371229").to_cf()
    del mapping["crs_wkt"]
    found = FieldReader(write(tmp_path, projected(mapping, [-10, 0, 10], [0, 111.2], "km")), **SITE).read()
    assert found.details["field"]["pixel"] == [0, 1]
    np.testing.assert_allclose(found.grids["latitude"][:, 1], [40, 41], atol=0.01)


def test_times_that_cannot_be_read_are_refused_without_their_values(tmp_path):
    path = write(tmp_path, grid("ghi", MEANS, HOURS + 0.25))
    with pytest.raises(InputError, match=r"^[^\n\[]*cannot be read as times[^\n\[]*$"):
        field_values(path)


def write_gfs(folder):
    """A GRIB2 file for each step, with a temperature and a mean that restarts every 6 hours."""
    eccodes = pytest.importorskip("eccodes")
    folder.mkdir()
    layout = {
        "centre": "kwbc",
        "dataDate": 20240601,
        "dataTime": 0,
        "Ni": 4,
        "Nj": 3,
        "latitudeOfFirstGridPointInDegrees": 40.25,
        "latitudeOfLastGridPointInDegrees": 39.75,
        "longitudeOfFirstGridPointInDegrees": 354.75,
        "longitudeOfLastGridPointInDegrees": 355.5,
        "iDirectionIncrementInDegrees": 0.25,
        "jDirectionIncrementInDegrees": 0.25,
        "bitsPerValue": 24,
    }
    radiation = {
        "productDefinitionTemplateNumber": 8,
        "parameterCategory": 4,
        "parameterNumber": 192,
        "stepType": "avg",
    }
    for hour, value in zip(HOURS[:12].tolist(), running_mean(6), strict=False):
        with (folder / f"gfs.t00z.pgrb2.0p25.f{hour:03}").open("wb") as file:
            for keys in ({"step": hour}, {**radiation, "stepRange": f"{(hour - 1) // 6 * 6}-{hour}"}):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                for key, setting in (layout | keys).items():
                    eccodes.codes_set(message, key, setting)
                eccodes.codes_set_values(message, (value * PATTERN).ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return str(folder)


def test_grib2_is_read_by_its_own_step_ranges_and_leaves_no_index(tmp_path):
    path = write_gfs(tmp_path / "runs")
    files = sorted((tmp_path / "runs").iterdir())
    np.testing.assert_allclose(member_values(tmp_path, path)[:12], MEANS[:12], atol=0.05)
    assert sorted((tmp_path / "runs").iterdir()) == files
    joined = tmp_path / "run.grib2"
    joined.write_bytes(b"".join(file.read_bytes() for file in files))
    values, recording = field_values(str(joined))
    np.testing.assert_allclose(values[7:12], MEANS[7:12], rtol=0.01)
    assert "periods that the file states" in recording.details["read_as"][-1]
    joined.write_bytes(joined.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read as GRIB"):
        field_values(str(joined))


def test_a_process_that_has_read_grib_ends_cleanly(tmp_path):
    code = (
        "import sys, pathlib; from solarnets.datamodules.readers.gridded.grib import open_grib\n"
        "with open_grib(next(pathlib.Path(sys.argv[1]).iterdir()), None): import netCDF4, pyproj; pyproj.CRS(4326)"
    )
    subprocess.run([sys.executable, "-c", code, write_gfs(tmp_path / "runs")], check=True)


def test_grib_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "a.grib2").write_bytes(b"GRIB")
    with pytest.raises(InputError, match=r"solarnets\[grib\]"):
        field_values(str(tmp_path))
