"""One reader's table with the frames of several."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from solarnets.datamodules.readers.interface import Recording
from solarnets.errors import InputError


@dataclass(frozen=True)
class CombinedReader:
    """``data`` with the readers under ``extra``, whose own tables are not used."""

    data: Any
    extra: dict[str, Any]

    def sources(self) -> list[Path]:
        return [file for reader in (self.data, *self.extra.values()) for file in reader.sources()]

    def read(self) -> Recording:
        whole = self.data.read()
        for name, reader in self.extra.items():
            part = reader.read()
            if not part.cameras or set(part.cameras) & set(whole.cameras):
                raise InputError(f"extra.{name} adds no new kind of frames. Give each kind once.")
            fields = {key: getattr(part, key) | getattr(whole, key) for key in ("cameras", "details", "grids")}
            whole = replace(whole, notes=whole.notes + part.notes, **fields)
        return whole
