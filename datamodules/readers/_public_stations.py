"""``data=bsrn``, ``surfrad`` and ``midc``: the station networks' own files, through pvlib."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import pandas as pd
import pvlib

from solarnets.datamodules.readers.interface import Live, Recording
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.series import in_time_order
from solarnets.datamodules.readers.tabular.stamps import ClockSettings, read_stamps
from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.datamodules.readers.tabular.vendors import MIDC_SENSORS
from solarnets.errors import InputError, check_choice
from solarnets.solar.site import Site, utc_index

# What pvlib's readers raise for a file that is damaged, or of another kind.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, UnboundLocalError)
_LONGEST_CAUSE = 200  # characters of such an error that are shown


class _StationFile(NamedTuple):
    """One file's values in W/m2, by times that carry their zone, and as much of the site as it states."""

    values: pd.Series
    site: Site


def _rough_place(site: Site) -> tuple[float | None, ...]:
    """Latitude and longitude to a tenth of a degree, on which the files of one station agree."""
    return tuple(None if degrees is None else round(degrees, 1) for degrees in (site.latitude, site.longitude))


def _as_table(values: pd.Series) -> pd.DataFrame:
    time = pd.DatetimeIndex(values.index).tz_convert("UTC").as_unit("ns").asi8
    return pd.DataFrame({"observed": values.to_numpy(float)}, time)


@dataclass(frozen=True)
class _NetworkReader:
    """Joins the files of one station. A subclass names its ``network`` and ``label``, and reads one file.

    Attributes:
        path: A file, a folder or a glob.
        target: ``ghi`` or ``dni``.
        live: Set in operation.
    """

    path: str | None = None
    target: str = "ghi"
    live: Live | None = None

    network: ClassVar[str]
    label: ClassVar[str]

    def _file(self, path: Path, notes: list[str]) -> _StationFile:
        raise NotImplementedError

    def sources(self) -> list[Path]:
        return find_tables(self.path)

    def read(self) -> Recording:
        check_choice("data.target", self.target, ("ghi", "dni"))
        paths = self.live.recent(self.sources()) if self.live else self.sources()
        notes: list[str] = []
        parts = []
        file_by_place = {}
        for path in paths:
            with self._reporting_damage(path):
                values, site = self._file(path, notes)
                parts.append(_as_table(values))
            file_by_place[_rough_place(site)] = path
        if len(file_by_place) > 1:
            examples = " and ".join(map(str, file_by_place.values()))
            raise InputError(f"{examples} are of different stations. Give one station's files.")
        table = in_time_order(pd.concat(parts), self.path, notes)
        notes = list(dict.fromkeys(notes))
        read_as = [
            f"Column, unit and zone: {self.target} in W/m2, as {self.network} defines its files.",
            f"Label: {self.label}, because {self.network} writes its times so.",
        ]
        return Recording(table, self.target, "W/m2", self.label, site, notes=notes, details={"read_as": read_as})

    @contextmanager
    def _reporting_damage(self, path: Path) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
            raise InputError(f"{path} is no {self.network} file ({cause}). Restore it, or use data=table.") from error


class BsrnReader(_NetworkReader):
    """Station-to-archive files. Their stamps start the minute."""

    network = "BSRN"
    label = "start"

    def _file(self, path: Path, notes: list[str]) -> _StationFile:
        table, header = pvlib.iotools.read_bsrn(io.StringIO(read_text(path)))
        site = Site(float(header["latitude"]), float(header["longitude"]), float(header["altitude"]))
        return _StationFile(table[self.target], site)


class SurfradReader(_NetworkReader):
    """Daily files. Their stamps end the minute."""

    network = "SURFRAD"
    label = "end"

    def _file(self, path: Path, notes: list[str]) -> _StationFile:
        with tempfile.TemporaryDirectory() as scratch:  # pvlib opens a plain file by name, and would fetch a URL
            plain = Path(scratch, "day.dat")
            plain.write_text(read_text(path), encoding="ascii", errors="replace")
            table, header = pvlib.iotools.read_surfrad(plain, map_variables=True)
        values = table[self.target]
        flagged = table[f"{self.target}_flag"] != 0
        if count := int((flagged & values.notna()).sum()):
            notes.append(f"{count} values that SURFRAD flags in {path.name} were removed.")
        # Some headers give the longitude without its sign, and every station is west of Greenwich.
        site = Site(header["latitude"], -abs(header["longitude"]), header["elevation"])
        return _StationFile(values.mask(flagged), site)


@dataclass(frozen=True)
class MidcReader(_NetworkReader):
    """Exports of NREL's MIDC, whose stamps end the minute or hour. ``column`` names one of several sensors."""

    column: str | None = None

    network = "MIDC"
    label = "end"

    def _is_wanted(self, header: str) -> bool:
        if self.column:
            return header == self.column
        return bool(re.match(MIDC_SENSORS[self.target], header, re.IGNORECASE))

    def _file(self, path: Path, notes: list[str]) -> _StationFile:
        sheet = read_sheet(path, {}, growing=bool(self.live and self.live.growing))
        sensors = [number for number, header in enumerate(sheet.header) if self._is_wanted(header)]
        if len(sensors) != 1:
            names = "; ".join([sheet.header[number] for number in sensors] or sheet.header)
            raise InputError(f"{path}: choose the {self.target} sensor with data.column=NAME from {names}")
        stamps = read_stamps(sheet, ClockSettings(date_order="mdy"))
        notes += sheet.notes
        values = pd.Series(sheet.numbers(sensors[0]), utc_index(stamps.time))
        return _StationFile(values, Site())
