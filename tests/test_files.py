import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from solarnets import files
from solarnets.files import csv_text, write_csv


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=20))
def test_numbers_have_the_seven_digits_that_python_gives_them(numbers):
    written = csv_text(pd.DataFrame({"x": np.array(numbers, "float32")}), header=False).split()
    np.testing.assert_allclose(np.array(written, float), [float(f"{number:.7g}") for number in numbers], rtol=1e-12)


def test_every_kind_of_cell_is_written_as_pandas_writes_it():
    table = pd.DataFrame(
        {
            "a, b": ['say "hi"', "two\nlines", None],
            "number": np.array([811.662, np.nan, 30.0], "float32"),
            "count": [1, -2, 3],
            "flag": [True, False, True],
            "kind": pd.Categorical(["x", None, "x"]),
        }
    )
    assert csv_text(table) == table.to_csv(index=False, float_format="%.7g", lineterminator="\n")


def test_times_are_iso_and_formulas_stay_text():
    time = pd.to_datetime(["2024-06-01T10:00:00.000Z", "2024-06-01T10:00:00.250Z"])
    table = pd.DataFrame({"time": time, "=name": ["=1+1", "@a"]})
    assert csv_text(table) == "time,'=name\n2024-06-01T10:00:00Z,'=1+1\n2024-06-01T10:00:00.250Z,'@a\n"


def test_a_file_written_in_parts_has_one_header_and_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_ROWS_AT_ONCE", 3)
    table = pd.DataFrame({"row": range(10), "half": np.arange(10) / 2})
    write_csv(tmp_path / "a.csv", table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), table)
