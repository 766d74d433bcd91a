"""What users wait for: a fit, a first forecast, a backtest, and a look at a live folder."""

import gzip
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks.boosting import Boosting
from benchmarks.harness import RESULTS, config_of, dtu, once, real, run, versus
from benchmarks.records import CameraSite
from benchmarks.skill.nowcaster import DTU_HORIZONS
from solarnets.deploy._loader import load_model
from solarnets.deploy.exported import Exported
from solarnets.deploy.follow import Follower
from solarnets.metrics.table import score_table
from solarnets.runs.data import folds_for, load_data
from solarnets.solar.site import Site

STARTS = 7  # of each program, in turn
TABLE_ROWS = 3600  # from midnight, so that the newest is at noon
OLD_FRAMES = 500_000
EARLIER_FRAMES = 100  # that both folders hold
LOOKS = 21
NETWORK_LOOKS = 120  # which hold two updates of the shadows' drift


def nowcaster_fit() -> dict[str, Any]:
    """Fitting the mean and 21 quantiles at four horizons on dtu, with the features."""
    overrides = ["experiment=nowcaster", *dtu(), DTU_HORIZONS, "baselines=false"]
    ours = run("nowcaster_fit", *overrides)
    config = config_of(*overrides)
    windows = load_data(config)
    (fold,) = folds_for(config, windows)
    boosting, peer_seconds = once(lambda: Boosting(windows, fold))
    peer = score_table(boosting.table(fold.test))
    skills = {}
    for name in ("skill", "crps_skill"):
        skills |= {f"our_{name}": ours[name], f"peer_{name}": peer[name]}
    return versus(ours["fit_seconds"], peer_seconds, "LightGBM, with early stopping", **skills)


def _seconds_of(*arguments: str) -> float:
    """Of a Python process, from its start to its end."""
    _, elapsed = once(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))
    return elapsed


def _pretrained(command: str, *overrides: str) -> list[str]:
    return ["-m", "solarnets", command, "model=pretrained", *dtu(), *overrides]


def forecast_start() -> dict[str, Any]:
    """A whole `solarnets forecast model=pretrained` on a table of two and a half days."""
    with TemporaryDirectory() as folder:
        table = Path(folder, "roof.csv")
        pd.read_csv(real("dtu/dtu_2016_06.csv.gz"), nrows=TABLE_ROWS).to_csv(table, index=False)
        ours = []
        peer = []
        for _ in range(STARTS):
            ours.append(_seconds_of(*_pretrained("forecast", f"data.path={table}")))
            peer.append(_seconds_of("-c", "import torch"))
    return versus(median(ours), median(peer), "`import torch` alone")


def backtest() -> dict[str, Any]:
    """`forecast start=first` on dtu's 245 days at four horizons, into a CSV. It writes the nights too."""
    with TemporaryDirectory() as folder:
        ours = _seconds_of(*_pretrained("forecast", DTU_HORIZONS, "start=first", f"output={folder}/all.csv"))
        peer = _seconds_of(*_pretrained("evaluate", DTU_HORIZONS, "start=first", f"output={folder}/scores"))
    return versus(ours, peer, "`evaluate` on the same days")


def follow_look() -> dict[str, Any]:
    """A look that forecasts from one new frame, in a folder with 500,000 old ones."""
    with TemporaryDirectory() as scratch:
        site = CameraSite(Path(scratch), days=4)
        crowded = Path(scratch, "crowded")
        tidy = Path(scratch, "tidy")
        followers = {live: site.follower(live) for live in (crowded, tidy)}
        site.add_old_frames(crowded, OLD_FRAMES)
        first_look = {}
        for live, follower in followers.items():
            site.deliver(live, range(EARLIER_FRAMES))
            _, first_look[live] = once(follower.poll)

        looks: dict[Path, list[float]] = {crowded: [], tidy: []}
        for number in range(EARLIER_FRAMES, EARLIER_FRAMES + LOOKS):
            for live, follower in followers.items():
                site.deliver(live, range(number, number + 1))
                _, elapsed = once(follower.poll)
                looks[live].append(elapsed)
        same = followers[crowded].output.read_text() == followers[tidy].output.read_text()
    details = {"same_forecasts": float(same), "first_look_s": first_look[crowded]}
    return versus(median(looks[crowded]), median(looks[tidy]), "the same without the old frames", **details)


def network_row() -> dict[str, Any]:
    """A look that forecasts from one new row of Melpitz's 50 sensors."""
    record = real("networks/melpitz-20130908.csv.gz")
    files = [f"data.path='{record}'", f"data.positions='{real('networks/melpitz-positions.csv')}'"]
    export = RESULTS / "runs/network_row/model.pt"
    horizons = "horizons=[10s,30s,60s]"
    run("network_row", "experiment=nowcaster", "data=network", "split=blocks", horizons, "baselines=false", *files)
    lines = gzip.decompress(record.read_bytes()).splitlines(keepends=True)
    with TemporaryDirectory() as folder:
        table = Path(folder, "sensors.csv")
        table.write_bytes(b"".join(lines[:-NETWORK_LOOKS]))
        model = load_model(export)

        def follower() -> Follower:
            reader = partial(model.reader, Site(), {"path": str(table)}, None)
            return Follower(Exported(export), reader, Path(folder, "live.csv"), None, wait=0, overwrite=False)

        following = follower()
        _, first = once(following.poll)
        looks = []
        for line in lines[-NETWORK_LOOKS:]:
            with table.open("ab") as file:
                file.write(line)
            looks.append(once(following.poll)[1])
        _, restart = once(lambda: follower().poll())
    return versus(mean(looks), model.layout.step, "the step of its rows", first_look_s=first, restart_s=restart)


CASES = [nowcaster_fit, forecast_start, backtest, follow_look, network_row]
