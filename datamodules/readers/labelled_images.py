"""``data=labelled_images``: pictures with their cloud types, and perhaps a ceilometer."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.ceilometer import ceilometer_files, read_ceilometer, samples_before
from solarnets.datamodules.readers.interface import DAY, Recording
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.masks import picture_recording
from solarnets.datamodules.readers.pictures.frame_times import stamp_in_name
from solarnets.datamodules.readers.pictures.images import find_images
from solarnets.datamodules.readers.tabular.cells import read_cells
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError

# Table 3.1 of Huertas Tato 2019: each of the ten types and multicloud, its short name, and its group among the seven.
CLOUD_TYPES = {
    "clear": ("cls", "clear"),
    "cirrus": ("ci", "cirrus and cirrostratus"),
    "cirrostratus": ("cs", "cirrus and cirrostratus"),
    "cirrocumulus": ("cc", "cirrocumulus and altocumulus"),
    "altocumulus": ("ac", "cirrocumulus and altocumulus"),
    "altostratus": ("as", "altostratus and stratus"),
    "stratus": ("st", "altostratus and stratus"),
    "stratocumulus": ("sc", "stratocumulus"),
    "cumulus": ("cu", "cumulus"),
    "nimbostratus": ("ns", "nimbostratus"),
    "multicloud": ("mc", "multicloud"),
}

_GROUPED_SCHEME = 7
_SCHEMES = (None, _GROUPED_SCHEME, 10)
_SPLIT_FOLDERS = {"train", "test", "val", "validation"}
_DAY_LISTS = "*/*_info.csv"


def _in_scheme(label: str, scheme: int, source: object) -> str:
    """The user's label as one of the scheme's classes."""
    word = plain_name(label).replace("_", " ").removesuffix(" sky")
    is_grouped = scheme == _GROUPED_SCHEME
    for name, (short, group) in CLOUD_TYPES.items():
        if is_grouped and word in (name, short, group):
            return group
        if word in (name, short):
            return name
    raise InputError(f"{source}: '{label}' is none of {', '.join(CLOUD_TYPES)}. Rename it, or use data.scheme=null.")


def _listed_days(root: Path) -> dict[str, float]:
    """Capture days since 1970 by file stem, from lists with ``File`` and ``Date`` such as SWIMCAT's."""
    days: dict[str, float] = {}
    for path in sorted(root.glob(_DAY_LISTS)):
        cells = read_cells(path)
        header = [plain_name(name) for name in cells.iloc[0]]
        table = cells.iloc[1:].set_axis(header, axis=1)
        if "file" in header and "date" in header:
            dates = pd.to_datetime(table["date"], format="ISO8601", errors="coerce")
            since_1970 = dates - pd.Timestamp(0)
            days.update(zip(table["file"], since_1970.dt.days, strict=True))
    return days


def _by_any_name(paths: list[Path], root: Path) -> dict[str, Path | None]:
    """Each picture by its path from ``root``, its name and its stem. A name that several share gives ``None``."""
    pictures: dict[str, Path | None] = {}
    for path in paths:
        for name in {path.relative_to(root).as_posix(), path.name, path.stem}:
            pictures[name] = None if name in pictures else path
    return pictures


def _labelled_by_folder(paths: list[Path], root: Path, notes: list[str]) -> pd.DataFrame:
    """``path`` and ``label``, which is the name of the folder under ``root`` that holds the picture."""
    inside = [path for path in paths if path.parent != root]
    labels = [path.relative_to(root).parts[0] for path in inside]
    if no_classes := _SPLIT_FOLDERS.intersection(map(str.lower, labels)):
        raise InputError(f"{root} holds '{no_classes.pop()}', which is no class. Point data.path at the class folders.")
    if len(inside) < len(paths):
        notes.append(f"{len(paths) - len(inside)} pictures lie outside the class folders and were ignored.")
    return pd.DataFrame({"path": inside, "label": labels})


