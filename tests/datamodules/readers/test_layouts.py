"""Tables as loggers, portals, services and spreadsheets write them, each on a tiny file."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solarnets.datamodules.readers._public_stations import MidcReader
from solarnets.datamodules.readers.interface import Live
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError

TIMES = pd.date_range("2024-06-30 22:00", periods=3, freq="h", tz="UTC").as_unit("ns")
VALUES = [10.5, 950.0, 1030.25]


def read(tmp_path, content, name="a.csv", **settings):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return TableReader(str(tmp_path / name), **settings).read()


def rows(stamp="%Y-%m-%d %H:%M", delimiter=",", values=VALUES, hours=0):
    times = TIMES + pd.Timedelta(hours=hours)
    return "".join(f"{time:{stamp}}{delimiter}{value}\n" for time, value in zip(times, values, strict=True))


def records(stamp="time", value="ghi"):
    return [{stamp: time.isoformat(), value: number} for time, number in zip(TIMES, VALUES, strict=True)]


def assert_is_clean(found, values=VALUES):
    np.testing.assert_array_equal(found.table.index, TIMES.asi8)
    np.testing.assert_allclose(found.table["observed"], values)


LAYOUTS = {
    "preamble with dates": "Export;02.11.2024 10:00\nDate;2024-11-02\n\ntime,ghi\n" + rows(),
    "header in a comment": '# Roof "A\n# time,ghi\n' + rows(),
    "names over units": "sep=,\n\n,Logger 7\n,GHI\n,Analog\nDD.MM.YYYY hh:mm,[W/m2]\n" + rows("%d.%m.%Y %H:%M"),
    "legend and total": "time,ghi\n" + rows() + "Total,1990.75\n\nghi: global, in the plane, of T2m\n3 rows\n",
    "repeated header": "time,ghi\nTS,W/m2\n" + rows().replace("\n", "\ntime,ghi\nTS,W/m2\n", 1),
    "subtotal": "time,ghi\n" + rows().replace("\n", "\nSubtotal,10.5\n", 1),
    "nameless time": ",ghi\n" + rows(),
    "no header over the index": "ghi\n" + rows(),
    "foreign name": "Aika,ghi\n" + rows(),
    "five columns": "Year,Month,Day,Hour,Minute,GHI\n" + rows("%Y,%m,%d,%H,%M"),
    "month twice": "YYYY MM DD hh mm GHI\n" + rows("%Y %m  %d %H %M", "   "),
    "day of year": "Year,DOY,HHMM,GHI\n" + rows("%Y,%j,%H%M"),
    "date, hour and minute": "date,hour,minute,ghi\n" + rows("%Y%m%d,%H,%M"),
    "merged dates": "date,time,ghi\n2024-06-30,22:00,10.5\n,23:00,950\n2024-07-01,00:00,1030.25\n",
    "12-hour clock": "time,ghi\n" + rows("%m/%d/%Y %I:%M:%S %p"),
    "12-hour clock with a dot": "time,ghi\n" + rows("%m/%d/%Y %I.%M %p"),
    "12-hour clock in its column": "date,time,ghi\n" + rows("%m/%d/%Y,%I:%M %p"),
    "short year": "time,ghi\n" + rows("%d.%m.%y %H:%M"),
    "month name": "time,ghi\n" + rows("%d-%b-%y %H:%M"),
    "long date": "time;ghi\n" + rows("%A, %B %d, %Y %I:%M %p", ";"),
    "German month": "Zeit;ghi\n" + rows("%d. %B %Y %H:%M", ";").replace("June", "Juni").replace("July", "Juli"),
    "time before date": "time,ghi\n" + rows("%H:%M %d/%m/%Y"),
    "compact hour": "time,ghi\n" + rows("%Y%m%d%H"),
    "compact stamp as a number": "time,ghi\n" + rows("%Y%m%d%H%M.0"),
    "total of the times": "id,time,ghi\n" + rows("1,%Y%m%d%H%M") + "Total,607218984500,1990.75\n",
    "compact with a colon": "time,ghi\n" + rows("%Y%m%d:%H%M"),
    "serial dates": "time,ghi\n45473.9166666667,10.5\n45473.9583333333,950\n45474,1030.25\n",
    "serial date and time": "date;time;ghi\n45473;0,9166666667;10,5\n45473;0,9583333333;950\n45474;0;1030,25\n",
    "midnight without a time": "time,ghi\n" + rows().replace(" 00:00", ""),
    "zone's letters": "time,ghi\n" + rows("%Y-%m-%d %H:%M CEST", hours=2),
    "thousands by comma": "time,ghi\n" + rows(values=["10.5", "950", '"1,030.25"']),
    "thousands by point": "time;ghi\n" + rows(delimiter=";", values=["10,5", "950", "1.030,25"]),
    "thousands by space": "time;ghi\n" + rows(delimiter=";", values=["10,5", "950", "1\u00a0030,25"]),
    "unit in the cells": "time,ghi\n" + rows(values=[f"{value / 1000} kW/m2" for value in VALUES]),
    "NUL after a torn row": "time,ghi\n" + rows().replace("\n", "\n2024-06-30 22:30,1\0\0\0\0", 1) + "\0\0",
    "JSON records": json.dumps(records()),
    "JSON Lines": "\n".join(map(json.dumps, records())),
    "JSON in an envelope": json.dumps({"links": [{"a": 1}], "result": {"rows": records()}}, indent=1),
    "JSON columns": json.dumps({"hourly": pd.DataFrame(records()).to_dict("list")}),
    **{
        f"pandas JSON, {orient}": pd.DataFrame({"ghi": VALUES}, TIMES).to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split")
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_clean_table(tmp_path, layout):
    assert_is_clean(read(tmp_path, LAYOUTS[layout], timezone="UTC"))


CAMS = (
    "# Latitude (positive North, ISO 19115): 48.0\n# Longitude (positive East, ISO 19115): 11.0\n# Altitude (m): 500\n"
    "# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s\n# Observation period;Clear sky GHI;GHI\n"
) + "".join(
    f"{time - pd.Timedelta('1h'):%Y-%m-%dT%H:%M:%S.0}/{time:%Y-%m-%dT%H:%M:%S.0};0;{value}\n"
    for time, value in zip(TIMES, VALUES, strict=True)
)
SERVICES = {
    "NSRDB": (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\nNSRDB,1,48,11,1,500,1\n"
        "Year,Month,Day,Hour,Minute,GHI\n" + rows("%Y,%m,%d,%H,%M", hours=1),
        "instant",
    ),
    "PVGIS": (
        "Latitude (decimal degrees):\t48\nLongitude (decimal degrees):\t11\nElevation (m):\t500\n"
        "Radiation database:\tPVGIS-SARAH2\n\nSlope: 0 deg. \ntime,Int,G(i)\n"
        + rows("%Y%m%d:%H%M,0")
        + "\nG(i): Global irradiance (W/m2)\n\nPVGIS\n",
        "instant",
    ),
    "CAMS": (CAMS, "start"),
    "SolarAnywhere": (
        '0,Roof,NA,1,48,11,500,"LatLon Resolution: 0.01 / Averaging Method: End of Period"\n'
        "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2\n" + rows("%m/%d/%Y %H:%M", hours=1),
        "end",
    ),
    "Open-Meteo": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone\n48,11,500,3600,Europe/Berlin\n\n"
        "time,shortwave_radiation (W/m²)\n" + rows("%Y-%m-%dT%H:%M", hours=1),
        "end",
    ),
    "a logger's own preamble": (
        "# Latitude: 48.0 N\n# Longitude = 11 E\n# Altitude: 500 m\n# Time zone: Europe/Berlin\n"
        "# Timestamps: end of the interval\ntime,ghi\n" + rows(hours=2),
        "end",
    ),
}


@pytest.mark.parametrize("service", SERVICES)
def test_the_site_zone_and_label_come_from_the_file(tmp_path, service):
    text, label = SERVICES[service]
    found = read(tmp_path, text)
    ends = found.table.index + (3600 * 10**9 if found.label == "start" else 0)
    np.testing.assert_array_equal(ends, TIMES.asi8)
    np.testing.assert_allclose(found.table["observed"], VALUES)
    assert (found.site.latitude, found.site.longitude, found.site.altitude, found.label) == (48, 11, 500, label)


@pytest.mark.parametrize("service", ["NSRDB", "PVGIS", "SolarAnywhere"])
def test_a_service_file_that_pvlib_refuses_is_still_read(tmp_path, service):
    text, label = SERVICES[service]
    found = read(tmp_path, text.replace(",", ";"))
    assert_is_clean(found)
    assert found.label == label


def test_pvgis_is_read_past_an_empty_line(tmp_path):
    assert_is_clean(read(tmp_path, SERVICES["PVGIS"][0].replace("10.5\n", "10.5\n\n")))


def test_intervals_say_their_own_label(tmp_path):
    found = read(tmp_path, CAMS.encode("utf-16"), label="end")
    np.testing.assert_array_equal(found.table.index + 3600 * 10**9, TIMES.asi8)
    np.testing.assert_allclose(found.table["observed"], VALUES)
    assert found.label == "start"


TOA5 = '"TOA5","Roof"\n"TIMESTAMP","Slr"\n"TS","{}"\n"","{}"\n' + rows()


@pytest.mark.parametrize(
    ("text", "label", "scale"),
    [
        (TOA5.format("W/m2", "Avg"), "end", 1),
        (TOA5.format("W/m2", "Smp"), "instant", 1),
        (TOA5.format("kJ/m2", "Tot"), "end", 1 / 3.6),
        ("STATIONS_ID;MESS_DATUM;GS_10\n" + rows("1;%Y%m%d%H%M", ";"), "end", 1 / 0.36),
        ("# STN,YYYYMMDD,HH,Q\n260,20240630,22,10.5\n260,20240630,23,950\n260,20240630,24,1030.25\n", "end", 1 / 0.36),
        ("date,hour,ghi\n2024-06-30,22,10.5\n2024-06-30,23,950\n2024-06-30,24,1030.25\n", "end", 1),
        ("period_end,ghi\n" + rows(), "end", 1),
        ("intervalStart,ghi (MJ/m2)\n" + rows(), "start", 1e6 / 3600),
    ],
)
def test_labels_and_units_that_a_file_implies(tmp_path, text, label, scale):
    found = read(tmp_path, text, timezone="UTC")
    assert_is_clean(found, np.multiply(VALUES, scale))
    assert found.label == label


@pytest.mark.parametrize(
    "text",
    [
        "Unnamed: 0,Year,DOY,CST,Global Horizontal [W/m^2],Global (stdev) [W/m^2]\n"
        + rows("0,%Y,%j,%H%M", values=[f"{value},1" for value in VALUES], hours=-6),
        "DATE (MM/DD/YYYY),HOUR-CST,Avg Global Horizontal [W/m^2]\n" + rows("%m/%d/%Y,%H", hours=-6),
    ],
)
def test_midc_exports(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert_is_clean(MidcReader(str(tmp_path)).read())


@pytest.mark.parametrize(
    ("delimiter", "written", "settings", "meant"),
    [
        (";", ["950", "1,123", "#DIV/0!"], {}, [950, 1123, np.nan]),
        (";", ["950", "1.123", "unavailable"], {}, [950, 1123, np.nan]),
        (";", ["0,950", "1,123", "2"], {}, [0.95, 1.123, 2]),
        (";", ["2,000", "1,123", "3,000"], {"decimal": "point"}, [2000, 1123, 3000]),
        (",", ["950", "1.123", "-"], {}, [950, 1.123, np.nan]),
    ],
)
def test_marks_in_numbers(tmp_path, delimiter, written, settings, meant):
    text = f"time{delimiter}power\n" + rows(delimiter=delimiter, values=written)
    assert_is_clean(read(tmp_path, text, timezone="UTC", **settings), meant)


@given(st.lists(st.floats(0, 5e6), min_size=3, max_size=3), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_with_two_decimals_survive_any_locale(tmp_path, values, marks):
    written = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    found = read(tmp_path, "time;power\n" + rows(delimiter=";", values=written), timezone="UTC")
    np.testing.assert_allclose(found.table["observed"], values, atol=0.0051)


def test_the_order_of_day_and_month_comes_from_consecutive_days_or_another_file(tmp_path):
    days = pd.date_range("2024-03-01 12:00", periods=3, tz="UTC").as_unit("ns")
    for stamp in ("%d/%m/%Y %H:%M", "%m/%d/%y %H:%M", "%y-%m-%d %H:%M"):
        found = read(tmp_path, "time,ghi\n" + "".join(f"{day:{stamp}},1\n" for day in days), timezone="UTC")
        np.testing.assert_array_equal(found.table.index, days.asi8)
    (tmp_path / "a.csv").write_text("time,ghi\n01/03/2024 12:00,1\n")
    (tmp_path / "b.csv").write_text("time,ghi\n13/03/2024 12:00,1\n")
    assert TableReader(str(tmp_path), "UTC").read().table.index[0] == days[0].value


AUTUMN = pd.date_range("2024-10-26 23:00", periods=16, freq="15min", tz="UTC").as_unit("ns")


def autumn_table():
    return pd.DataFrame({"time": AUTUMN.tz_convert("Europe/Berlin").tz_localize(None), "ghi": range(16)})


@pytest.mark.parametrize("order", [lambda t: t[::-1], lambda t: t.sort_values("time", kind="stable")])
def test_autumns_repeated_hour_in_other_orders(tmp_path, order):
    found = read(tmp_path, order(autumn_table()).to_csv(index=False), timezone="Europe/Berlin")
    assert found.table["observed"].to_dict() == dict(zip(AUTUMN.asi8, range(16), strict=True))


def test_autumns_hour_written_once(tmp_path):
    table = autumn_table().drop_duplicates("time")
    found = read(tmp_path, table.to_csv(index=False), timezone="Europe/Berlin")
    np.testing.assert_array_equal(found.table.index, AUTUMN.asi8[table.index])
    assert "written once" in found.notes[0]


def test_wrong_offsets_give_way_to_the_zone(tmp_path):
    text = "time,ghi\n" + rows("%Y-%m-%d %H:%M+01:00", hours=2)
    assert_is_clean(read(tmp_path, text, timezone="Europe/Berlin", ignore_offsets=True))


def test_what_was_left_out_is_said(tmp_path):
    assert "NUL bytes" in read(tmp_path, LAYOUTS["NUL after a torn row"], timezone="UTC").notes[0]
    assert "3 rows of totals" in read(tmp_path, LAYOUTS["legend and total"], timezone="UTC").notes[0]


def test_the_end_of_growing_json_lines_is_read_alone(tmp_path):
    time = pd.date_range("2024-06-01", periods=5000, freq="min", tz="UTC")
    text = pd.DataFrame({"time": time, "ghi": 1.0}).to_json(orient="records", lines=True, date_format="iso")
    found = read(tmp_path, text + '{"time": "2024-', "a.jsonl", live=Live(time[-10].value, growing=True))
    assert found.table.index[-1] == time[-1].value and 10 <= len(found.table) < 2000


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,power\n" + rows(values=['"1,123"'] * 3), {}, "data.decimal"),
        ("time,ghi\n" + rows().replace("\n", "\nmaintenance,3\n", 1), {}, "line 3: the time 'maintenance'"),
        ("time,ghi\n22:00,1\n23:00,2\n", {}, "data.columns.date"),
        ("time,ghi (Wh/m2)\n" + rows(), {}, "data.label=start"),
        ('{"rows": [{"time": 1}, ', {}, "no JSON"),
        ("# Time reference: True solar time (TST)\ntime,ghi\n" + rows(), {}, "solar time"),
        ("time,Power (PV),Power (load)\n" + rows(values=["1,2"] * 3), {}, "data.columns.power"),
    ],
)
def test_what_a_file_cannot_tell_is_refused_with_its_mend(tmp_path, text, settings, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(tmp_path, text, timezone="UTC", **settings)
