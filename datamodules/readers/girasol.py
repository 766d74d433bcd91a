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
    FramePath,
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

_OLDEST_WEATHER = 60 * MINUTE  # beyond which the last report is not held
_INSTRUMENTS = ("infrared", "pyranometer", "weather_station")  # the folders of a day
_UNIX_TIME = r"\d[\d.,]{8}"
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
        """The day folders in order. In operation they are the recent ones, or else the newest."""
        if self.path is None:
            raise InputError("No data is named. Add data.path=FOLDER, the one that holds the YYYY_MM_DD folders.")
        root = Path(str(self.path)).expanduser()
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Check data.path; it is relative to {Path.cwd()}.")
        if (root / "infrared").is_dir():
            return [root]
        days = sorted(folder for folder in root.iterdir() if _DAY.fullmatch(folder.name))
        if not days:
            raise InputError(f"{root} holds no day folder such as 2018_01_08/infrared. Point data.path at them.")
        since = max(0, self.live.since - DAY) if self.live else 0  # a folder's date may be a day behind UTC's
        first_name = pd.Timestamp(since).strftime("%Y_%m_%d")
        needed = [day for day in days if day.name >= first_name]
        return needed or days[-1:]

    def _masks(self) -> list[Path]:
        if self.mask_labels is None:
            return []
        folder = Path(self.mask_labels).expanduser()
        files = [file for file in _files(folder) if _FRAME.fullmatch(file.name)]
        if not files:
            raise InputError(f"{self.mask_labels} holds no mask named like 1515426450.png. Check data.mask_labels.")
        return files

    def sources(self) -> list[Path]:
        files = []
        for day in self._days():
            for instrument in _INSTRUMENTS:
                files += _files(day / instrument)
        labels = find_tables(self.sky_labels) if self.sky_labels else []
        return files + labels + self._masks()

    def read(self) -> Recording:
        notes: list[str] = []
        days = self._days()
        infrared = [file for day in days for file in _files(day / "infrared")]
        frames = _frame_files(infrared, decode_radiometric, notes)
        if len(frames.time) < 2:
            raise InputError(f"{self.path} holds under two frames named like infrared/1515426450IR.png. Add them.")
        table = self._table(days, usual_step(frames.time), notes)
        cameras: dict[str, FrameFiles | FrameArrays] = {"infrared": frames}
        if self.sky_labels:
            table["sky"] = self._sky_labels(table.index.to_numpy(), notes)
        if self.mask_labels:
            cameras["cloud_mask"] = _frame_files(self._masks(), decode_mask, notes)
        return Recording(table, target="ghi", unit="W/m2", label="end", site=ALBUQUERQUE, cameras=cameras, notes=notes)

    def _table(self, days: list[Path], step: int, notes: list[str]) -> pd.DataFrame:
        growing = bool(self.live and self.live.growing)
        tables = [_read_day(day, step, notes, growing) for day in days]
        if all(table is None for table in tables):
            raise InputError(f"{self.path} has no pyranometer/YYYY_MM_DD.csv, so there is nothing to learn. Add it.")
        return in_time_order(pd.concat(tables), self.path, notes)

    def _sky_labels(self, time: np.ndarray, notes: list[str]) -> np.ndarray:
        """The user's label at each time, as an index into ``SKY_CONDITIONS``; NaN where there is none."""
        labels = np.full(len(time), np.nan)
        for path in find_tables(self.sky_labels):
            sheet = read_sheet(path, {})
            conditions = _sky_conditions(sheet.cells[sheet.require("sky")], path)
            labelled_at = sheet.times(self.timezone, None)
            row = pd.Index(time).get_indexer(labelled_at, "nearest", tolerance=usual_step(time))
            on_row = row >= 0
            labels[row[on_row]] = conditions[on_row]
            if not on_row.any():
                raise InputError(f"{path}: no label falls on a measured time. Check data.timezone.")
            if not on_row.all():
                notes.append(f"{(~on_row).sum()} labels in {path} fall on no measured time and were left out.")
        return labels


