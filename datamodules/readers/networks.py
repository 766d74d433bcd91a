"""``data=bsrn``, ``surfrad`` and ``midc``: the station networks' own files, through pvlib."""

import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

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


@dataclass(frozen=True)
class _NetworkReader:
    """``path`` is a file, a folder or a glob, and ``target`` is ``ghi`` or ``dni``."""

    path: str | None = None
    target: str = "ghi"
    live: Live | None = None

    network: ClassVar[str]
    label: ClassVar[str]

    def _file(self, path: Path, notes: list[str]) -> tuple[pd.Series, Site]:
        raise NotImplementedError

    def sources(self) -> list[Path]:
        return find_tables(self.path)

    def read(self) -> Recording:
        check_choice("data.target", self.target, ("ghi", "dni"))
        parts, sites, notes = [], {}, list[str]()
        for path in self.live.recent(self.sources()) if self.live else self.sources():
            try:
                values, site = self._file(path, notes)
                time = pd.DatetimeIndex(values.index).tz_convert("UTC").as_unit("ns").asi8
                parts.append(pd.DataFrame({"observed": values.to_numpy(float)}, time))
            except InputError:
                raise
            except (ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, UnboundLocalError) as error:
                cause = " ".join(str(error).split())[:200]
                raise InputError(
                    f"{path} is no {self.network} file ({cause}). Restore it, or use data=table."
                ) from error
            sites[site.latitude and round(site.latitude, 1), site.longitude and round(site.longitude, 1)] = path
        if len(sites) > 1:
            raise InputError(
                f"{' and '.join(map(str, sites.values()))} are of different stations. Give one station's files."
            )
        table = in_time_order(pd.concat(parts), self.path, notes)
        notes = list(dict.fromkeys(notes))
        read_as = [f"Column, unit and zone: {self.target} in W/m2, as {self.network} defines its files."]
        read_as.append(f"Label: {self.label}, because {self.network} writes its times so.")
        return Recording(table, self.target, "W/m2", self.label, site, notes=notes, details={"read_as": read_as})


class BsrnReader(_NetworkReader):
    """Station-to-archive files. Their stamps start the minute."""

    network, label = "BSRN", "start"

    def _file(self, path: Path, notes: list[str]) -> tuple[pd.Series, Site]:
        table, header = pvlib.iotools.read_bsrn(io.StringIO(read_text(path)))
        return table[self.target], Site(*(float(header[name]) for name in ("latitude", "longitude", "altitude")))


class SurfradReader(_NetworkReader):
    """Daily files. Their stamps end the minute."""

    network, label = "SURFRAD", "end"

    def _file(self, path: Path, notes: list[str]) -> tuple[pd.Series, Site]:
        with tempfile.TemporaryDirectory() as scratch:  # pvlib opens a plain file by name, and would fetch a URL
            plain = Path(scratch, "day.dat")
            plain.write_text(read_text(path), encoding="ascii", errors="replace")
            table, header = pvlib.iotools.read_surfrad(plain, map_variables=True)
        values, flagged = table[self.target], table[f"{self.target}_flag"] != 0
        if count := int((flagged & values.notna()).sum()):
            notes.append(f"{count} values that SURFRAD flags in {path.name} were removed.")
        # Some headers give the longitude without its sign, and every station is west of Greenwich.
        return values.mask(flagged), Site(header["latitude"], -abs(header["longitude"]), header["elevation"])


@dataclass(frozen=True)
class MidcReader(_NetworkReader):
    """Exports of NREL's MIDC, whose stamps end the minute or hour. ``column`` names one of several sensors."""

    column: str | None = None

    network, label = "MIDC", "end"

    def _file(self, path: Path, notes: list[str]) -> tuple[pd.Series, Site]:
        sheet = read_sheet(path, {}, growing=bool(self.live and self.live.growing))
        sensors = [
            number
            for number, name in enumerate(sheet.header)
            if (name == self.column if self.column else re.match(MIDC_SENSORS[self.target], name, re.IGNORECASE))
        ]
        if len(sensors) != 1:
            names = "; ".join([sheet.header[number] for number in sensors] or sheet.header)
            raise InputError(f"{path}: choose the {self.target} sensor with data.column=NAME from {names}")
        stamps = read_stamps(sheet, ClockSettings(date_order="mdy"))
        notes += sheet.notes
        return pd.Series(sheet.numbers(sensors[0]), utc_index(stamps.time)), Site()
