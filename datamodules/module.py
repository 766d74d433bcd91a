"""The LightningDataModule of one fold."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from solarnets.batch import Batch, Reading, Role
from solarnets.console import track
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.splits import Fold, solar_day
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError

Data = Windows | Pictures  # a data set: forecasts at issue times, or single labelled pictures


class _Batches(Dataset[Batch]):
    """Whole batches as items, so that nothing loops over samples."""

    def __init__(self, data: Any, reading: Reading) -> None:
        self.data, self.reading = data, reading

    def __getitem__(self, rows: Any) -> Batch:
        return self.data.batch(rows, self.reading.frames, self.reading.context)


def _in_runs(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


class _Shuffled(Sampler[np.ndarray]):
    """Full batches in an order that the seed and the epoch decide. Each process takes its share of each batch."""

    def __init__(self, module: "FoldData", rank: int, processes: int) -> None:
        self.module, self.rank, self.processes, self.epoch = module, rank, processes, module.first_epoch
        rows, reading = len(module.fold.train), module.reading
        self.size = max(processes, min(reading.size, rows) // processes * processes)
        self.count = max(-(-rows // self.size), reading.min_batches)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.ndarray]:
        rows, draw = self.module.fold.train, np.random.default_rng(self.module.epoch_seed(self.epoch))
        order = np.concatenate([draw.permutation(rows) for _ in range(-(-self.count * self.size // len(rows)))])
        batches = order[: self.count * self.size].reshape(self.count, self.size)
        return iter(np.sort(batches[:, self.rank :: self.processes]))


class FoldData(LightningDataModule):
    """Serves one fold, and is a :class:`solarnets.batch.Source`.

    Only shuffled training batches are shared out among processes. Each validates and tests all rows, in time
    order, so no row is doubled and running states see every row.

    Args:
        data: ``Windows`` or ``Pictures``.
        fold: The rows in each role.
        reading: How the model wants them.
        seed: Of the shuffling.
        workers: Processes that read frames for the loaders.
    """

    def __init__(self, data: Any, fold: Fold, reading: Reading, seed: int = 0, workers: int = 0) -> None:
        super().__init__()
        if reading.complete and (len(fold.train) or len(fold.validation)):
            train, validation = (rows[data.scored[rows].all(1)] for rows in fold[:2])
            if len(train) < 2 or not len(validation):
                raise InputError(
                    f"{data.store.info.source}: too few rows have a value at every horizon. "
                    "Give a record with fewer gaps, or fewer horizons."
                )
            fold = Fold(train, validation, fold.test)
        self.data, self.fold, self.reading, self.seed, self.workers = data, fold, reading, seed, workers
        self.first_epoch = 0

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint at the end of an epoch. Lightning draws a resumed epoch's order before ``set_epoch``."""
        return {"first_epoch": self.trainer.current_epoch + 1} if self.trainer else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.first_epoch = state_dict["first_epoch"]

    def _loader(self, batches: Any) -> DataLoader[Batch]:
        workers = self.workers if self.reading.frames else 0
        # With its own generator, a loader leaves the model's random numbers alone.
        return DataLoader(
            _Batches(self.data, self.reading), None, sampler=batches, num_workers=workers, generator=torch.Generator()
        )

    def train_dataloader(self) -> DataLoader[Batch]:
        if not self.reading.shuffle:
            return self._loader(_in_runs(self.fold.train, self.reading.size))
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return self._loader(_Shuffled(self, rank, processes))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_in_runs(self.fold.validation, self.reading.size))

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_in_runs(self.fold.test, self.reading.size))

    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _rows(self, role: Role) -> np.ndarray:
        return np.arange(len(self.data)) if role == "all" else getattr(self.fold, role)

    def epoch_seed(self, epoch: int, rank: int = -1) -> int:
        return int(np.random.SeedSequence([self.seed, epoch, rank + 1]).generate_state(1)[0])

    def count(self, role: Role) -> int:
        return len(self._rows(role))

    def sample(self, role: Role, limit: int, frames: bool = False) -> Batch:
        rows = self._rows(role)
        kept = min(limit, len(rows))
        return self.data.batch(rows[np.arange(kept) * len(rows) // kept], frames).moved(self._device())

    def stream(
        self,
        camera: str,
        role: Role,
        size: int,
        description: str,
        lead_in: int = 0,
        context: bool = False,
        limit: int | None = None,
    ) -> Iterator[Batch]:
        data, counted = self.data, self._rows(role)
        if role == "train":
            # A day on which nothing can be scored belongs to no fold, so every fit may see its frames.
            day = solar_day(data.time, data.layout.site["longitude"] or 0.0)
            counted = np.union1d(counted, np.flatnonzero(~np.isin(day, day[data.scored.any(1)])))
        fresh = np.flatnonzero(np.diff(data.cameras[camera].latest(data.time), prepend=-1))
        wanted = np.flatnonzero(np.isin(fresh, counted))
        if limit and len(wanted) > limit:
            wanted = wanted[np.arange(len(wanted)) // size % -(-len(wanted) // limit) == 0]
        runs = _in_runs(fresh[np.unique((wanted[:, None] - np.arange(lead_in + 1)).clip(min=0))], size)
        for rows in track(runs, description, len(runs)):
            batch = data.batch(rows, [camera], context)
            batch.inputs["time"] = batch.inputs.get(f"{camera}_time", batch.inputs["time"])
            batch.labels["counted"] = torch.from_numpy(np.isin(rows, fresh[wanted]))
            yield batch.moved(self._device())

    def grid(self, name: str) -> np.ndarray | None:
        return self.data.store.grids.get(name)

    def cache_path(self, key: str) -> Path:
        issued = hashlib.sha256(self.data.time.tobytes()).hexdigest()
        digest = hashlib.sha256(repr((key, self.data.layout, issued)).encode()).hexdigest()[:20]
        return self.data.store.path.with_suffix(f".{digest}.pt")
