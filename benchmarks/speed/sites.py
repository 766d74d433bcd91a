"""Many sites and long records, from files or DataFrames to forecasts."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pvlib
import torch

import solarnets
from benchmarks.harness import ROOT, once, seconds, versus
from solarnets.cli import main
from solarnets.predictors.any_site import AnySite
from solarnets.solar import ClearSky, site_inputs

NOON = pd.Timestamp("2024-06-08T11:00Z")
FILES = 1000
SITES = 10_000
SAMPLE = 200  # sites that pvlib is timed on; each costs the same, so the time is scaled up to all
STARTS = 5
UPDATES = 6
PLANTS = 100
_MEASURE_PEAK = """
import runpy, sys
sys.argv.pop(0)
runpy.run_path(sys.argv[0])
sys.stderr.write(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def _sites(count: int) -> list[solarnets.Site]:
    places = np.random.default_rng(0).uniform([40, 0], [55, 20], (count, 2)).round(3)
    return [solarnets.Site(latitude, longitude, 100.0) for latitude, longitude in places.tolist()]


def _records(sites: list[solarnets.Site], days: int, step: str) -> pd.DataFrame:
    """Each site's GHI, or its array's power, in a column, up to ``NOON``."""
    times = pd.date_range(NOON - pd.Timedelta(days=days), NOON, freq=step, name="time").as_unit("ns")
    clear = ClearSky("power" if sites[0].capacity else "ghi")(
        torch.tensor(times.asi8)[None], site_inputs(sites)
    ).T.numpy()
    clouds = pd.DataFrame(np.random.default_rng(0).normal(size=clear.shape), times).ewm(halflife=4).mean()
    return ((0.8 + clouds).clip(0.15, 1.05) * clear).round(1)


def _command(*arguments: str) -> None:
    if main(list(arguments)):
        raise RuntimeError(f"solarnets {' '.join(arguments)} failed")


def _at(site: solarnets.Site) -> list[str]:
    return [f"site.{name}={getattr(site, name)}" for name in ("latitude", "longitude", "altitude")]


def fleet_files() -> dict[str, Any]:
    """The newest forecast for 1,000 sites with a week of 15-minute rows each, from their files to a CSV."""
    sites = _sites(FILES)
    with TemporaryDirectory() as folder:
        for number, measured in _records(sites, 7, "15min").items():
            measured.rename("ghi").to_csv(Path(folder, f"{number}.csv"))
        pd.DataFrame(sites)[["latitude", "longitude", "altitude"]].to_csv(Path(folder, "sites.csv"), index_label="id")
        files = ["data=sites", f"data.path={folder}/sites.csv", f"output={folder}/all.csv"]
        _, ours = once(lambda: _command("forecast", "model=pretrained", *files))
        peer = seconds(lambda: [pd.read_csv(Path(folder, f"{number}.csv")) for number in range(FILES)], repeats=3)
    return versus(ours, peer, "`pandas.read_csv` of the files")


def long_newest() -> dict[str, Any]:
    """The newest forecast from a file with five years of minutes, without the start of Python."""
    (site,) = _sites(1)
    taken = {}
    with TemporaryDirectory() as folder:
        for days in (61, 1826):
            _records([site], days, "min")[0].rename("ghi").to_csv(Path(folder, "roof.csv"))
            files = [f"data.path={folder}/roof.csv", f"output={folder}/now.csv", "overwrite=true"]
            command = ["forecast", "model=pretrained", *files, *_at(site)]
            taken[days] = seconds(lambda command=command: _command(*command), repeats=2)
    return versus(taken[1826], taken[61], "the same from two months")


def live_sites() -> dict[str, Any]:
    """One new 15-minute row for each of 10,000 live sites, from a DataFrame to a DataFrame."""
    sites = dict(zip(map(str, range(SITES)), _sites(SITES), strict=True))
    rows = _records(list(sites.values()), 2, "15min").set_axis(list(sites), axis=1)
    rows = rows.melt(var_name="site", value_name="ghi", ignore_index=False)
    *_, first = times = rows.index.unique()[:-UPDATES]
    live = solarnets.load("pretrained").live(sites)
    _, first_s = once(lambda: live.update(rows.loc[times]))
    updates = [own for _, own in rows[rows.index > first].groupby(level=0)]

    calls = []
    step = AnySite.step
    with patch.object(AnySite, "step", lambda *given: calls.append(given) or step(*given)):
        live.update(updates.pop(0))
    ours = median(once(lambda own=own: live.update(own))[1] for own in updates)
    with torch.no_grad():
        peer = sum(seconds(lambda given=given: step(*given)) for given in calls)
    return versus(ours, peer, "the model's bare step", first_update_s=first_s)


def plants_together() -> dict[str, Any]:
    """Learning 100 plants from two weeks of 15-minute rows each, and their newest forecasts."""
    sites = dict(zip(map(str, range(PLANTS)), _sites(PLANTS), strict=True))
    roofs = [replace(site, tilt=30, azimuth=130 + int(name), capacity=5000) for name, site in sites.items()]
    measured = {str(number): own.rename("power") for number, own in _records(roofs, 14, "15min").items()}
    model = solarnets.load("pretrained")
    _, ours = once(lambda: model.forecast(measured, sites))
    _, again = once(lambda: model.forecast(measured, sites))
    model = solarnets.load("pretrained")
    _, peer = once(lambda: [model.forecast(measured[name], site) for name, site in sites.items()])
    return versus(ours, peer, "the same site by site", again_s=again)


def sun_and_clear_sky() -> dict[str, Any]:
    """The Sun and the clear sky of 10,000 sites at one time."""
    sites = _sites(SITES)
    inputs, look_up_seconds = once(lambda: site_inputs(sites))
    module = ClearSky()
    time = torch.full((SITES, 1), NOON.value)
    places = [pvlib.location.Location(site.latitude, site.longitude, altitude=site.altitude) for site in sites[:SAMPLE]]

    def by_pvlib() -> list[float]:
        return [place.get_clearsky(pd.DatetimeIndex([NOON]))["ghi"].item() for place in places]

    ours = seconds(lambda: module(time, inputs))
    peer = seconds(by_pvlib, repeats=1) * SITES / SAMPLE
    difference = float(np.abs(module(time, inputs)[:SAMPLE, 0].numpy() - by_pvlib()).max())
    peer_name = f"pvlib site by site, timed on {SAMPLE} sites"
    return versus(ours, peer, peer_name, difference=difference, look_up_s=look_up_seconds)


def onnx_start() -> dict[str, Any]:
    """A whole run of the manual's ONNX Runtime program with the pretrained model, on half an hour of minutes."""
    (site,) = _sites(1)
    measured = _records([site], 3, "min")[0].rename("ghi")
    rows = "".join(f"{time.value // 10**9} {value}\n" for time, value in measured.tail(30).items())

    def python(*arguments: object) -> str:
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, input=rows, check=True, capture_output=True, text=True).stderr

    with TemporaryDirectory() as folder:
        measured.to_csv(Path(folder, "roof.csv"))
        files = [f"data.path={folder}/roof.csv", f"output={folder}/export"]
        _command("export", "model=pretrained", "onnx=true", *files, *_at(site))
        program = ROOT / "docs/forecast_onnx.py", Path(folder, "export")
        ours = median(once(lambda: python(*program))[1] for _ in range(STARTS))
        peer = median(once(lambda: python("-c", "import torch"))[1] for _ in range(STARTS))
        peak_mb = int(python("-c", _MEASURE_PEAK, *program)) * 1024 / 1e6
    return versus(ours, peer, "`import torch` alone", peak_mb=peak_mb)


CASES = [fleet_files, long_newest, live_sites, plants_together, sun_and_clear_sky, onnx_start]
