"""``data=girasol``: the layout of the Girasol data set (Terren-Serrano et al. 2021)."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.batch import SKY_CONDITIONS
from solarnets.datamodules.readers.interface import (
    DAY,
    MINUTE,
    SECOND,
    WEATHER,
    FrameArrays,
    FrameFiles,
    Live,
    Recording,
    usual_step,
)
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.pictures.images import decode_mask, decode_radiometric
from solarnets.datamodules.readers.tabular.cells import read_cells
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.numbers import to_numbers
from solarnets.datamodules.readers.tabular.series import in_time_order
from solarnets.datamodules.readers.tabular.times import from_unix
from solarnets.errors import InputError
from solarnets.solar.site import Site

ALBUQUERQUE = Site(35.082089, -106.625905, 1620.0)
HPA_PER_MMHG = 1.333224
# The files interpolate between reports 10 minutes apart, so a value is not known until 10 minutes later.
WEATHER_DELAY = 10 * MINUTE
_DAY = re.compile(r"\d{4}_\d\d_\d\d")
_FRAME = re.compile(r"(\d{10})\D*\.(?:png|tiff?)", re.IGNORECASE)


@dataclass(frozen=True)
class GirasolReader:
    """Reads day folders with ``infrared/``, ``pyranometer/`` and ``weather_station/``.

    Attributes:
        path: The folder of day folders, or one day's.
        sky_labels: A table of ``time`` and ``sky``, the user's sky conditions.
        mask_labels: A folder of the user's cloud masks, named by unix time like their frames.
        timezone: Of the stamps in ``sky_labels``, if they carry none.
        live: Set in operation.
    """

    path: str | None = None
    sky_labels: str | None = None
    mask_labels: str | None = None
    timezone: str | None = None
    live: Live | None = None

    def _days(self) -> list[Path]:
        if self.path is None:
            raise InputError("No data is named. Add data.path=FOLDER, the one that holds the YYYY_MM_DD folders.")
        root = Path(str(self.path)).expanduser()
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Check data.path; it is relative to {Path.cwd()}.")
        days = [root] if (root / "infrared").is_dir() else [d for d in root.iterdir() if _DAY.fullmatch(d.name)]
        if not days:
            raise InputError(f"{root} holds no day folder such as 2018_01_08/infrared. Point data.path at them.")
        since = pd.Timestamp(max(0, self.live.since - DAY) if self.live else 0).strftime("%Y_%m_%d")
        return sorted(day for day in days if day.name >= since or day == max(days))

    def _masks(self) -> list[Path]:
        if self.mask_labels is None:
            return []
        files = [file for file in _files(Path(self.mask_labels).expanduser()) if _FRAME.fullmatch(file.name)]
        if not files:
            raise InputError(f"{self.mask_labels} holds no mask named like 1515426450.png. Check data.mask_labels.")
        return files

    def sources(self) -> list[Path]:
        days = self._days()
        files = [
            f for day in days for part in ("infrared", "pyranometer", "weather_station") for f in _files(day / part)
        ]
        labels = find_tables(self.sky_labels) if self.sky_labels else []
        return files + labels + self._masks()

    def read(self) -> Recording:
        days, notes = self._days(), list[str]()
        frames = _frame_files([f for day in days for f in _files(day / "infrared")], decode_radiometric, notes)
        if len(frames.time) < 2:
            raise InputError(f"{self.path} holds under two frames named like infrared/1515426450IR.png. Add them.")
        tables = [_read_day(day, usual_step(frames.time), notes, bool(self.live and self.live.growing)) for day in days]
        if all(table is None for table in tables):
            raise InputError(f"{self.path} has no pyranometer/YYYY_MM_DD.csv, so there is nothing to learn. Add it.")
        table = in_time_order(pd.concat(tables), self.path, notes)
        cameras: dict[str, FrameFiles | FrameArrays] = {"infrared": frames}
        if self.sky_labels:
            table["sky"] = self._sky_labels(table.index.to_numpy(), notes)
        if self.mask_labels:
            cameras["cloud_mask"] = _frame_files(self._masks(), decode_mask, notes)
        return Recording(table, "ghi", "W/m2", "end", ALBUQUERQUE, cameras, notes)

    def _sky_labels(self, time: np.ndarray, notes: list[str]) -> np.ndarray:
        labels = np.full(len(time), np.nan)
        for path in find_tables(self.sky_labels):
            sheet = read_sheet(path, {})
            names = sheet.cells[sheet.require("sky")].str.lower()
            if len(unknown := names[~names.isin(SKY_CONDITIONS)]):
                raise InputError(
                    f"{path}, line {unknown.index[0]}: '{unknown.iloc[0]}' is no sky condition. "
                    f"Use {', '.join(SKY_CONDITIONS)}."
                )
            row = pd.Index(time).get_indexer(sheet.times(self.timezone, None), "nearest", tolerance=usual_step(time))
            labels[row[row >= 0]] = names.map(SKY_CONDITIONS.index).to_numpy()[row >= 0]
            if (row < 0).all():
                raise InputError(f"{path}: no label falls on a measured time. Check data.timezone.")
            if (row < 0).any():
                notes.append(f"{(row < 0).sum()} labels in {path} fall on no measured time and were left out.")
        return labels


def _files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*") if not file.name.startswith(".") and file.is_file())


def _frame_files(files: list[Path], decode: Callable[[Path], np.ndarray], notes: list[str]) -> FrameFiles:
    found: dict[int, Path] = {}
    for file in files:
        if match := _FRAME.fullmatch(file.name):
            found.setdefault(int(match[1]) * SECOND, file)
    if stray := sorted(set(files) - set(found.values())):
        notes.append(f"{len(stray)} files are no frames or repeat a frame's time, and were ignored; one is {stray[0]}.")
    time = sorted(found)
    return FrameFiles(np.array(time, dtype="int64"), [found[t] for t in time], decode)


def _read_series(folder: Path, names: tuple[str, ...], notes: list[str], growing: bool) -> pd.DataFrame | None:
    """The leading columns of a day's CSV, which has unix time first and no header."""
    tables = []
    for path in (file for file in _files(folder) if file.name.lower().endswith((".csv", ".csv.gz"))):
        if growing and b"\n" not in path.read_bytes():
            continue
        cells = read_cells(path, growing=growing)
        cells = cells[cells[0].str.match(r"\d[\d.,]{8}").cummax()]  # a header that someone added
        if cells.shape[1] <= len(names) or cells.empty:
            raise InputError(f"{path} needs rows of unix time, {', '.join(names)}. Restore the original file.")
        values = {name: to_numbers(cells[i], path, name) for i, name in enumerate(names, 1)}
        tables.append(pd.DataFrame(values, index=from_unix(cells[0], path)))
    return in_time_order(pd.concat(tables), folder, notes) if tables else None


