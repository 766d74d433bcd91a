"""From a CSV file to a store, for one year of 1-minute rows and for ten."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import isolated, once, versus
from solarnets.datamodules.prepare import prepare
from solarnets.datamodules.readers.table import TableReader
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

SITE = Site(48.0, 11.0, 500.0)
ROWS_PER_YEAR = 365 * 1440
YEARS = 10


def _write_table(path: Path, years: int) -> None:
    time = pd.date_range("2010-01-01", periods=years * ROWS_PER_YEAR, freq="1min", tz="UTC").as_unit("ns")
    coarse = time.asi8[::15]
    clear = np.interp(time.asi8, coarse, clear_sky(coarse, SITE))
    index = np.random.default_rng(0).uniform(0.3, 1.1, len(time))
    stamps = np.datetime_as_string(time.tz_localize(None).to_numpy(), unit="s", timezone="UTC")
    pd.DataFrame({"time": stamps, "ghi": (index * clear).round(1)}).to_csv(path, index=False)


def _seconds_to_prepare(path: Path) -> float:
    return once(lambda: prepare(TableReader(str(path)), SITE, path.parent / "cache"))[1]


def long_table() -> dict[str, Any]:
    """Ten years of 1-minute rows, from CSV to a store."""
    seconds = {}
    peak_gb = {}
    with TemporaryDirectory() as folder:
        for years in (1, YEARS):
            path = Path(folder, f"{years}.csv")
            _write_table(path, years)
            seconds[years], peak_gb[years] = isolated(_seconds_to_prepare, path)
    peer = "ten times the time of one year"
    return versus(seconds[YEARS], YEARS * seconds[1], peer, one_year_gb=peak_gb[1], ten_years_gb=peak_gb[YEARS])


CASES = [long_table]
