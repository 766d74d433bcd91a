"""Labelled pictures as a data set."""

import numpy as np
import torch

from solarnets.batch import Batch, Camera, Layout
from solarnets.datamodules.splits import VALIDATION_SHARE, Blocks, DayFolds, Days, Fold, Split
from solarnets.datamodules.store import Record
from solarnets.errors import InputError

PICTURE_TARGETS = ("mask", "class")
MIN_PICTURES = 3  # to train on


class Pictures:
    """The pictures of a record that could be read with their labels, in the order of their times or names.

    Attributes:
        time: Each one's number in the record.
        names: Its file.
        label: Its class, or 0.
        day: The day of its capture, NaN if unknown.
    """

    def __init__(self, store: Record) -> None:
        self.store, info = store, store.info
        self.time = store.frame_times["picture"]
        if "mask" in store.frame_times:
            self.time = np.intersect1d(self.time, store.frame_times["mask"])
        self.names = np.char.decode(store.grids["names"][self.time], "utf-8", "replace")
        self.label, self.day = store.series["label"][self.time].astype("int64"), store.series["day"][self.time]
        self.notes = list(info.notes)
        details = {"ceilometer": list(store.grids["ceilometer"].shape[1:]) if "ceilometer" in store.grids else None}
        camera = Camera(shape=store.frame_shapes["picture"], step=0.0, max_gap=0.0, details=details)
        classes = info.details.get("classes", [])
        self.layout = Layout(info.target, cameras={"picture": camera}, classes=classes, simulated=info.simulated)

    def __len__(self) -> int:
        return len(self.time)

    def _load(self, name: str, rows: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(self.store.frames(name, np.searchsorted(self.store.frame_times[name], self.time[rows])))

    def batch(self, rows: np.ndarray, frames: object = True, context: bool = False) -> Batch:
        """The pictures at positions ``rows``."""
        inputs, labels = {}, {"class": torch.from_numpy(self.label[rows])}
        if frames:
            inputs["picture"] = self._load("picture", rows)
        if "mask" in self.store.frame_times:
            labels["mask"] = self._load("mask", rows)
            inputs["valid"] = labels["mask"] >= 0
        if "ceilometer" in self.store.grids:
            inputs["ceilometer"] = torch.from_numpy(self.store.grids["ceilometer"][self.time[rows]])
        return Batch(inputs, labels["class"][:, None].float(), torch.from_numpy(rows.copy()), labels)

    def _place(self, rows: np.ndarray) -> np.ndarray:
        """How far through its class each of these rows is, from 0 to 1; or through all, if they have times."""
        place, labels = np.zeros(len(rows)), self.label[rows] * (not self.store.info.details.get("timed"))
        for label in np.unique(labels):
            own = labels == label
            place[own] = (np.arange(own.sum()) + 0.5) / own.sum()
        return place

    def folds(self, split: Split, repeats: int = 1) -> list[Fold]:
        """Contiguous runs, in time or within each class; or with ``day_folds`` and capture times, whole days.

        Every fifth of the training pictures' tenths, counted from the last, is set aside for validation.
        """
        rows = np.arange(len(self))
        if isinstance(split, Days):
            assigned = np.where(self._place(rows) > 1 - split.test_share, 0, -1)
        elif isinstance(split, DayFolds) and np.isfinite(self.day).all():
            assigned = np.unique(self.day, return_inverse=True)[1] % split.count
        else:
            assigned = (self._place(rows) * (split.count if isinstance(split, Blocks | DayFolds) else 4)).astype(int)
        numbers = np.unique(assigned[assigned >= 0]).tolist()
        folds = []
        for repeat, number in [(r, n) for r in range(repeats if len(numbers) > 1 else 1) for n in numbers] + [
            (0, -2)
        ] * (len(numbers) > 1):
            rest = rows[assigned != number]
            aside = (self._place(rest) * 2 * VALIDATION_SHARE).astype(int) % VALIDATION_SHARE == VALIDATION_SHARE - 1
            folds.append(Fold(rest[~aside], rest[aside], rows[assigned == number], repeat))
        if not folds or any(len(fold.train) < MIN_PICTURES or not len(fold.validation) for fold in folds):
            raise InputError(f"{self.store.info.source}: {len(self)} pictures are too few for the split. Give more.")
        return folds
