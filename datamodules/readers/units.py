"""Units of power, energy, irradiance and irradiation, however a file spells them."""

import re
from typing import NamedTuple

from solarnets.errors import InputError

SECONDS_PER_HOUR = 3600.0
SQUARE_CM_PER_SQUARE_M = 1e4
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}

# A wrong code page turns the superscript 2 into up to three other characters.
_SQUARED = r"(?:\s*(?:\^|\*\*)?\s*[{(]?[-\u207b]?2[)}]?|[^\x00-\x7f]{1,3}|\?)"
_AREA = rf"(?:\s*(?:[/_.*\u00b7]|per)?\s*(?:(?P<length>c?m)(?:eters?|etres?)?{_SQUARED}|(?P<sqm>sq\.? ?m|qm)))"
_UNIT = re.compile(
    r"(?P<prefix>kilo|mega|[kmg])?"
    r"(?:(?P<watt_hour>w[ .\-\u00b7]?h|watt[ -]?hours?)|(?P<joule>joules?|j|w[ .]?s)|watts?|w)"
    rf"{_AREA}?(?:[ _]?(?:ac|dc))?(?![a-z])",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"[(\[{]([^()\[\]]*)[)\]}]")


class Unit(NamedTuple):
    """A unit that is understood.

    Attributes:
        name: Its plain spelling, such as ``kWh`` or ``J/cm2``.
        is_energy: Whether it measures an energy, and not a rate.
        per_area: Whether it is an irradiance or irradiation.
        factor: Turns it into W or J, per square metre where it is per area.
        prefix: Its multiple: empty, ``k``, ``M``, ``G`` or ``m``.
    """

    name: str
    is_energy: bool
    per_area: bool
    factor: float
    prefix: str


def _from_match(match: re.Match[str]) -> Unit:
    per_square_cm = (match["length"] or "").lower() == "cm"
    per_area = bool(match["length"] or match["sqm"])
    prefix = (match["prefix"] or "")[:1].upper().replace("K", "k")
    if prefix == "M" and per_square_cm:
        prefix = "m"  # headers are careless with case, and only mW/cm2 is ever meant as milli
    base = "Wh" if match["watt_hour"] else "J" if match["joule"] else "W"
    factor = _PREFIXES[prefix]
    if base == "Wh":
        factor *= SECONDS_PER_HOUR
    if per_square_cm:
        factor *= SQUARE_CM_PER_SQUARE_M
    area = "/cm2" if per_square_cm else "/m2" if per_area else ""
    return Unit(f"{prefix}{base}{area}", base != "W", per_area, factor, prefix)


def parse_unit(text: str) -> Unit | None:
    """The unit that the whole of ``text`` spells, such as ``W m**-2`` or ``[kWh]``."""
    match = _UNIT.fullmatch(text.strip().strip("[]()").strip())
    return _from_match(match) if match else None


def find_unit(text: str) -> Unit | None:
    """The unit within a header such as ``Energy (Wh)`` or ``ghi_w_m2``. One in brackets goes first, then the last."""
    for part in (*_BRACKETED.findall(text), text):
        words = re.finditer(r"(?<![^\W\d_])[^\W\d_]", part)
        matches = [match for word in words if (match := _UNIT.match(part, word.start()))]
        matches = [match for match in matches if _from_match(match).name != "J"]  # a lone J or WS is a name
        if matches:
            return _from_match(max(matches, key=lambda match: (match.end(), -match.start())))
    return None


def stated_unit(setting: str | None) -> Unit | None:
    """The unit that the user gave as ``data.unit``, if they gave one."""
    if setting is None:
        return None
    unit = parse_unit(str(setting))
    if unit is None:
        raise InputError(f"data.unit={setting} is not known. Write it like W/m2, J/cm2, Wh/m2, MJ/m2, kW or kWh.")
    return unit
