"""What a weather model has said of one site, and the contract of its sources."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import MINUTE, Plain, Reader
from solarnets.datamodules.store import StoreInfo
from solarnets.errors import InputError, _unless_fault
from solarnets.solar.site import Site

ALWAYS_KNOWN = 0  # in place of the issue time of a table that has none
TIMES = ("known", "start", "end")
ROLES = ("ghi", "dni", "dhi", "power", "temp_air")
LONGEST_STEP = 360 * MINUTE  # of a weather model; a longer one is a gap


@dataclass(frozen=True, eq=False)
class WeatherRows:
    """One site's forecasts.

    Attributes:
        source: What the user calls them.
        table: In the order of ``known``, from when a row may be used, and ``end``. Its ``start`` is its ``end`` if it
            is an instant. All three are UTC nanoseconds. It may have the ``ROLES``: irradiance in W/m2, another
            forecast of the power, and degrees Celsius.
        variables: Whatever else was forecast, by its header, row by row.
        reach: Nanoseconds ahead up to which a row is taken as known, or 0 if the rows say when they were.
        power_unit: Of ``power``, if it is stated.
        notes: How they were read, and what the user should know.
    """

    source: str
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=TIMES, dtype="int64"))
    variables: pd.DataFrame = field(default_factory=pd.DataFrame)
    reach: int = 0
    power_unit: str = ""
    notes: list[str] = field(default_factory=list)


class Asked(NamedTuple):
    """A site whose weather is wanted: its name, its place, and the reader and the label of its measurements."""

    name: str
    site: Site
    reader: Reader | None = None
    label: str | None = None


class WeatherSource(Protocol):
    """Gives sites' forecasts. While a site's have not changed, it gives the very same object again."""

    def rows(self, asked: Sequence[Asked]) -> list[WeatherRows | InputError]:
        """Each site's, or why it has none."""

    def described(self) -> Plain:
        """The settings by which a saved model finds the same source, in plain values."""

    def news(self) -> list[str]:
        """What the user should know since the last call, such as that a service is down."""
        return []


def rows_for(source: WeatherSource | None, name: str, reader: Reader, info: StoreInfo) -> WeatherRows | None:
    """One site's, for a record that is trained or scored on. ``None`` if it has none."""
    if source is None:
        return None
    asked = Asked(name, Site(**info.site), reader, info.details.get("label"))
    rows = _unless_fault(source.rows([asked])[0])
    rows = replace(rows, notes=rows.notes + source.news())
    if not (len(rows.table) or name):
        raise InputError(f"{rows.source} has no forecast for {info.source}. {' '.join(rows.notes)}")
    return rows if len(rows.table) else None


def local_steps(known: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each row's step within its run: the shorter of those to its neighbours, so that a missing row stretches none."""
    steps = np.where(np.diff(known) == 0, np.diff(time), LONGEST_STEP + 1)
    own = np.minimum(np.append(steps, LONGEST_STEP + 1), np.append(LONGEST_STEP + 1, steps))
    has_neighbour = own <= LONGEST_STEP
    usual = int(np.median(own[has_neighbour])) if has_neighbour.any() else 60 * MINUTE
    return np.where(has_neighbour, own, usual)
