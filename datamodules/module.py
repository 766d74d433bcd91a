"""The LightningDataModule of one fold."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from solarnets.batch import Batch, Layout, Reading, Role
from solarnets.console import track
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.splits import Fold, solar_day
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError

Data = Windows | Pictures  # a data set: forecasts at issue times, or single labelled pictures

_FEWEST_COMPLETE_ROWS = 2  # to train on
_ENOUGH_BATCHES = 100  # in an epoch; more rows than that takes may go into larger batches, which are quicker
_FRAMES_IN_BATCH = 64  # rows at most, where a model that asked for no frames is given them
_DIGEST_LENGTH = 20  # hexadecimal digits in a cache file's name


class _Batches(Dataset[Batch]):
    """Whole batches as items, so that nothing loops over samples.

    A sampler names a batch by its rows. A plain number stands for one of the ``runs`` of rows in time order, which
    Lightning takes when it turns shuffling off.

    Attributes:
        origin: The data module that made it.
        role: Of its rows there.
    """

    def __init__(self, origin: "FoldData", role: Role, reading: Reading, runs: list[np.ndarray]) -> None:
        history = reading.training_history if role == "train" else None
        self.origin = origin
        self.role = role
        self.data = cast(Windows, origin.data).with_history(history) if history else origin.data
        self.reading = reading
        self.runs = runs

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, key: np.ndarray | int) -> Batch:
        rows = key if isinstance(key, np.ndarray) else self.runs[key]
        return self.data.batch(rows, self.reading.frames, self.reading.context)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "origin": None}  # a worker has no use for it, or for its trainer


class _InOrder(DistributedSampler[int]):
    """All batches, for every process. As a ``DistributedSampler``, it is one that Lightning leaves alone."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))


