"""A site that has no meter, as a record whose rows have no values."""

import time as clock
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import MINUTE, Recording
from solarnets.datamodules.readers.tabular.quantity import UNSTATED_POWER
from solarnets.errors import InputError

_STEP = 15 * MINUTE


@dataclass(frozen=True)
class Unmetered:
    """Has a row at every quarter of an hour from ``start`` to ``end``, or without them at the present one.

    Attributes:
        target: ``power`` or ``ghi``.
        start: In UTC nanoseconds.
        end: Likewise.
        unit: Of the capacity, if it is stated.
    """

    target: str = "power"
    start: int | None = None
    end: int | None = None
    unit: str | None = None
    path: str = "the site without a meter"

    def sources(self) -> list[Path]:
        return []

    def read(self) -> Recording:
        if self.start == 0:
            raise InputError("Without measurements there is no first row. Give start as a time.")
        first = self.start or self.end or clock.time_ns() // _STEP * _STEP
        time = np.arange(first - _STEP, max(self.end or 0, first) + 1, _STEP)
        unit = (self.unit or UNSTATED_POWER) if self.target == "power" else "W/m2"
        notes = ["There are no measurements, so nothing corrects the stated array and the weather model."]
        return Recording(pd.DataFrame({"observed": np.nan}, time), self.target, unit, "instant", notes=notes)
