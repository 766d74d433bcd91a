"""Results on standard output."""

import rich.box
import rich.table
from rich.console import Console

from solarnets.report.tables import Table


def _for_terminal(table: Table) -> rich.table.Table:
    drawn = rich.table.Table(title=table.title, box=rich.box.SIMPLE_HEAD, collapse_padding=True)
    for header in table.headers:
        drawn.add_column(header, justify="right", overflow="fold")
    for row in table.rows:
        drawn.add_row(*row)
    return drawn


def show(*items: Table | str) -> None:
    """Print tables and lines as they are: brackets are not markup, and a long path is not broken."""
    console = Console(markup=False, highlight=False)
    for item in items:
        if isinstance(item, str):
            console.print(item, soft_wrap=True)
        else:
            console.print(_for_terminal(item))
