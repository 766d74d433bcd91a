"""One reader's table with the frames of several."""

from dataclasses import dataclass, replace
from pathlib import Path

from solarnets.datamodules.readers.interface import Reader, Recording
from solarnets.errors import InputError


@dataclass(frozen=True)
class CombinedReader:
    """``data`` with the readers under ``extra``, whose own tables are not used."""

    data: Reader
    extra: dict[str, Reader]

    def sources(self) -> list[Path]:
        readers = [self.data, *self.extra.values()]
        return [file for reader in readers for file in reader.sources()]

    def read(self) -> Recording:
        whole = self.data.read()
        for name, reader in self.extra.items():
            part = reader.read()
            if not part.cameras or set(part.cameras) & set(whole.cameras):
                raise InputError(f"extra.{name} adds no new kind of frames. Give each kind once.")
            whole = replace(
                whole,
                cameras=part.cameras | whole.cameras,
                details=part.details | whole.details,  # where both have a key, the earlier reader's stands
                grids=part.grids | whole.grids,
                notes=whole.notes + part.notes,
            )
        return whole
