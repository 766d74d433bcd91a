import gzip

import numpy as np
import pandas as pd
import pytest

from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError

CLEAN = "time,ghi\n2024-06-30 22:00:00,10.5\n2024-06-30 23:00:00,\n2024-07-01 00:00:00,1030.25\n"
TIMES = pd.date_range("2024-06-30 22:00", periods=3, freq="h", tz="UTC").as_unit("ns").asi8
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.replace("ghi", "GHI (W/m²)").replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs and empty rows": CLEAN.replace(",", "\t").replace("\n", "\n\n").encode(),
    "title and units": ("Roof station\n" + CLEAN.replace("ghi\n", " GHI \nTS,W/m^2\n")).encode(),
    "missing code": CLEAN.replace(",\n", ",-9999.9\n").encode(),
    "kilowatts": CLEAN.replace("ghi", "ghi [kW/m2]").replace("10.5", ".0105").replace("1030.", "1.030").encode(),
    "unix": b"unix,ghi\n1719784800,10.5\n1719788400,NAN\n1719792000,1030.25\n",
    "milliseconds": b"time,ghi\n1719784800000,10.5\n1719788400000,-999\n1719792000000,1030.25\n",
    "two columns": b"Date,Time,GHI\n30.06.2024,22:00,10.5\n30.06.2024,23:00,\n30.06.2024,24:00,1030.25\n",
    "month first": b"time,ghi\n6/30/2024 22:00,10.5\n6/30/2024 23:00,\n7/1/2024 0:00,1030.25\n",
    "offsets": b"time,ghi\n2024-07-01T00:00+02:00,10.5\n2024-06-30T23:00Z,\n2024-06-30T17:00-07:00,1030.25\n",
    "unsorted": b"time,ghi\n2024-07-01 00:00,1030.25\n" + CLEAN.encode()[9:],
}


def read(tmp_path, content, **settings):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return TableReader(str(tmp_path / "a.csv"), **{"timezone": "UTC", **settings}).read()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(tmp_path, form):
    table = read(tmp_path, FORMS[form]).table
    np.testing.assert_array_equal(table.index, TIMES)
    np.testing.assert_allclose(table["observed"], [10.5, np.nan, 1030.25])


@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
def test_clock_time_across_daylight_saving(tmp_path, start):
    time = pd.date_range(start, periods=24, freq="15min", tz="UTC").as_unit("ns")
    clock = time.tz_convert("Europe/Berlin").tz_localize(None)
    text = pd.DataFrame({"time": clock, "ghi": range(24)}).to_csv(index=False)
    np.testing.assert_array_equal(read(tmp_path, text, timezone="Europe/Berlin").table.index, time.asi8)


def test_named_columns_power_and_the_users_clear_sky(tmp_path):
    text = "Zeit (UTC),Anlage [kW],cs\n2024-06-30 22:00,3,4\n2024-06-30 23:00,5,6\n"
    found = read(tmp_path, text, timezone=None, columns={"time": "Zeit", "power": "Anlage", "clear_sky": "cs"})
    assert (found.target, found.unit, found.table.to_numpy().tolist()) == ("power", "kW", [[3, 4], [5, 6]])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (CLEAN, {"timezone": None}, "data.timezone"),
        (CLEAN.replace("10.5", "ten"), {}, "line 2: 'ten'"),
        (CLEAN.replace("07-01", "07-41"), {}, "line 4"),
        (CLEAN.replace("ghi", "rad"), {}, "data.columns.ghi"),
        (CLEAN.replace("ghi", "observed"), {}, "data.target"),
        (CLEAN + "2024-07-01 00:00:00,5\n", {}, "different values for 2024-07-01"),
        ("time,ghi\n01/02/2024 10:00,1\n01/02/2024 10:01,2\n", {}, "data.date_order"),
        ("time,ghi\n", {}, "no rows"),
        ("", {}, "empty"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, settings, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(tmp_path, text, **settings)