def _read_day(day: Path, step: int, notes: list[str], growing: bool) -> pd.DataFrame | None:
    """A day's means over the ``step`` before each frame, and before each frame that is missing."""
    ghi = _read_series(day / "pyranometer", ("observed",), notes, growing)
    if ghi is None:
        notes.append(f"{day} has no pyranometer CSV: its frames only teach the background and window models.")
        return None
    phases = [int(match[1]) * SECOND % step for f in _files(day / "infrared") if (match := _FRAME.fullmatch(f.name))]
    if not phases:
        notes.append(f"{day} has no frames, so no forecast from images is issued on it.")
    phase = int(pd.Series(phases or [0]).mode()[0])
    table = ghi.groupby(-((phase - ghi.index.to_numpy()) // step) * step + phase).mean()
    if growing:  # the last mean may still lack samples
        table = table[table.index <= ghi.index[-1]]

    weather = _read_series(day / "weather_station", WEATHER, notes, growing)
    if weather is None:
        notes.append(f"{day} has no weather_station CSV: the training data's mean weather stands in.")
        return table
    weather["sea_level_pressure"] = HPA_PER_MMHG * weather.pop("pressure")
    weather.index += WEATHER_DELAY
    return table.join(weather.reindex(table.index, method="ffill", tolerance=6 * WEATHER_DELAY))
