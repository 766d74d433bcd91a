"""What a file states above and below its rows: the site, the zone, the label and units."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from solarnets.datamodules.readers.tabular.numbers import DECIMAL_MARKS
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.tabular.times import known_zone
from solarnets.datamodules.readers.tabular.vendors import LABEL_HEADINGS, PREAMBLE_KEYS, VENDORS, Vendor
from solarnets.datamodules.readers.units import Unit, find_unit, parse_unit
from solarnets.errors import InputError
from solarnets.solar.site import Site

_NO_VENDOR = Vendor("", "")
_COORDINATE = re.compile(r"(?P<number>[+-]?\d+(?:[.,]\d+)?)\s*(?:°|deg\w*|m)?\s*(?P<side>[NSEW])?", re.IGNORECASE)
_NAMED_NUMBER = re.compile(r"(latitude|longitude)\s+([+-]?\d+\.\d+)", re.IGNORECASE)
_DECIMAL_WORD = re.compile(r"(decimal ?point) (\w+)", re.IGNORECASE)


def _pairs_in_row(row: list[str]) -> Iterator[tuple[str, str]]:
    """As ``key: value``, ``key = value``, or a key with its value in the next cell."""
    filled = [cell for cell in row if cell]
    for cell in filled:
        for part in cell.split(" / "):
            if written := re.fullmatch(r"([^:=]+)[:=]\s*(.+)", part):
                yield written[1], written[2]
        yield from _NAMED_NUMBER.findall(cell)
        yield from _DECIMAL_WORD.findall(cell)
    if whole := re.fullmatch(r"([^:=]+)[:=]\s*(.+)", ",".join(filled)):  # the key may hold the delimiter
        yield whole[1], whole[2]
    yield from pairwise(filled)
    if filled and (legend := re.fullmatch(r"(\w+)\s{2,}(.+)", filled[0])):
        yield legend[1], legend[2]


def _pairs(rows: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Every key and value that the rows may mean. Those whose value makes no sense are passed over later."""
    for names, values in pairwise(rows):
        is_row_of_names = sum(map(bool, names)) > 2 and not any(re.match(r"[+-]?\d", name) for name in names)
        if is_row_of_names:
            yield from zip(names, values, strict=False)
    for row in rows:
        yield from _pairs_in_row(row)


@dataclass(frozen=True)
class Preamble:
    """The keys and values around a table's rows, and the vendor that they and the header betray."""

    pairs: list[tuple[str, str]] = field(default_factory=list)
    vendor: Vendor = _NO_VENDOR

    def _values(self, topic: str) -> Iterator[str]:
        return (value.strip() for key, value in self.pairs if re.fullmatch(PREAMBLE_KEYS[topic], plain_name(key)))

    def _coordinate(self, name: str) -> float | None:
        for written in filter(None, map(_COORDINATE.fullmatch, self._values(name))):
            number = float(written["number"].replace(",", "."))
            return -abs(number) if (written["side"] or "").upper() in ("S", "W") else number
        return None

    def site(self) -> Site:
        """As far as it is stated, and makes sense."""
        try:
            return Site(*(self._coordinate(name) for name in ("latitude", "longitude", "altitude")))
        except InputError:
            return Site()

    def zone(self) -> str | None:
        """A fixed offset goes before a zone's name, since a file that gives both applies the offset to every row."""
        for seconds in self._values("utc_offset"):
            with suppress(ValueError):
                return known_zone(str(float(re.sub(r"[.,\s](?=\d{3}$)", "", seconds).replace(",", ".")) / 3600))
        return next(filter(None, map(known_zone, self._values("zone"))), None)

    def is_in_solar_time(self) -> bool:
        """Whether its stamps follow the Sun, and no zone."""
        return any("solar time" in value.lower() for value in self._values("zone"))

    def label(self) -> str | None:
        """What a stamp marks, from words such as ``Averaging Method: End of Period``."""
        for value in self._values("label"):
            for label, pattern in LABEL_HEADINGS.items():
                if re.search(pattern, value.lower()):
                    return label
        return None

    def decimal_mark(self) -> str | None:
        """A point or a comma."""
        marks = {**DECIMAL_MARKS, "dot": ".", ".": ".", ",": ","}
        return next((marks[value.lower()] for value in self._values("decimal") if value.lower() in marks), None)

    def unit_of(self, header: str) -> Unit | None:
        """From a legend of the column, such as ``Q: radiation in J/cm2`` or ``GHI Units``."""
        keys = (header.lower(), f"{header.lower()} units", f"{header.lower()} unit")
        legends = (value for key, value in self.pairs if key.strip().lower() in keys)
        return next(filter(None, map(find_unit, legends)), None)

    def common_unit(self) -> Unit | None:
        """The unit that is stated without naming a column."""
        return next(filter(None, map(parse_unit, self._values("unit"))), None)


def read_preamble(above: list[list[str]], header: list[list[str]], below: list[list[str]]) -> Preamble:
    """From the rows above the header, the header's own, and those below the data, all without their ``#``."""
    text = "\n".join("|".join(row) for row in above + header)
    vendor = next((vendor for vendor in VENDORS if re.search(vendor.signature, text, re.IGNORECASE)), _NO_VENDOR)
    unnamed = zip(vendor.first_row, above[0] if above else [], strict=False)
    return Preamble([*unnamed, *_pairs(above), *_pairs(below)], vendor)
