"""An output that grows, in a way that survives being killed."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from solarnets.console import say
from solarnets.deploy._output import CONDITION_COLUMNS
from solarnets.errors import InputError
from solarnets.files import JSON_SUFFIXES, _write_durably, table_text
from solarnets.predictors.decisions import NO_REQUEST

VERSION = 2  # in format 1, a single site's progress stands at the top, and names no model of its own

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
        self._lacking: list[str] = []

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
        written = self._written_columns()
        added = [name for name in CONDITION_COLUMNS if name in self.columns]  # since version 0.4
        self._lacking = [name for name in added if written and name not in written]
        if self._lacking:
            say(f"{self.output} goes on without the columns {' and '.join(self._lacking)}. Move it away to get them.")
        if self.columns and written not in ([], [name for name in self.columns if name not in self._lacking]):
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

    def _loaded(self) -> Progress | None:
        """The state file's content, or ``None`` if it is damaged."""
        content = io.BytesIO(self.memory.read_bytes())
        try:
            is_whole = zipfile.ZipFile(content).testzip() is None  # torch does not check the sums
            content.seek(0)
            saved = torch.load(content, weights_only=True)
            return saved if is_whole and {"version", "model"} <= saved.keys() else None
        except Exception:  # damaged bytes can raise anything
            return None

    def _rebuilt(self) -> Progress:
        """From the output alone: each site's last forecast. One that may be cut off at its end is given again."""
        content = self.output.read_bytes() if self.output.exists() else b""
        lines = content[: content.rfind(b"\n") + 1].splitlines(keepends=True)
        is_json = self.output.suffix in JSON_SUFFIXES
        saved = {"version": VERSION, "model": self.model, "request": self.request, "length": 0, "sites": {}}
        if len(lines) <= (not is_json):
            return saved
        try:
            text = io.BytesIO(b"".join(lines))
            rows = (
                pd.read_json(text, lines=True, dtype=False)
                if is_json
                else pd.read_csv(text, dtype=str, na_filter=False)
            )
            issue = pd.to_datetime(rows["issue_time"], utc=True, format="ISO8601").dt.as_unit("ns")
            site = rows.get("site", pd.Series("", rows.index))
            last = (issue == issue.iloc[-1]) & (site == site.iloc[-1]) & (rows["status"] == rows["status"].iloc[-1])
            is_cut = last.sum() < rows["horizon_min"][issue.notna()].nunique() or last.all()
        except (ValueError, LookupError) as error:
            raise InputError(f"{self.memory} and {self.output} are both damaged. Name another output.") from error
        kept = len(rows) - int(last[::-1].cummin().sum()) * is_cut
        is_forecast = (rows.index < kept) & (rows["status"] != "stale") & issue.notna()
        lost = f"{self.memory} was damaged, so the model"
        sites: Progress = {}
        for name, time in issue[is_forecast].groupby(site).max().items():
            own = {"model": "", "cursor": time.value, "written": time.value, "stale": 0, "lost": lost}
            sites |= dict.fromkeys({str(name), str(name).removeprefix("'")}, own)  # a CSV may have made it inert
        return saved | {"length": sum(map(len, lines[: kept + (not is_json)])), "sites": sites}

    def _resume(self, resume: Callable[[Progress], None]) -> None:
        saved = self._loaded()
        if saved is None and not self.columns:
            raise InputError(f"{self.memory} is damaged. {_MEND}")
        saved = saved or self._rebuilt()
        try:
            self.length = saved.get("length", 0)
            self._check(saved)
            resume(saved)
        except (LookupError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{self.memory} does not suit {self.output}. {_MEND}") from error
        if not self.output.exists():  # it was rotated away
            self.length = 0

    def append(self, table: pd.DataFrame) -> None:
        """Add rows to the output. They last through a restart only once :meth:`record` has been called."""
        if not len(table):
            return
        with self.output.open("ab") as file:
            self._lacking = self._lacking if file.tell() else []
            text = table_text(table.drop(columns=self._lacking), self.output.suffix, header=file.tell() == 0)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
            self.length = file.tell()

    def record(self, progress: Progress) -> None:
        """Write the state file."""
        own = {"version": VERSION, "model": self.model, "request": self.request, "length": self.length}
        content = io.BytesIO()
        torch.save(own | progress, content)
        _write_durably(self.memory, content.getvalue())
