"""The short way for plain tables gives what the long way does."""

import pandas as pd
import pytest

from solarnets.datamodules.readers.interface import Live
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError

ROWS = "2024-06-01T10:00:00Z,1.5\n2024-06-01T10:15:00Z,-999\n2024-06-01T10:30:00Z,\n2024-06-01T10:45:00Z,4e2\n"
LOCAL = "".join(f"2024-10-27 0{hour}:30,{value}\n" for value, hour in enumerate([0, 1, 2, 2, 3]))
TABLES = {  # the text, and whether it is plain
    "usual": ("time,ghi\n" + ROWS, True),
    "windows": ("\ufeffperiod_start,GHI [kW/m2]\r\n" + ROWS.replace("\n", "\r\n"), True),
    "offsets": ("time,power_kw\n" + ROWS.replace("Z", "+02:00"), True),
    "local": ("time,ghi\n" + ROWS.replace("Z", ""), True),
    "two_inverters": ("time,inverter 1 power,inverter 2 power\n" + ROWS.replace("\n", ",7\n"), True),
    "newest_first": ("time,ghi\n" + "".join(ROWS.splitlines(keepends=True)[::-1]), True),
    "repeated_hour": ("time,ghi\n" + LOCAL, False),
    "total": ("time,ghi\n" + ROWS + "Total,401.5\n", False),
    "word": ("time,ghi\n" + ROWS.replace("-999", "n/a"), False),
    "comma": ("time,ghi\n" + ROWS.replace("1.5", '"1,5"'), False),
    "comment": ("time,ghi\n" + ROWS + "# end\n", False),
    "power_cut": ("time,ghi,x\n" + ROWS.replace("\n", ",a\n").replace("-999,a", "-999,\0\0"), False),
}


@pytest.mark.parametrize("name", TABLES)
def test_both_ways_agree(name, tmp_path, monkeypatch):
    text, is_plain = TABLES[name]
    (tmp_path / "a.csv").write_bytes(text.encode())
    reader = TableReader(str(tmp_path / "a.csv"), timezone="Europe/Berlin")
    assert bool(reader._of_plain_tables(reader.sources())) == is_plain
    short = reader.read()
    monkeypatch.setattr(TableReader, "_as_plain", lambda *_: None)
    long = reader.read()
    pd.testing.assert_frame_equal(short.table, long.table)
    assert {**vars(short), "table": None} == {**vars(long), "table": None}


def test_a_file_with_a_known_header_is_still_checked_and_named(tmp_path):
    (tmp_path / "a.csv").write_text("time,ghi\n" + ROWS)
    (tmp_path / "b.csv").write_text("time,ghi\n" + ROWS.replace("10:30", "10:61"))
    TableReader(str(tmp_path / "a.csv")).read()
    with pytest.raises(InputError, match=r"b\.csv, line 4"):
        TableReader(str(tmp_path / "b.csv")).read()


def test_a_growing_file_is_read_from_far_enough_back_and_without_its_unfinished_line(tmp_path):
    ghi = pd.Series(range(30_000), pd.date_range("2024-06-01", periods=30_000, freq="min", tz="UTC"), name="ghi")
    (tmp_path / "a.csv").write_text(ghi.rename_axis("time").to_csv()[:-2])
    table = TableReader(str(tmp_path / "a.csv"), live=Live(ghi.index[-5000].value, growing=True)).read().table
    assert 5000 <= len(table) < 25_000
    assert table["observed"].tolist() == ghi.iloc[-1 - len(table) : -1].tolist()
