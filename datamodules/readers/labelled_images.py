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


def _in_scheme(label: str, scheme: int, source: object) -> str:
    word = plain_name(label).replace("_", " ").removesuffix(" sky")
    for name, (short, group) in CLOUD_TYPES.items():
        if word in (name, short) or (scheme == 7 and word == group):
            return group if scheme == 7 else name
    raise InputError(f"{source}: '{label}' is none of {', '.join(CLOUD_TYPES)}. Rename it, or use data.scheme=null.")


def _listed_days(root: Path) -> dict[str, float]:
    """Capture days by file stem, from lists with ``File`` and ``Date`` such as SWIMCAT's."""
    days: dict[str, float] = {}
    for path in sorted(root.glob("*/*_info.csv")):
        cells = read_cells(path)
        table = cells.iloc[1:].set_axis([plain_name(name) for name in cells.iloc[0]], axis=1)
        if {"file", "date"} <= set(table):
            dates = pd.to_datetime(table["date"], format="ISO8601", errors="coerce")
            days |= dict(zip(table["file"], (dates - pd.Timestamp(0)).dt.days, strict=True))
    return days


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
        tables = find_tables(self.labels, "data.labels") if self.labels else sorted(self._root().glob("*/*_info.csv"))
        return [
            *find_images(self._root(), "data.path"),
            *tables,
            *(ceilometer_files(self.ceilometer) if self.ceilometer else []),
        ]

    def _from_table(self, paths: list[Path], notes: list[str]) -> pd.DataFrame:
        known: dict[str, Path | None] = {}
        for path in paths:
            for key in {path.relative_to(self._root()).as_posix(), path.name, path.stem}:
                known[key] = None if key in known else path
        parts = []
        for file in find_tables(self.labels, "data.labels"):
            sheet = read_sheet(file, {}, key="file")
            names = sheet.cells[sheet.require("file")].str.replace("\\", "/")
            part = pd.DataFrame({"path": names.map(known), "label": sheet.cells[sheet.require("label")]})
            if len(lost := names[part["path"].isna() | part["path"].duplicated()]):
                raise InputError(
                    f"{file}, line {lost.index[0]}: '{lost.iloc[0]}' is listed twice, or is not one picture in "
                    f"{self.path}. Write its path from there, or delete the line."
                )
            timed = sheet.find("time") is not None or sheet.find("date") is not None
            parts.append(part.assign(time=sheet.times(self.timezone, self.date_order)) if timed else part)
        table = pd.concat(parts).loc[lambda rows: rows["label"] != ""]
        if len(table) < len(paths):
            notes.append(f"{len(paths) - len(table)} pictures have no label and were ignored.")
        return table.sort_values("path", key=lambda column: column.map({path: i for i, path in enumerate(paths)}))

    def _labelled(self, notes: list[str]) -> pd.DataFrame:
        root = self._root()
        paths = find_images(root, "data.path")
        if self.labels:
            return self._from_table(paths, notes)
        inside = [path for path in paths if path.parent != root]
        if parts := {path.relative_to(root).parts[0].lower() for path in inside} & {
            "train",
            "test",
            "val",
            "validation",
        }:
            raise InputError(f"{root} holds '{parts.pop()}', which is no class. Point data.path at the class folders.")
        if len(inside) < len(paths):
            notes.append(f"{len(paths) - len(inside)} pictures lie outside the class folders and were ignored.")
        return pd.DataFrame({"path": inside, "label": [path.relative_to(root).parts[0] for path in inside]})

    def read(self) -> Recording:
        notes: list[str] = []
        root, table, grids = self._root(), self._labelled(notes), {}
        if self.scheme not in (None, 7, 10):
            raise InputError(f"data.scheme={self.scheme} is not known. Choose 7, 10, or null for your own classes.")
        if self.scheme:
            table["label"] = [_in_scheme(label, self.scheme, self.labels or root) for label in table["label"]]
        if not self.multicloud:
            table = table[~table["label"].map(plain_name).isin(["multicloud", "mc"])]
        stamps = pd.Series([stamp_in_name(path) for path in table["path"]])
        if (
            "time" not in table and len(stamps) and stamps.notna().all()
        ):  # without a ceilometer, only their order counts
            table["time"] = parse_times(stamps, root, self.timezone or (None if self.ceilometer else "UTC"))
        if "time" in table:
            table = table.sort_values("time", kind="stable").assign(day=lambda rows: rows["time"] // DAY)
        else:
            table["day"] = table["path"].map(lambda path: path.stem).map(_listed_days(root)).astype(float)
        if self.ceilometer:
            table, grids["ceilometer"] = self._with_ceilometer(table, notes)
        classes, codes = np.unique(table["label"].to_numpy(str), return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"{root} has under two classes. Give a folder for each, or a table as data.labels.")
        columns = pd.DataFrame({"label": codes, "day": table["day"].to_numpy()})
        recording = picture_recording(list(table["path"]), root, "class", self.size, columns)
        details = {"classes": classes.tolist(), "timed": "time" in table}
        return replace(recording, notes=notes, details=details, grids=recording.grids | grids)

    def _with_ceilometer(self, table: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        if "time" not in table:
            raise InputError(f"The pictures in {self.path} show no time. Add a time column to data.labels.")
        found = samples_before(
            *read_ceilometer(str(self.ceilometer), self.timezone, self.date_order), table["time"].to_numpy()
        )
        covered = np.isfinite(found).any((1, 2, 3))
        if not covered.any():
            raise InputError(
                f"{self.ceilometer} covers none of the pictures' times. Check both clocks and data.timezone."
            )
        if not covered.all():
            notes.append(
                f"{(~covered).sum()} pictures have no ceilometer sample in the 5 minutes before, and were ignored."
            )
        return table[covered], found[covered]
