"""JSON and JSON Lines as rows of cells. Single values around the table become a preamble of keys and values."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from solarnets.datamodules.readers.tabular.text import CUT, read_text
from solarnets.errors import InputError, NoRowsError

_STARTS_LIKE_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_TIME_KEY = re.compile(r"\d{4}-?\d\d-?\d\d|\d{9}")


class _Found(NamedTuple):
    """A table within a document: where it is, with places in lists left out, and the single values beside it."""

    place: str
    table: pd.DataFrame
    beside: dict[str, object]


def is_json(text: str) -> bool:
    """Whether the text starts with an object, or with an array of objects or arrays."""
    return bool(_STARTS_LIKE_JSON.match(text))


def _is_single(value: object) -> bool:
    return not isinstance(value, dict | list)


def _is_column(value: object) -> bool:
    return isinstance(value, list) and bool(value) and _is_single(value[0])


def _is_keyed_by_time(value: object) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(_TIME_KEY.match, value))


def _holds_table(record: dict) -> bool:
    return any(isinstance(value, list) and value and not _is_single(value[0]) for value in record.values())


def _table_of_object(node: dict) -> pd.DataFrame | None:
    """The table that an object is, in any of the forms that pandas and the common web services write."""
    if _is_column(node.get("columns")) and isinstance(rows := node.get("data", node.get("values")), list):
        table = pd.DataFrame(rows, columns=node["columns"], dtype=object)
        return table.set_axis(node["index"]).rename_axis("").reset_index() if "index" in node else table
    if _is_keyed_by_time(node):
        records = [value if isinstance(value, dict) else {"value": value} for value in node.values()]
        return pd.DataFrame(records, list(node), dtype=object).rename_axis("time").reset_index()
    if node and all(map(_is_keyed_by_time, node.values())):
        return pd.DataFrame(node, dtype=object).rename_axis("time").reset_index()
    columns = {name: value for name, value in node.items() if _is_column(value)}
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        return pd.DataFrame(columns, dtype=object)
    return None


def _table_of_array(node: list) -> pd.DataFrame | None:
    if node and all(isinstance(item, dict) and not _holds_table(item) for item in node):
        return pd.json_normalize(node).convert_dtypes().astype(object)
    if node and all(map(_is_column, node)):
        if all(isinstance(cell, str) and not cell[:1].isdigit() for cell in node[0]):
            return pd.DataFrame(node[1:], columns=node[0], dtype=object)
        return pd.DataFrame(node, dtype=object).rename(columns={0: "time", 1: "value"})
    return None


def _tables(node: object, place: str, beside: dict[str, object]) -> Iterator[_Found]:
    table = None
    children: list[tuple[str, object]] = []
    if isinstance(node, dict):
        table = _table_of_object(node)
        children = [(f"{place}.{name}", child) for name, child in node.items()]
        beside = {name: value for name, value in node.items() if _is_single(value)}
    elif isinstance(node, list):
        table = _table_of_array(node)
        children = [(place, child) for child in node]
    if table is not None:
        yield _Found(place, table, beside)
        return
    for child_place, child in children:
        yield from _tables(child, child_place, beside)


def _longest_table(document: object, path: Path) -> pd.DataFrame:
    """Tables at the same place in a list, such as one for each meter, are joined, with what tells them apart."""
    found = list(_tables(document, "", {}))
    if not found:
        raise NoRowsError(f"{path} is JSON without a list of rows. Export the values with their times.")
    place = max(found, key=lambda part: len(part.table)).place
    parts = [part for part in found if part.place == place]
    if len(parts) == 1:
        return parts[0].table
    return pd.concat([part.table.assign(**part.beside) for part in parts], ignore_index=True)


def _single_values(node: object) -> Iterator[list[str]]:
    """Each key and value outside any list."""
    if not isinstance(node, dict) or _is_keyed_by_time(node):
        return
    for name, value in node.items():
        if _is_single(value):
            yield [f"# {name}", str(value)]
        yield from _single_values(value)


def _as_cells(preamble: list[list[str]], table: pd.DataFrame) -> pd.DataFrame:
    text = table.astype(str).where(table.notna(), "").set_axis(range(table.shape[1]), axis=1)
    head = pd.DataFrame([dict(enumerate(map(str, row))) for row in (*preamble, table.columns)])
    rows = pd.concat([head, text], ignore_index=True).fillna("").astype(str)
    return rows.set_axis(rows.index - len(preamble))  # so that the first record is 1


def _json_lines(text: str, path: Path, growing: bool) -> tuple[pd.DataFrame, int]:
    lines = text.split("\n")[: -1 if growing else None]
    cut = lines.index(CUT) + 1 if CUT in lines else 0
    records = {}
    for number, line in enumerate(lines[cut:], cut + 1):
        if not line.strip() or line.startswith("#"):
            continue
        try:
            records[number] = json.loads(line)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {number} is no JSON ({error.msg}). Mend or delete that line.") from error
    table = _table_of_array(list(records.values()))
    if table is None:
        raise NoRowsError(f"{path} has no line with a record. Write one JSON object on each line.")
    rows = _as_cells([], table)
    return rows.set_axis([0, *list(records)[len(records) - len(table) :]]), cut


def _is_json_lines(text: str) -> bool:
    first_line = text.lstrip().partition("\n")[0]
    try:
        record = json.loads(first_line)
    except json.JSONDecodeError:
        return False
    return not any(_tables(record, "", {}))


def json_cells(text: str, path: Path, growing: bool) -> tuple[pd.DataFrame, int]:
    """The rows, indexed by line or record number, and the line of the cut as in ``Cells``."""
    try:
        if _is_json_lines(text):
            return _json_lines(text, path, growing)
        document = json.loads(read_text(path) if CUT in text else text)
        return _as_cells(list(_single_values(document)), _longest_table(document, path)), 0
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno} is no JSON ({error.msg}). Export it again.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is JSON whose rows do not form a table. Save it as CSV.") from error
