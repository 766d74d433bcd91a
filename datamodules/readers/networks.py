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
from solarnets.datamodules.readers.table import in_time_order
from solarnets.datamodules.readers.tabular.text import read_cells, read_text, to_numbers
from solarnets.errors import InputError, check_choice
from solarnets.solar.site import Site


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
        return Recording(table, self.target, "W/m2", self.label, site, notes=list(dict.fromkeys(notes)))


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
    """Exports of NREL's MIDC, whose stamps end the minute. ``column`` names one of several sensors."""

    column: str | None = None

    network, label = "MIDC", "end"

    def _file(self, path: Path, notes: list[str]) -> tuple[pd.Series, Site]:
        cells = read_cells(path, growing=bool(self.live and self.live.growing))
        line = int(cells[0].str.match("DATE|Year|Unnamed", case=False).argmax())  # a title may come before it
        header, rows = cells.iloc[line].tolist(), cells.iloc[line + 1 :]
        pattern = (
            r"Global(?!.*(South|North|East|West|Normal|Tilt|UV|PAR|Extra))"
            if self.target == "ghi"
            else "Direct(?!.*Extra)"
        )
        names = [
            n for n in header if n == self.column or (not self.column and re.match(f"{pattern}.*W/m", n, re.IGNORECASE))
        ]
        if len(names) != 1:
            raise InputError(
                f"{path}: choose the {self.target} sensor with data.column=NAME from {'; '.join(names or header)}"
            )
        clock = rows.iloc[:, : 4 if "DOY" in header else 2].to_csv(
            index=False, header=header[: 4 if "DOY" in header else 2]
        )
        time = pvlib.iotools.read_midc(io.StringIO(clock), raw_data="DOY" in header).index
        if not len(time) or time.hasnans:
            where = f", line {rows.index[time.isna()][0]}," if len(time) else ""
            raise InputError(f"{path}{where} has no date and time. Delete that line, or restore the export.")
        return pd.Series(to_numbers(rows[header.index(names[0])], path, names[0]), time), Site()
