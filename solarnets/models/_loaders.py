"""What a trainer was given, as a :class:`solarnets.batch.Source`: this package's data module, or any loaders."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from solarnets.batch import Batch, Layout, Role, Source
from solarnets.errors import InputError

_NS_PER_MINUTE = 60e9


def joined_batches(batches: list[Batch]) -> Batch:
    """Several batches as one."""
    inputs = {name: torch.cat([batch.inputs[name] for batch in batches]) for name in batches[0].inputs}
    labels = {name: torch.cat([batch.labels[name] for batch in batches]) for name in batches[0].labels}
    observed = torch.cat([batch.observed for batch in batches])
    return Batch(inputs, observed, torch.cat([batch.row for batch in batches]), labels)


def rows_of(batch: Batch, index: Tensor | slice) -> Batch:
    """The rows of a batch at these positions."""
    inputs = {name: value[index] for name, value in batch.inputs.items()}
    labels = {name: value[index] for name, value in batch.labels.items()}
    return Batch(inputs, batch.observed[index], batch.row[index], labels)


def _distinct(batch: Batch) -> Batch:
    """Each row once and in order, since an epoch may shuffle and repeat them."""
    _, first = np.unique(batch.row.numpy(), return_index=True)
    return rows_of(batch, torch.from_numpy(first))


class LoaderSource:
    """Answers a model from loaders. Their rows are gathered in memory, frames included if the model asks for those.

    Args:
        loaders: Of :class:`solarnets.batch.Batch`, by role. ``row`` must number the rows of all in time order.
        layout: What they hold.
        device: The model's.
    """

    def __init__(self, loaders: dict[Role, Iterable[Batch]], layout: Layout, device: torch.device) -> None:
        self._loaders = loaders
        self._layout = layout
        self._device = device
        self._seed = torch.initial_seed()
        self._gathered: dict[tuple[Role, bool], Batch] = {}

    def _without_frames(self, batch: Batch) -> Batch:
        heavy = {f"{name}{suffix}" for name in self._layout.cameras for suffix in ("", "_clip")}
        inputs = {name: value for name, value in batch.inputs.items() if name not in heavy}
        labels = {name: value for name, value in batch.labels.items() if name not in ("previous", "future")}
        return batch._replace(inputs=inputs, labels=labels)

    def _read(self, role: Role, frames: bool) -> Batch:
        batches = []
        for batch in self._loaders[role]:
            if not isinstance(batch, Batch):
                raise InputError(f"The {role} loader gives a {type(batch).__name__}. Let it give a solarnets.Batch.")
            batch = batch.moved(torch.device("cpu"))
            batches.append(batch if frames else self._without_frames(batch))
        if frames and (lacking := self._layout.cameras.keys() - batches[0].inputs.keys()):
            raise InputError(f"The {role} loader gives no {lacking.pop()}. Let its inputs hold the frames.")
        return joined_batches(batches)

    def _rows(self, role: Role, frames: bool = False) -> Batch:
        if role == "validation" and role not in self._loaders:
            role = "train"
        if (role, frames) not in self._gathered:
            roles = list(self._loaders) if role == "all" else [role]
            with torch.random.fork_rng(devices=[]):  # a loader that shuffles must not change the fit's numbers
                self._gathered[role, frames] = _distinct(joined_batches([self._read(each, frames) for each in roles]))
        return self._gathered[role, frames]

    @property
    def lacks_validation(self) -> bool:
        """Whether the training rows must stand in for validation rows."""
        return "validation" not in self._loaders

    def val_dataloader(self) -> Iterable[Batch]:
        return self._loaders["train" if self.lacks_validation else "validation"]

    def epoch_seed(self, epoch: int, rank: int = -1) -> int:
        return int(np.random.SeedSequence([self._seed, epoch, rank + 1]).generate_state(1)[0])

    def count(self, role: Role) -> int:
        row = self._rows(role).row
        return int(row[-1]) + 1 if role == "all" else len(row)  # models look rows up by their number

    def sample(self, role: Role, limit: int, frames: bool = False) -> Batch:
        rows = self._rows(role, frames)
        kept = min(limit, len(rows.row))
        return rows_of(rows, torch.arange(kept) * len(rows.row) // kept).moved(self._device)

    def fitted_rows(self, size: int) -> Iterator[Batch]:
        rows = self._rows("all", frames="picture" in self._layout.cameras)
        for index in torch.arange(len(rows.row)).split(size):
            yield rows_of(rows, index).moved(self._device)

    def _context(self, rows: Batch, camera: str, index: Tensor) -> dict[str, Tensor]:
        """The frames at the horizons of some of the ``rows``, as far as the others have them, and the Sun then."""
        time = rows.inputs["time"]
        leads = (_NS_PER_MINUTE * torch.tensor(self._layout.horizons, dtype=torch.float64)).long()
        valid = time[index, None] + leads
        half_step = round(self._layout.cameras[camera]["step"] * 1e9 / 2)
        later = torch.searchsorted(time, valid - half_step).clamp(max=len(time) - 1)
        future = rows.inputs[camera][later]
        future[(time[later] - valid).abs() > half_step] = torch.nan if future.is_floating_point() else 0
        return {"future": future, "future_sun": rows.inputs["sun"][later]}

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
        rows = self._rows(role, frames=True)
        frame_time = rows.inputs.get(f"{camera}_time", rows.inputs["time"])
        with_new_frame = frame_time.diff(prepend=frame_time.new_zeros(1)).nonzero()[:, 0]
        rows = rows_of(rows._replace(inputs=rows.inputs | {"time": frame_time}), with_new_frame)
        count = len(with_new_frame)
        stride = math.ceil(count / limit) if limit else 1
        for start in range(0, count, size * max(stride, 1)):
            index = torch.arange(start, min(start + size, count))
            batch = rows_of(rows, index)
            if context and "future" not in batch.labels:
                batch.labels.update(self._context(rows, camera, index))
            batch.labels["counted"] = torch.ones(len(index), dtype=torch.bool)
            yield batch.moved(self._device)

    def grid(self, name: str) -> np.ndarray | None:
        return None

    @cached_property
    def _cache(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="solarnets-")

    def cache_path(self, key: str) -> Path:
        """In a folder that lasts as long as this source, since nothing tells one loader's data from another's."""
        return Path(self._cache.name, f"{abs(hash(key))}.pt")


def _given(trainer: Trainer) -> dict[Role, Any]:
    """Lightning's holders of the loaders of the call that is running. It has no public name for them."""
    if trainer.state.fn == TrainerFn.FITTING:
        validation = trainer.fit_loop.epoch_loop.val_loop
        return {"train": trainer.fit_loop._data_source, "validation": validation._data_source}
    if trainer.state.fn == TrainerFn.PREDICTING:
        return {"test": trainer.predict_loop._data_source}
    loop = trainer.test_loop if trainer.state.fn == TrainerFn.TESTING else trainer.validate_loop
    return {"test": loop._data_source}


def _origin(loaders: dict[Role, Any]) -> Any:
    """The data module of this package that made all these loaders, for the roles that they are given in; if any."""
    datasets = {role: getattr(loader, "dataset", None) for role, loader in loaders.items()}
    origins = {getattr(dataset, "origin", None) for dataset in datasets.values()}
    in_own_roles = all(role in ("test", getattr(dataset, "role", None)) for role, dataset in datasets.items())
    return origins.pop() if len(origins) == 1 and in_own_roles else None


def source_of(trainer: Trainer, layout: Layout) -> Source:
    """The data of the trainer's running call, for a model with this layout."""
    given = _given(trainer)
    first, *_ = given.values()
    if hasattr(first.instance, "fitted_rows"):
        return cast(Source, first.instance)
    loaders = {role: holder.dataloader() for role, holder in given.items() if holder.is_defined()}
    if origin := _origin(loaders):  # it has the rows between theirs too, and a cache
        origin.trainer = trainer
        return cast(Source, origin)
    return LoaderSource(loaders, layout, trainer.strategy.root_device)
