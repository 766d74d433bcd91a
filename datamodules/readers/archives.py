"""``data=skippd``, ``folsom`` and ``srrl``: the big public sets of all-sky frames."""

import datetime
import io
import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd

from solarnets.datamodules.readers._public_stations import MidcReader
from solarnets.datamodules.readers.interface import LABELS, FrameArrays, FramePath, Recording, listed
from solarnets.datamodules.readers.pictures._lens_file import CalibrationSource, plain_calibration, read_calibration
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError, check_choice
from solarnets.solar.site import Site

STANFORD = Site(37.4241, -122.1742, 30.0, 22.5, 195.0, 30.1)
FOLSOM = Site(38.642, -121.148, 100.0)
GOLDEN = Site(39.742, -105.18, 1829.0)
_FRAMES_FOR_COLOUR = 200  # whose mean shows the order of the channels


class _Array:
    """Stands in for numpy while a pickled array is read, so that not even numpy's code runs on the file."""

    def __init__(self, *_: object) -> None:
        self.state: object = None

    def __setstate__(self, state: object) -> None:
        self.state = state


def _latin1_bytes(text: str, encoding: str) -> bytes:
    """Stands in for ``_codecs.encode``, by which protocol 2 writes bytes. It looks up no codec that the file names."""
    if encoding != "latin1" or not isinstance(text, str):
        raise pickle.UnpicklingError("it encodes something other than bytes")
    return text.encode("latin1")


class _Datetimes(pickle.Unpickler):
    """Admits only arrays of datetimes."""

    def find_class(self, module: str, name: str) -> Callable[..., object]:
        if (module, name) == ("datetime", "datetime"):
            return datetime.datetime
        if (module, name) == ("_codecs", "encode"):
            return _latin1_bytes
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return _Array
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def _pickled_times(path: Path) -> list[str]:
    """An array of datetimes that numpy saved, as ISO 8601."""
    try:
        with path.open("rb") as file:
            major_version, _ = np.lib.format.read_magic(file)
            if major_version == 1:
                np.lib.format.read_array_header_1_0(file)
            else:
                np.lib.format.read_array_header_2_0(file)
            array = _Datetimes(file, encoding="latin1").load()  # the encoding is for the bytes of Python 2
        *_, items = array.state
        return [time.isoformat() for time in items]
    except (pickle.UnpicklingError, ValueError, EOFError, AttributeError, TypeError, LookupError) as error:
        raise InputError(f"{path} is no array of datetimes ({error}). Download it again.") from error


class _SkippdContents(NamedTuple):
    """Each group's power in kW, and whether the frames' channels are blue, green, red."""

    power: list[np.ndarray]
    reversed_colours: bool


def _skippd_contents(path: Path, groups: list[str], lengths: list[int]) -> _SkippdContents:
    try:
        with h5py.File(path, "r") as file:
            power = [file[f"{group}/pv_log"][:] for group in groups]
            images = file[f"{groups[0]}/images_log"]
            stride = max(1, len(images) // _FRAMES_FOR_COLOUR)
            red, _, blue = images[::stride].mean((0, 1, 2))
        if list(map(len, power)) != lengths:
            raise KeyError("its rows and the times differ in number")
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged or not SKIPP'D's ({error}). Download it again.") from error
    return _SkippdContents(power, reversed_colours=red > blue)


@dataclass(frozen=True)
class SkippdReader:
    """Reads the processed HDF5 file of SKIPP'D (Nie et al. 2023), with the ``times_*.npy`` beside it.

    Attributes:
        path: The file or its folder.
        calibration: The lens.
        label: What the power's stamp marks. It is the ``start`` of a one-minute mean, as ``data=skippd`` says.
            The default serves saved models that name no label, and were trained on instants.
    """

    path: str | None = None
    calibration: CalibrationSource | Sequence[CalibrationSource] | None = None
    label: str = "instant"

    def sources(self) -> list[Path]:
        given = Path(str(self.path)).expanduser()
        files = sorted(given.glob("*.hdf5")) if given.is_dir() else [given]
        is_one_file = len(files) == 1 and files[0].is_file()
        times = sorted(files[0].parent.glob("times_*.npy")) if is_one_file else []
        if not times:
            raise InputError(f"{given} is not one .hdf5 file with times_trainval.npy beside it. Check data.path.")
        return [files[0], *times]

    def read(self) -> Recording:
        check_choice("data.label", self.label, LABELS)
        path, *time_files = self.sources()
        groups = [file.stem.removeprefix("times_") for file in time_files]
        stamps = [_pickled_times(file) for file in time_files]
        lengths = list(map(len, stamps))
        contents = _skippd_contents(path, groups, lengths)
        notes = []
        if contents.reversed_colours:
            notes.append("The sky is red in these frames, so their channels were taken as blue, green, red.")
        every = parse_times(pd.Series(np.concatenate(stamps)), path.parent, "America/Los_Angeles")
        time, first = np.unique(every, return_index=True)
        if len(time) < len(every):
            notes.append(f"{len(every) - len(time)} rows repeat another's time and were ignored.")
        group_of = np.repeat(np.arange(len(groups)), lengths)[first]
        row_of = np.concatenate([np.arange(length) for length in lengths])[first]

        def read_frames(index: np.ndarray) -> np.ndarray:
            with h5py.File(path, "r") as file:
                images = [file[f"{name}/images_log"] for name in groups]
                frames = np.stack([images[group_of[position]][row_of[position]] for position in index])
            return frames[..., ::-1] if contents.reversed_colours else frames

        power = np.concatenate(contents.power)[first].astype(float)
        lenses: list[CalibrationSource] = listed(self.calibration)
        calibrations = [plain_calibration(read_calibration(lens)) for lens in lenses]
        marks = "an instant" if self.label == "instant" else f"the {self.label} of a mean"
        read_as = f"The power is 'pv_log' in kW. Its stamp, in Los Angeles clock time, marks {marks}."
        return Recording(
            table=pd.DataFrame({"observed": power}, time),
            target="power",
            unit="kW",
            label=self.label,
            site=STANFORD,
            cameras={"images.0": FrameArrays(time, read_frames)},
            notes=notes,
            details={"images": {"calibrations": calibrations}, "read_as": [read_as]},
        )


@dataclass(frozen=True)
class FolsomReader(SkyImageReader):
    """``Folsom_irradiance.csv`` and its frames (Pedro, Larson and Coimbra 2019), all in UTC."""

    timezone: str | None = "UTC"

    def read(self) -> Recording:
        recording = super().read() if self.images else self.read_table()
        return replace(recording, site=FOLSOM)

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

    def frame_paths(self, notes: list[str] | None = None) -> Sequence[Sequence[FramePath]]:
        root = Path(str(self.images)).expanduser()
        files: list[FramePath] = [*sorted(root.rglob("*"))]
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
