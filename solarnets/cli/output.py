"""Results on standard output."""

import rich.box
import rich.table
from rich.console import Console

from solarnets.report.tables import Table


def show(*items: Table | str) -> None:
    """Print tables and lines."""
    console = Console(markup=False, highlight=False)
    for item in items:
        if isinstance(item, str):
            console.print(item, soft_wrap=True)
            continue
        columns = (rich.table.Column(header, justify="right", overflow="fold") for header in item.headers)
        table = rich.table.Table(*columns, title=item.title, box=rich.box.SIMPLE_HEAD, collapse_padding=True)
        for row in item.rows:
            table.add_row(*row)
        console.print(table)
