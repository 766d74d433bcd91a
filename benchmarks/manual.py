"""Putting results into the manual. A case's tables stand between ``<!-- NAME -->`` and ``<!-- end -->``."""

import re
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock
from matplotlib.figure import Figure

from benchmarks.harness import RESULTS, ROOT, markdown_row
from solarnets.files import atomic_path, write_text
from solarnets.report.tables import Table

PAGES = (ROOT / "docs" / "benchmarks.md", ROOT / "checkpoints" / "README.md")
_DPI = 100


def markdown(table: Table) -> str:
    """A table under its title. A cell to which no figure applies gets a dash."""
    headers = [header or "Model" for header in table.headers]
    rows = [markdown_row([cell or "-" for cell in row]) for row in table.rows]
    return "\n".join([f"*{table.title}*", "", markdown_row(headers), "|---" * len(headers) + "|", *rows])


def write_tables(name: str, tables: Sequence[Table], pages: Sequence[Path] = PAGES) -> None:
    """Replace the block ``name`` in whichever page has it."""
    block = re.compile(rf"<!-- {name} -->\n.*?<!-- end -->", re.DOTALL)
    text = "\n\n".join([f"<!-- {name} -->", *map(markdown, tables), "<!-- end -->"])
    RESULTS.mkdir(exist_ok=True)
    with FileLock(RESULTS / "manual.lock"):
        page = next((page for page in pages if block.search(page.read_text(encoding="utf-8"))), None)
        if page is None:
            raise LookupError(f"{pages[0]} has no place for {name}. Add the lines <!-- {name} --> and <!-- end -->.")
        write_text(page, block.sub(lambda _: text, page.read_text(encoding="utf-8")))


def publish(name: str, tables: Sequence[Table]) -> None:
    """Show a case's tables, and write them into the manual."""
    print(*map(markdown, tables), sep="\n\n", end="\n\n")
    write_tables(name, tables)


def write_figure(name: str, figure: Figure) -> None:
    """As ``docs/<name>.png``."""
    with atomic_path(ROOT / "docs" / f"{name}.png") as scratch:
        figure.savefig(scratch, dpi=_DPI)