def _sky_conditions(cells: pd.Series, path: Path) -> np.ndarray:
    """The cells of a table as indices into ``SKY_CONDITIONS``."""
    names = cells.str.lower()
    unknown = names[~names.isin(SKY_CONDITIONS)]
    if len(unknown):
        raise InputError(
            f"{path}, line {unknown.index[0]}: '{unknown.iloc[0]}' is no sky condition. "
            f"Use {', '.join(SKY_CONDITIONS)}."
        )
    return names.map(SKY_CONDITIONS.index).to_numpy()


def _files(folder: Path) -> list[Path]:
    """The files in a folder that are not hidden. One that does not exist has none."""
    return sorted(file for file in folder.glob("*") if not file.name.startswith(".") and file.is_file())


def _frame_time(file: Path) -> int | None:
    """The unix time in a frame's name, in nanoseconds, or ``None`` for another file."""
    match = _FRAME.fullmatch(file.name)
    return int(match[1]) * SECOND if match else None


def _frame_files(files: list[Path], decode: Callable[[FramePath], np.ndarray], notes: list[str]) -> FrameFiles:
    """The frames among the files, in time order. Of several with one time, the first is taken."""
    by_time: dict[int, Path] = {}
    for file in files:
        time = _frame_time(file)
        if time is not None:
            by_time.setdefault(time, file)
    stray = sorted(set(files) - set(by_time.values()))
    if stray:
        notes.append(f"{len(stray)} files are no frames or repeat a frame's time, and were ignored; one is {stray[0]}.")
    times = sorted(by_time)
    return FrameFiles(np.array(times, dtype="int64"), [by_time[time] for time in times], decode)


def _read_csv(path: Path, names: tuple[str, ...], growing: bool) -> pd.DataFrame:
    """The leading columns of a CSV that has unix time first. A header that someone added is passed over."""
    cells = read_cells(path, growing=growing)
    data_has_begun = cells[0].str.match(_UNIX_TIME).cummax()
    cells = cells[data_has_begun]
    if cells.shape[1] <= len(names) or cells.empty:
        raise InputError(f"{path} needs rows of unix time, {', '.join(names)}. Restore the original file.")
    values = {name: to_numbers(cells[column], path, name) for column, name in enumerate(names, 1)}
    return pd.DataFrame(values, index=from_unix(cells[0], path))


def _read_series(folder: Path, names: tuple[str, ...], notes: list[str], growing: bool) -> pd.DataFrame | None:
    """All that one instrument measured on a day, or ``None`` if it has no CSV with a finished line."""
    paths = [file for file in _files(folder) if file.name.lower().endswith((".csv", ".csv.gz"))]
    if growing:
        paths = [path for path in paths if b"\n" in path.read_bytes()]
    if not paths:
        return None
    tables = [_read_csv(path, names, growing) for path in paths]
    return in_time_order(pd.concat(tables), folder, notes)


def _frame_phase(day: Path, step: int, notes: list[str]) -> int:
    """The nanoseconds after a multiple of ``step`` at which most of a day's frames were taken."""
    times = map(_frame_time, _files(day / "infrared"))
    phases = [time % step for time in times if time is not None]
    if not phases:
        notes.append(f"{day} has no frames, so no forecast from images is issued on it.")
        return 0
    return int(pd.Series(phases).mode()[0])


def _read_day(day: Path, step: int, notes: list[str], growing: bool) -> pd.DataFrame | None:
    """A day's means over the ``step`` before each frame, and before each frame that is missing."""
    ghi = _read_series(day / "pyranometer", ("observed",), notes, growing)
    if ghi is None:
        notes.append(f"{day} has no pyranometer CSV: its frames only teach the background and window models.")
        return None
    sampled_at = ghi.index.to_numpy()
    until_next_frame = (_frame_phase(day, step, notes) - sampled_at) % step
    table = ghi.groupby(sampled_at + until_next_frame).mean()
    if growing:  # the last mean may still lack samples
        table = table[table.index <= sampled_at[-1]]

    weather = _read_series(day / "weather_station", WEATHER, notes, growing)
    if weather is None:
        notes.append(f"{day} has no weather_station CSV: the training data's mean weather stands in.")
        return table
    weather["sea_level_pressure"] = HPA_PER_MMHG * weather.pop("pressure")
    weather.index += WEATHER_DELAY
    last_known = weather.reindex(table.index, method="ffill", tolerance=_OLDEST_WEATHER)
    return table.join(last_known)