def _in_runs(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _complete_rows(windows: Windows, fold: Fold) -> Fold:
    """The fold without the training and validation rows that lack a target at some horizon."""
    is_complete = np.asarray(windows.scored.all(1))
    train = fold.train[is_complete[fold.train]]
    validation = fold.validation[is_complete[fold.validation]]
    if len(train) < _FEWEST_COMPLETE_ROWS or not len(validation):
        raise InputError(
            f"{windows.store.info.source}: too few rows have a value at every horizon. "
            "Give a record with fewer gaps, or fewer horizons."
        )
    return Fold(train, validation, fold.test)


def _with_unscored_neighbours(windows: Windows, test: np.ndarray) -> np.ndarray:
    """The test rows, and the daytime rows that cannot be scored whose nearest scored row is one of them."""
    is_scored = windows.scored.any(1)
    scored = np.flatnonzero(is_scored)
    unscored = np.flatnonzero(~is_scored & (windows.sun[:, 0] > 0))
    nearest = scored[nearest_within(windows.time[scored], windows.time[unscored], np.iinfo("int64").max)]
    return np.union1d(test, unscored[np.isin(nearest, test)])


def _rows_of_unscored_days(windows: Windows) -> np.ndarray:
    """The rows of the days on which nothing can be scored. They belong to no fold, so every fit may see them."""
    day = solar_day(windows.time, windows.layout.site["longitude"] or 0.0)
    scored_days = day[windows.scored.any(1)]
    return np.flatnonzero(~np.isin(day, scored_days))


def _some_stretches(rows: np.ndarray, size: int, limit: int) -> np.ndarray:
    """About ``limit`` of the rows, as evenly spaced stretches of ``size``."""
    stretch = np.arange(len(rows)) // size
    stride = math.ceil(len(rows) / limit)
    return rows[stretch % stride == 0]


def _with_lead_in(positions: np.ndarray, lead_in: int) -> np.ndarray:
    """The positions and the ``lead_in`` before each, ascending."""
    earlier = positions[:, None] - np.arange(lead_in + 1)
    return np.unique(earlier.clip(min=0))


def _fitting_size(module: "FoldData") -> int:
    """Rows in a shuffled or a validation batch."""
    reading = module.reading
    grown = min(len(module.fold.train) // _ENOUGH_BATCHES, reading.largest_size or 0)
    return max(reading.size, grown)


class _Shuffled(DistributedSampler[np.ndarray]):
    """Full batches in an order that the seed and the epoch decide. Each process takes its share of each batch.

    Attributes:
        size: Rows in a batch over all processes, which is a multiple of their number.
        count: Batches in an epoch. The rows are repeated, in a new order, to fill them.
    """

    def __init__(self, module: "FoldData", rank: int, processes: int) -> None:
        self.module = module
        self.rank = rank
        self.processes = processes
        self.epoch = module.first_epoch
        rows = len(module.fold.train)
        share = max(1, min(_fitting_size(module), rows) // processes)
        self.size = share * processes
        self.count = max(math.ceil(rows / self.size), module.reading.min_batches)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.ndarray]:
        rows = self.module.fold.train
        generator = np.random.default_rng(self.module.epoch_seed(self.epoch))
        needed = self.count * self.size
        passes = math.ceil(needed / len(rows))
        order = np.concatenate([generator.permutation(rows) for _ in range(passes)])
        batches = order[:needed].reshape(self.count, self.size)
        own_share = batches[:, self.rank :: self.processes]
        batches_done = self.module.first_batch if self.epoch == self.module.first_epoch else 0
        return iter(np.sort(own_share[batches_done:]))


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

    Attributes:
        first_epoch: With ``first_batch``, where a resumed fit goes on.
        stopped_after: The batches done of the current epoch, if the fit is stopping before its end.
    """

    def __init__(self, data: Data, fold: Fold, reading: Reading, seed: int = 0, workers: int = 0) -> None:
        super().__init__()
        is_for_fitting = len(fold.train) or len(fold.validation)
        if reading.complete and is_for_fitting:
            fold = _complete_rows(cast(Windows, data), fold)  # only forecasters ask for every horizon
        self.data = data
        self.fold = fold
        self.reading = reading
        self.seed = seed
        self.workers = workers
        self.first_epoch = 0
        self.first_batch = 0
        self.stopped_after = 0

    def state_dict(self) -> dict[str, int]:
        """Where to go on from a checkpoint. Lightning draws a resumed epoch's order before ``set_epoch``."""
        if not self.trainer:
            return {}
        if self.stopped_after:
            return {"first_epoch": self.trainer.current_epoch, "first_batch": self.stopped_after}
        return {"first_epoch": self.trainer.current_epoch + 1}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.first_epoch = state_dict["first_epoch"]
        self.first_batch = state_dict.get("first_batch", 0)

    @property
    def layout(self) -> Layout:
        """What its batches hold, which is what a model is built for."""
        return self.data.layout

    def _track(self, runs: list[np.ndarray], description: str) -> Iterable[np.ndarray]:
        return track(runs, description, len(runs))

    def _reading(self) -> Reading:
        """How the loaders that are made now read."""
        return self.reading

    def _loader(self, role: Role, rows: np.ndarray, size: int, order: _Shuffled | None = None) -> DataLoader[Batch]:
        reading = self._reading()
        if reading.frames and not self.reading.frames:
            size = min(size, _FRAMES_IN_BATCH)
        batches = _Batches(self, role, reading, _in_runs(rows, size))
        return DataLoader(
            batches,
            batch_size=None,  # each item is a batch already
            sampler=order or _InOrder(len(batches)),
            num_workers=self.workers if reading.frames else 0,
            generator=torch.Generator(),  # with its own, a loader leaves the model's random numbers alone
        )

    def train_dataloader(self) -> DataLoader[Batch]:
        rank = self.trainer.global_rank if self.trainer else 0
        processes = self.trainer.world_size if self.trainer else 1
        order = _Shuffled(self, rank, processes) if self.reading.shuffle else None
        return self._loader("train", self.fold.train, self.reading.size, order)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("validation", self.fold.validation, _fitting_size(self))

    def _test_rows(self) -> np.ndarray:
        if self.reading.continuous and isinstance(self.data, Windows):
            return _with_unscored_neighbours(self.data, self.fold.test)
        return self.fold.test

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test", self._test_rows(), self.reading.size)

    def predict_dataloader(self) -> DataLoader[Batch]:
        """The test rows."""
        return self.test_dataloader()

    def _stretch(self, count: int) -> Batch:
        """So many consecutive rows with their frames, from the first of the test on, or else of the validation."""
        first = self.fold.test[0] if len(self.fold.test) else self.fold.validation[0]
        first = max(0, min(first, len(self.data) - count))
        return self.data.batch(np.arange(first, min(first + count, len(self.data))), True, self.reading.context)

    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _rows(self, role: Role) -> np.ndarray:
        return np.arange(len(self.data)) if role == "all" else getattr(self.fold, role)

    def epoch_seed(self, epoch: int, rank: int = -1) -> int:
        """A seed for one epoch of the process ``rank``, or by default one that all processes share."""
        sequence = np.random.SeedSequence([self.seed, epoch, rank + 1])
        return int(sequence.generate_state(1)[0])

    def count(self, role: Role) -> int:
        """How many rows have the role."""
        return len(self._rows(role))

    def sample(self, role: Role, limit: int, frames: bool = False) -> Batch:
        """At most ``limit`` rows of the role, evenly spaced, on the model's device."""
        rows = self._rows(role)
        kept = min(limit, len(rows))
        evenly_spaced = np.arange(kept) * len(rows) // kept
        return self.data.batch(rows[evenly_spaced], frames).moved(self._device())

    def fitted_rows(self, size: int) -> Iterator[Batch]:
        """The training and validation rows together, in time order and in batches of ``size``."""
        for rows in _in_runs(np.union1d(self.fold.train, self.fold.validation), size):
            yield self.data.batch(rows).moved(self._device())

    def _untested_rows(self, size: int) -> Iterator[Batch]:
        """:meth:`fitted_rows` with the other rows of the days that hold no test row, for a memory to run over."""
        day = solar_day(self.data.time, self.layout.site["longitude"] or 0.0)
        others = np.flatnonzero(~np.isin(day, day[self.fold.test]))
        for rows in _in_runs(np.unique(np.concatenate([others, self.fold.train, self.fold.validation])), size):
            yield self.data.batch(rows).moved(self._device())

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
        """The rows that bring a new frame of a camera, in time order.

        Args:
            camera: Its name.
            role: Of the rows. ``train`` includes the days on which nothing can be scored.
            size: Rows in a batch.
            description: For the progress bar.
            lead_in: Frames by which each stretch of rows starts early.
            context: Whether the labels hold the frame before and those at the horizons.
            limit: Rows beyond which only some stretches of ``size`` are taken.

        Yields:
            Batches on the model's device. Their ``time`` is the frame's, and the label ``counted`` is false in a
            lead-in.
        """
        windows = cast(Windows, self.data)  # single pictures form no stream
        in_role = self._rows(role)
        if role == "train":
            in_role = np.union1d(in_role, _rows_of_unscored_days(windows))
        frame_of_row = windows.cameras[camera].latest(windows.time)
        with_new_frame = np.flatnonzero(np.diff(frame_of_row, prepend=-1))
        wanted = np.flatnonzero(np.isin(with_new_frame, in_role))  # positions in with_new_frame
        if limit and len(wanted) > limit:
            wanted = _some_stretches(wanted, size, limit)
        counted = with_new_frame[wanted]
        streamed = with_new_frame[_with_lead_in(wanted, lead_in)]

        runs = _in_runs(streamed, size)
        for rows in self._track(runs, description):
            batch = windows.batch(rows, [camera], context)
            batch.inputs["time"] = batch.inputs.get(f"{camera}_time", batch.inputs["time"])
            batch.labels["counted"] = torch.from_numpy(np.isin(rows, counted))
            yield batch.moved(self._device())

    def grid(self, name: str) -> np.ndarray | None:
        """An array that the reader stored, or ``None``."""
        return self.data.store.grids.get(name)

    def cache_path(self, key: str) -> Path:
        """A file beside the store, for what ``key``, the layout and the issue times determine."""
        issued = hashlib.sha256(self.data.time.tobytes()).hexdigest()
        identity = repr((key, self.data.layout, issued))
        digest = hashlib.sha256(identity.encode()).hexdigest()
        return self.data.store.path.with_suffix(f".{digest[:_DIGEST_LENGTH]}.pt")
