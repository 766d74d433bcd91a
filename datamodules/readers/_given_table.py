"""A DataFrame, read through the same stages as a file."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular._plain import PlainTable, plain_frame
from solarnets.datamodules.readers.tabular.cells import Cells
from solarnets.datamodules.readers.tabular.header import sheet_of
from solarnets.datamodules.readers.tabular.numbers import DECIMAL_MARKS
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.workbooks import frame_cells
from solarnets.errors import NoRowsError

TABLE_NAME = "the DataFrame"  # in messages, where a file's name would stand


@dataclass(frozen=True)
class GivenTable(TableReader):
    """A DataFrame, with the settings of a table."""

    path: str | None = TABLE_NAME
    table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False, compare=False)

    def _tables(self) -> list[Path]:
        return [Path(str(self.path))]

    def cells(self) -> Cells:
        """The table as a file's text, with its header as line 1."""
        if not len(self.table):
            raise NoRowsError(f"{self.path} has no rows. Give at least two.")
        cells = frame_cells(self.table)
        return Cells(cells.set_axis(cells.index + 1), ",", 0)

    def _as_plain(self, path: Path) -> PlainTable | None:
        return plain_frame(self.table, path)

    def _sheet(self, path: Path, tail: int | None) -> Sheet:
        sheet = sheet_of(self.cells(), path, self.columns)
        has_text = any(map(pd.api.types.is_string_dtype, self.table.dtypes))
        if self.decimal or not has_text:  # 1.234 is then never a thousand
            sheet.cells.attrs["decimal"] = DECIMAL_MARKS[self.decimal or "point"]
        return sheet
