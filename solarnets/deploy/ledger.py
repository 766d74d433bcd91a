"""An output that grows, in a way that survives being killed."""

import json
import os
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from solarnets.errors import InputError
from solarnets.files import JSON_SUFFIXES, atomic_path, table_text
from solarnets.predictors.decisions import NO_REQUEST

VERSION = 2  # in format 1, a single site's progress stands at the top, and names no model of its own

# What reading a damaged state file can raise.
_DAMAGE = (RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError, json.JSONDecodeError)
_MEND = "Name another output, or add overwrite=true to begin anew."

Progress = dict[str, Any]  # tensors and plain values


class Ledger:
    """Appends rows to an output, and records in ``<output>.state`` its length and the progress of its writer.

    A restart cuts the output back to that length and goes on from that progress, so no row is lost or doubled.

    Args:
        output: A CSV or JSON-lines file.
        model: The digest of the model that writes it.
        request: The settings that decide its columns, as text.
        columns: Of the rows to come. If they are given, another model may go on with an output that has the same.

    Attributes:
        memory: The state file.
        length: Bytes of the output that have been written.
    """

    def __init__(self, output: Path, model: str, request: str, columns: Sequence[str] = ()) -> None:
        self.output = output
        self.model = model
        self.request = request
        self.columns = list(columns)
        self.memory = output.with_name(f"{output.name}.state")
        self.length = 0

    def open(self, overwrite: bool, resume: Callable[[Progress], None], progress: Callable[[], Progress]) -> None:
        """Make the output ready to be appended to.

        Args:
            overwrite: Whether to begin anew.
            resume: Is given the progress that was last recorded, if there is any.
            progress: Gives the writer's present progress.
        """
        if self.memory.exists() and not overwrite:
            self._resume(resume)
        elif self.output.exists() and not overwrite:
            raise InputError(
                f"{self.output} exists, and has no {self.memory.name}. Name another output, or add overwrite=true."
            )
        self.record(progress())
        with self.output.open("ab") as file:
            file.truncate(self.length)

    def _check(self, saved: Progress) -> None:
        version = saved["version"]
        if version > VERSION:
            raise InputError(f"{self.memory} has format {version}, newer than {VERSION}. Upgrade solarnets.")
        if saved["model"] != self.model and not self.columns:
            raise InputError(f"{self.output} was written by another model. {_MEND}")
        begun_with = saved.get("request", str(NO_REQUEST))
        if begun_with != self.request:
            raise InputError(f"{self.output} was begun with {begun_with}, which sets its columns. {_MEND}")
        if self.output.exists() and self.output.stat().st_size < self.length:
            raise InputError(f"{self.output} is shorter than when it was last written. {_MEND}")
        if self.columns and self._written_columns() not in ([], self.columns):
            raise InputError(f"{self.output} has other columns than this model gives. {_MEND}")

    def _written_columns(self) -> list[str]:
        """Those of the output's first line, if it has a whole one."""
        if not self.output.exists():
            return []
        with self.output.open(encoding="utf-8") as file:
            line = file.readline()
        if not line.endswith("\n") or self.length == 0:
            return []
        return list(json.loads(line)) if self.output.suffix in JSON_SUFFIXES else line.strip().split(",")

    def _resume(self, resume: Callable[[Progress], None]) -> None:
        try:
            saved = torch.load(self.memory, weights_only=True)
            self.length = saved.get("length", 0)
            self._check(saved)
            resume(saved)
        except _DAMAGE as error:
            raise InputError(f"{self.memory} is damaged. {_MEND}") from error
        if not self.output.exists():  # it was rotated away
            self.length = 0

    def append(self, table: pd.DataFrame) -> None:
        """Add rows to the output. They last through a restart only once :meth:`record` has been called."""
        if not len(table):
            return
        with self.output.open("ab") as file:
            text = table_text(table, self.output.suffix, header=file.tell() == 0)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
            self.length = file.tell()

    def record(self, progress: Progress) -> None:
        """Write the state file."""
        own = {"version": VERSION, "model": self.model, "request": self.request, "length": self.length}
        with atomic_path(self.memory) as scratch:
            torch.save(own | progress, scratch)
