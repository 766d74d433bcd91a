"""The LightningDataModule of one fold."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from solarnets.batch import Batch
from solarnets.console import track
from solarnets.datamodules.splits import Fold, Rows, Split, solar_day
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError


class _Batches(Dataset[Batch]):
    """Whole batches as items, so that nothing loops over samples."""

    def __init__(self, windows: Windows, rows: np.ndarray, size: int, frames: bool = False) -> None:
        self.windows, self.rows, self.size, self.frames = windows, rows, size, frames

    def __len__(self) -> int:
        return -(-len(self.rows) // self.size)

    def __getitem__(self, index: int) -> Batch:
        return self.windows.batch(self.rows[index * self.size : (index + 1) * self.size], self.frames)


class FoldData(LightningDataModule):
    """Serves one fold's rows in time order. It is also a :class:`solarnets.batch.FrameSource`.

    Training and validation rows have a target at every horizon; test rows at one or more.
    """

    def __init__(self, windows: Windows, fold: Fold, batch_size: int = 1024) -> None:
        super().__init__()
        self.windows, self.fold, self.batch_size = windows, fold, batch_size

    def _loader(self, rows: np.ndarray) -> DataLoader[Batch]:
        return DataLoader(_Batches(self.windows, rows, self.batch_size), batch_size=None)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.fold.train)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.fold.validation)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.fold.test)

    def stream(self, size: int, description: str, training: bool = False) -> Iterator[Batch]:
        rows = np.arange(len(self.windows))
        if training:
            # A day on which nothing can be scored belongs to no fold, so every fit may see its frames.
            day = _days(self.windows)
            rows = np.union1d(self.fold.train, rows[~np.isin(day, day[self.windows.scored.any(1)])])
        batches = _Batches(self.windows, rows, size, frames=True)
        return track(map(batches.__getitem__, range(len(batches))), description, len(batches))

    def cache_path(self, key: str) -> Path:
        digest = hashlib.sha256(repr((key, self.windows.layout)).encode()).hexdigest()[:20]
        return self.windows.store.path.with_suffix(f".{digest}.pt")


def _days(windows: Windows) -> np.ndarray:
    return solar_day(windows.time, windows.layout.site["longitude"] or 0.0)


def fold_data(windows: Windows, split: Split, batch_size: int = 1024) -> list[FoldData]:
    """One data module for each fit that the split asks for. The last one's model is the one to keep."""
    usable = np.flatnonzero(windows.scored.any(1))
    complete = windows.scored[usable].all(1)
    issue = windows.time[usable]
    try:
        folds = split.folds(Rows(issue, issue + windows.leads[-1], _days(windows)[usable]))
    except InputError as error:
        raise InputError(f"{windows.store.info.source}: {error}") from error
    modules = []
    for fold in folds:
        train, validation = (usable[rows[complete[rows]]] for rows in (fold.train, fold.validation))
        if len(train) < 2 or not len(validation):
            raise InputError(
                f"{windows.store.info.source}: too few rows have a value at every horizon. "
                "Give a record with fewer gaps, or fewer horizons."
            )
        modules.append(FoldData(windows, Fold(train, validation, usable[fold.test]), batch_size))
    return modules
