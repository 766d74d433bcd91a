"""Memory against the length of the record, in training and in following."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import config_of, dtu, isolated, once
from benchmarks.records import CameraSite, write_dtu_years
from solarnets.report.tables import Table, number
from solarnets.runs.data import whole_reader
from solarnets.runs.train import train

LONGER = 10  # times the record
CAMERA_DAYS = 8
FIELD_DAYS = 16
MONTH = 30  # days
LOOKS_PER_DAY = 6


def _train(folder: Path, *overrides: str) -> tuple[int, float]:
    """The training rows, and the seconds from the files to the report."""
    config = config_of("trainer.max_epochs=1", *overrides, f"run_dir='{folder}/run'", f"cache_dir='{folder}/cache'")
    run, elapsed = once(lambda: train(config))
    return run.metrics["training_rows"], elapsed


def _simulate(folder: Path, *overrides: str) -> None:
    whole_reader(config_of(*overrides, f"cache_dir='{folder}/cache'"))


def _records(folder: Path, factor: int) -> dict[str, list[str]]:
    """The overrides of each kind of data, at so many times the shorter record's length."""
    camera = ["data.instrument=cameras", f"data.days={factor * CAMERA_DAYS}", "data.hours=2"]
    return {
        "Rows: dtu, repeated": ["experiment=nowcaster", *dtu(), *write_dtu_years(folder / "dtu", factor)],
        "All-sky frames, simulated": ["experiment=nowcaster", *camera, "horizons=[3,5,8]"],
        "Fields, simulated": ["experiment=satellite_motion", f"data.days={factor * FIELD_DAYS}"],
    }


def training_memory() -> list[Table]:
    rows = []
    for factor in (1, LONGER):
        with TemporaryDirectory() as scratch:
            for position, (name, overrides) in enumerate(_records(Path(scratch), factor).items()):
                folder = Path(scratch, str(position))
                _simulate(folder, *overrides)  # which is no part of the training
                (count, elapsed), peak = isolated(_train, folder, *overrides)
                rows.append([name, f"{count:,}", f"{peak:.2f}", number(elapsed)])
    headers = ["Data", "Training rows", "Peak GB", "Seconds"]
    return [Table("From the files to the report, with one epoch", headers, sorted(rows, key=lambda row: row[0]))]


def _resident_mb() -> float:
    """On Linux."""
    _, pages, *_ = Path("/proc/self/statm").read_text().split()
    return int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6


def following_memory() -> list[Table]:
    with TemporaryDirectory() as scratch:
        site = CameraSite(Path(scratch), MONTH)
        live = Path(scratch, "live")
        follower = site.follower(live)
        per_day = len(site.frames) // MONTH
        per_look = per_day // LOOKS_PER_DAY
        rows = []
        for day in range(1, MONTH + 1):
            for first in range((day - 1) * per_day, day * per_day, per_look):
                site.deliver(live, range(first, min(first + per_look, day * per_day)))
                follower.poll()
            if day in (2, 10, 20, MONTH):
                forecasts = len(follower.output.read_text().splitlines()) - 1
                rows.append([str(day), str(day * per_day), str(forecasts), f"{_resident_mb():.0f}"])
    headers = ["Day", "Frames in the folder", "Rows written", "Resident MB"]
    return [Table("Following a simulated camera for a month, an hour a day", headers, rows)]


CASES = [training_memory, following_memory]
