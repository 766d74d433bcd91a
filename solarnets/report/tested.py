"""What a model is given to draw its own figures from."""

from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from solarnets.batch import Batch, Layout


class Rows(Protocol):
    """A data set, as far as an illustration needs it.

    Attributes:
        layout: What its batches hold.
        time: Each row's issue time in UTC nanoseconds, ascending. Pictures have their number in its place.
    """

    layout: Layout
    time: np.ndarray

    def batch(self, rows: np.ndarray, frames: bool = False, context: bool = False) -> Batch:
        """The rows at these positions, on the CPU. ``Reading`` explains ``frames`` and ``context``."""


class Tested(NamedTuple):
    """A finished test.

    Attributes:
        data: The data set that was tested on.
        table: The rows of ``predictions.csv``, with the columns whose names start with an underscore.
        grids: The arrays without a time axis that the reader stored, such as a field's ``latitude``.
        folder: The run folder, for any further file that the model writes.
    """

    data: Rows
    table: pd.DataFrame
    grids: dict[str, np.ndarray]
    folder: Path
