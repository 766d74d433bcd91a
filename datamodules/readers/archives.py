"""``data=skippd``, ``folsom`` and ``srrl``: the big public sets of all-sky frames."""

import datetime
import io
import os
import pickle
import re
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import FrameArrays, Recording, listed
from solarnets.datamodules.readers.networks import MidcReader
from solarnets.datamodules.readers.pictures.calibration import plain_calibration, read_calibration
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError
from solarnets.solar.site import Site

STANFORD = Site(37.4241, -122.1742, 30.0, 22.5, 195.0, 30.1)
FOLSOM = Site(38.642, -121.148, 100.0)
GOLDEN = Site(39.742, -105.18, 1829.0)


class _Array:
    """Stands in for numpy while a pickled array is read, so that not even numpy's code runs on the file."""

    def __init__(self, *_: Any) -> None:
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Datetimes(pickle.Unpickler):
    """Admits only arrays of datetimes."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("datetime", "datetime"):
            return datetime.datetime
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return _Array
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def _pickled_times(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            version = np.lib.format.read_magic(file)
            (np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0)(file)
            return [time.isoformat() for time in _Datetimes(file).load().state[-1]]
    except (pickle.UnpicklingError, ValueError, EOFError, AttributeError, TypeError, LookupError) as error:
        raise InputError(f"{path} is no array of datetimes ({error}). Download it again.") from error


@dataclass(frozen=True)
class SkippdReader:
    """Reads the processed HDF5 file of SKIPP'D (Nie et al. 2023), with the ``times_*.npy`` beside it."""

    path: str | None = None
    calibration: Any = None

    def sources(self) -> list[Path]:
        given = Path(str(self.path)).expanduser()
        files = sorted(given.glob("*.hdf5")) if given.is_dir() else [given]
        times = sorted(files[0].parent.glob("times_*.npy")) if len(files) == 1 and files[0].is_file() else []
        if not times:
            raise InputError(f"{given} is not one .hdf5 file with times_trainval.npy beside it. Check data.path.")
        return [files[0], *times]

    def read(self) -> Recording:
        (path, *lists), notes = self.sources(), []
        groups, stamps = [file.stem.removeprefix("times_") for file in lists], [_pickled_times(file) for file in lists]
        try:
            with h5py.File(path, "r") as file:
                power = [file[f"{group}/pv_log"][:] for group in groups]
                images = file[f"{groups[0]}/images_log"]
                red, _, blue = images[:: max(1, len(images) // 200)].mean((0, 1, 2))
            if list(map(len, power)) != list(map(len, stamps)):
                raise KeyError("its rows and the times differ in number")
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{path} is damaged or not SKIPP'D's ({error}). Download it again.") from error
        if red > blue:
            notes.append("The sky is red in these frames, so their channels were taken as blue, green, red.")
        every = parse_times(pd.Series(np.concatenate(stamps)), path.parent, "America/Los_Angeles")
        time, first = np.unique(every, return_index=True)
        if len(time) < len(every):
            notes.append(f"{len(every) - len(time)} rows repeat another's time and were ignored.")
        group = np.repeat(np.arange(len(groups)), list(map(len, power)))[first]
        place = np.concatenate([np.arange(len(part)) for part in power])[first]

        def read(index: np.ndarray) -> np.ndarray:
            with h5py.File(path, "r") as file:
                sets = [file[f"{name}/images_log"] for name in groups]
                frames = np.stack([sets[number][row] for number, row in zip(group[index], place[index], strict=True)])
            return frames[..., ::-1] if red > blue else frames

        table = pd.DataFrame({"observed": np.concatenate(power)[first].astype(float)}, time)
        details = {
            "images": {"calibrations": [plain_calibration(read_calibration(c)) for c in listed(self.calibration)]}
        }
        return Recording(
            table, "power", "kW", "instant", STANFORD, {"images.0": FrameArrays(time, read)}, notes, details=details
        )


@dataclass(frozen=True)
class FolsomReader(SkyImageReader):
    """``Folsom_irradiance.csv`` and its frames (Pedro, Larson and Coimbra 2019), all in UTC."""

    timezone: str | None = "UTC"

    def read(self) -> Recording:
        return replace(super().read() if self.images else self.read_table(), site=FOLSOM)

    def sources(self) -> list[Path]:
        return super().sources() if self.images else super(SkyImageReader, self).sources()


@dataclass(frozen=True)
class _Member:
    """A file inside a zip archive, with as much of a path as the readers need."""

    archive: Path
    inside: str

    @property
    def name(self) -> str:
        return self.inside.rpartition("/")[2]

    @property
    def parent(self) -> Path:
        return self.archive.parent

    def stat(self) -> os.stat_result:
        return self.archive.stat()

    def open(self, mode: str) -> io.BytesIO:
        try:
            with zipfile.ZipFile(self.archive) as archive:
                return io.BytesIO(archive.read(self.inside))
        except (zipfile.BadZipFile, zlib.error) as error:
            raise OSError(error) from error

    def __str__(self) -> str:
        return f"{self.archive}/{self.inside}"


@dataclass(frozen=True)
class SrrlReader(SkyImageReader):
    """NREL's SRRL: an MIDC export, and the normal exposures of the ASI-16 in day folders or zip files."""

    timezone: str | None = "UTC-7"

    def frame_paths(self, notes: list[str] | None = None) -> list[list[Any]]:
        root = Path(str(self.images)).expanduser()
        files: list[Any] = sorted(root.rglob("*"))
        for path in sorted(root.rglob("*.zip")):
            try:
                with zipfile.ZipFile(path) as archive:
                    files += [_Member(path, name) for name in archive.namelist()]
            except zipfile.BadZipFile as error:
                raise InputError(f"{path} is damaged ({error}). Download it again.") from error
        frames = [file for file in files if re.fullmatch(r"\d{14}_11\.jpg", file.name, re.IGNORECASE)]
        if not frames:
            raise InputError(f"{root} holds no frame named like 20200601120000_11.jpg. Check data.images.")
        return [self.recent(frames)]

    def read_table(self) -> Recording:
        target = self.target or "ghi"
        return MidcReader(self.path, target, self.live, self.columns.get(target)).read()

    def read(self) -> Recording:
        return replace(super().read(), site=GOLDEN)
