"""The files that a setting names."""

import glob
from pathlib import Path

from solarnets.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".parquet", ".xlsx")
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
HIDDEN = (".", "~$")  # how the names of hidden files and of Excel's lock files start


def find_tables(path: str | None, key: str = "data.path", suffixes: tuple[str, ...] = SUFFIXES) -> list[Path]:
    """The files that a file name, a folder or a glob stands for, in name order.

    Args:
        path: What the user gave.
        key: The setting that holds it, for messages.
        suffixes: Of the files that are taken from a folder, gzipped or not.
    """
    if path is None:
        raise InputError("No data is named. Add data.path=FILE, a folder or a glob.")
    given = Path(str(path)).expanduser()
    if given.is_dir():
        files = [file for file in given.iterdir() if _has_suffix(file, suffixes)]
        if not files and suffixes == SUFFIXES:  # beside other tables, JSON is more likely to be settings or scores
            files = [file for file in given.iterdir() if _has_suffix(file, JSON_SUFFIXES)]
        if not files:
            raise InputError(f"{given} holds no {', '.join(suffixes)} file. Point {key} at the files.")
        return sorted(files)
    if given.exists():
        return [given]
    files = [Path(name) for name in glob.glob(str(given))]  # noqa: PTH207
    if not files:
        raise InputError(f"{given} does not exist. Check {key}; it is relative to {Path.cwd()}.")
    return sorted(files)


def _has_suffix(file: Path, suffixes: tuple[str, ...]) -> bool:
    name = file.name.lower().removesuffix(".gz")
    return name.endswith(suffixes) and not name.startswith(HIDDEN)