@dataclass(frozen=True)
class LabelledImageReader:
    """Reads one folder per class, or a folder of pictures with a table of labels.

    Attributes:
        path: The folder.
        labels: A table of ``file``, ``label`` and perhaps ``time``.
        scheme: 7 or 10 for the thesis's classes; ``None`` keeps the user's own.
        multicloud: False leaves that class out.
        ceilometer: CHM 15k netCDF, or a table of ``time``, ``cbh1``, ``cdp1`` and so on. Pictures then need times.
        timezone: Of times that carry none.
        date_order: ``dmy`` or ``mdy``, where the dates do not show it.
        size: Pixels, at most, on the longer side of a stored picture.
    """

    path: str | None = None
    labels: str | None = None
    scheme: int | None = None
    multicloud: bool = True
    ceilometer: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    size: int = 256

    def _root(self) -> Path:
        if self.path is None:
            raise InputError(
                "No data is named. Add data.path=FOLDER, the one that holds the pictures or class folders."
            )
        return Path(str(self.path)).expanduser()

    def sources(self) -> list[Path]:
        tables = find_tables(self.labels, "data.labels") if self.labels else sorted(self._root().glob(_DAY_LISTS))
        pictures = find_images(self._root(), "data.path")
        soundings = ceilometer_files(self.ceilometer) if self.ceilometer else []
        return pictures + tables + soundings

    def read(self) -> Recording:
        notes: list[str] = []
        root = self._root()
        paths = find_images(root, "data.path")
        table = self._labelled_by_tables(paths, notes) if self.labels else _labelled_by_folder(paths, root, notes)
        table = self._in_chosen_classes(table)
        table = self._with_days(table)
        grids = {}
        if self.ceilometer:
            table, grids["ceilometer"] = self._with_ceilometer(table, notes)

        classes, codes = np.unique(table["label"].to_numpy(str), return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"{root} has under two classes. Give a folder for each, or a table as data.labels.")
        columns = pd.DataFrame({"label": codes, "day": table["day"].to_numpy()})
        recording = picture_recording(list(table["path"]), root, "class", self.size, columns)
        details = {"classes": classes.tolist(), "timed": "time" in table}
        return replace(recording, notes=notes, details=details, grids=recording.grids | grids)

    def _read_labels(self, file: Path, pictures: dict[str, Path | None]) -> pd.DataFrame:
        """One table's ``path`` and ``label``, and ``time`` if it has any."""
        sheet = read_sheet(file, {}, key="file")
        names = sheet.cells[sheet.require("file")].str.replace("\\", "/")
        paths = names.map(pictures)
        table = pd.DataFrame({"path": paths, "label": sheet.cells[sheet.require("label")]})
        lost = names[paths.isna() | paths.duplicated()]
        if len(lost):
            raise InputError(
                f"{file}, line {lost.index[0]}: '{lost.iloc[0]}' is listed twice, or is not one picture in "
                f"{self.path}. Write its path from there, or delete the line."
            )
        if sheet.find("time") is not None or sheet.find("date") is not None:
            table["time"] = sheet.times(self.timezone, self.date_order)
        return table

    def _labelled_by_tables(self, paths: list[Path], notes: list[str]) -> pd.DataFrame:
        """The rows of all tables that have a label, in the order of ``paths``."""
        pictures = _by_any_name(paths, self._root())
        files = find_tables(self.labels, "data.labels")
        table = pd.concat([self._read_labels(file, pictures) for file in files])
        table = table[table["label"] != ""]
        if len(table) < len(paths):
            notes.append(f"{len(paths) - len(table)} pictures have no label and were ignored.")
        number_of = {path: number for number, path in enumerate(paths)}
        order = table["path"].map(number_of).to_numpy().argsort()
        return table.iloc[order]

    def _in_chosen_classes(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table under ``scheme`` and ``multicloud``."""
        if self.scheme not in _SCHEMES:
            raise InputError(f"data.scheme={self.scheme} is not known. Choose 7, 10, or null for your own classes.")
        if self.scheme:
            source = self.labels or self._root()
            table = table.assign(label=[_in_scheme(label, self.scheme, source) for label in table["label"]])
        if not self.multicloud:
            is_multicloud = table["label"].map(plain_name).isin(["multicloud", "mc"])
            table = table[~is_multicloud]
        return table

    def _with_days(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with each picture's ``day``, or NaN. If labels or names give times, it is in their order."""
        stamps = pd.Series([stamp_in_name(path) for path in table["path"]])
        all_names_show_time = len(stamps) > 0 and stamps.notna().all()
        if "time" not in table and all_names_show_time:
            default_zone = None if self.ceilometer else "UTC"  # without a ceilometer, only their order counts
            table = table.assign(time=parse_times(stamps, self._root(), self.timezone or default_zone))
        if "time" in table:
            table = table.sort_values("time", kind="stable")
            return table.assign(day=table["time"] // DAY)
        days = _listed_days(self._root())
        listed_days = [days.get(path.stem, np.nan) for path in table["path"]]
        return table.assign(day=np.array(listed_days, float))

    def _with_ceilometer(self, table: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """The pictures that the ceilometer covers, and its samples before each, ``(picture, sample, layer, 2)``."""
        if "time" not in table:
            raise InputError(f"The pictures in {self.path} show no time. Add a time column to data.labels.")
        soundings = read_ceilometer(str(self.ceilometer), self.timezone, self.date_order)
        samples = samples_before(soundings.time, soundings.samples, table["time"].to_numpy())
        covered = np.isfinite(samples).any((1, 2, 3))
        if not covered.any():
            raise InputError(
                f"{self.ceilometer} covers none of the pictures' times. Check both clocks and data.timezone."
            )
        if not covered.all():
            notes.append(
                f"{(~covered).sum()} pictures have no ceilometer sample in the 5 minutes before, and were ignored."
            )
        return table[covered], samples[covered]
