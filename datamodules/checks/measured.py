"""A record's measurements, as the checks take them."""

from typing import NamedTuple

import numpy as np

from solarnets.datamodules.splits import solar_day
from solarnets.datamodules.store import Record
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

MAX_DAYS = 40  # that are compared with a clear sky; more cost time and add no evidence
_MAX_ROWS = 20_000


class Measured(NamedTuple):
    """The rows that have a value.

    Attributes:
        time: The middle of each row's interval, in int64 UTC nanoseconds.
        values: As read, but never below 0.
        target: ``ghi``, ``dni`` or ``power``.
        step: Nanoseconds between rows.
        site: Where they were measured.
    """

    time: np.ndarray
    values: np.ndarray
    target: str
    step: int
    site: Site

    def days(self) -> np.ndarray:
        """Each row's solar day."""
        return solar_day(self.time, self.site.longitude or 0.0)

    def sample(self) -> "Measured":
        """Evenly spread days, and evenly spread rows of them."""
        day = self.days()
        days = np.unique(day)
        kept = np.flatnonzero(np.isin(day, days[:: -(-len(days) // MAX_DAYS)]))
        kept = kept[:: -(-len(kept) // _MAX_ROWS)]
        return self._replace(time=self.time[kept], values=self.values[kept])

    def has_clear_sky(self) -> bool:
        """Whether the cloudless value is known without learning it from these very rows."""
        return self.target != "power" or None not in (self.site.tilt, self.site.azimuth, self.site.capacity)

    def clear_sky(self, time: np.ndarray) -> np.ndarray:
        """The cloudless value at these times, if :meth:`has_clear_sky`."""
        return clear_sky(time, self.site, self.target)


def measured_in(record: Record) -> Measured:
    """Before quality control, which would hide the faults that the checks look for."""
    info = record.info
    known = np.isfinite(record.series["measured"])
    time = record.series["time"][known] - info.interval // 2
    return Measured(time, record.series["measured"][known].clip(min=0), info.target, info.step, Site(**info.site))
