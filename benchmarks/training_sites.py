"""The table of the sites that the pretrained weights are trained on: ``python -m benchmarks.training_sites FILE``."""

import sys
from pathlib import Path

import pandas as pd

from benchmarks.harness import real

ECMWF_STATIONS = ("bon", "gwn", "psu", "sxf")
_COLUMNS = ["id", "file", "latitude", "longitude", "altitude", "label", "weather", "weather_label"]


def training_sites() -> pd.DataFrame:
    """The ``use=train`` stations, and the four hourly ones with ECMWF's forecasts, which serve their 2018 too."""
    stations = pd.read_csv(real("stations/index.csv")).query("use == 'train'").set_index("id", drop=False)
    stations["file"] = [real(f"stations/{name}.csv.gz") for name in stations["id"]]
    for name in ECMWF_STATIONS:
        forecasts = real(f"ecmwf/{name}.csv.gz")
        stations.loc[f"surfrad-{name}", ["weather", "weather_label"]] = [str(forecasts), "end"]
        stations.loc[name] = stations.loc[f"surfrad-{name}"]
        stations.loc[name, ["id", "file"]] = [f"ecmwf-{name}", forecasts]
    return stations[_COLUMNS]


if __name__ == "__main__":
    training_sites().to_csv(Path(sys.argv[1]), index=False)
