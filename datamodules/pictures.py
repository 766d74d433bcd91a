"""Labelled pictures as a data set."""

import numpy as np
import torch

from solarnets.batch import Batch, Camera, Layout
from solarnets.datamodules.splits import VALIDATION_SHARE, Blocks, DayFolds, Days, Fold, Split
from solarnets.datamodules.store import Record
from solarnets.errors import InputError

PICTURE_TARGETS = ("mask", "class")
MIN_PICTURES = 3  # to train on

_OTHER_SPLITS_RUNS = 4  # contiguous runs for a split that states no count, as ``weeks`` has four folds
_VALIDATION_SLICES = 2 * VALIDATION_SHARE  # so that validation takes a slice from the middle and one from the end


class Pictures:
    """The pictures of a record that could be read with their labels, in the order of their times or names.

    Args:
        store: The data.

    Attributes:
        time: Each one's number in the record.
        names: Its file.
        label: Its class, or 0.
        day: The day of its capture, NaN if unknown.
        layout: What the batches hold.
        notes: What the user should know of the data.
    """

    def __init__(self, store: Record) -> None:
        info = store.info
        self.store = store
        self.time = store.frame_times["picture"]
        if "mask" in store.frame_times:
            self.time = np.intersect1d(self.time, store.frame_times["mask"])
        self.names = np.char.decode(store.grids["names"][self.time], "utf-8", "replace")
        self.label = store.series["label"][self.time].astype("int64")
        self.day = store.series["day"][self.time]
        self.notes = list(info.notes)

        ceilometer = store.grids.get("ceilometer")  # (picture, sample, layer, 2)
        details = {"ceilometer": None if ceilometer is None else list(ceilometer.shape[1:])}
        camera = Camera(shape=store.frame_shapes["picture"], step=0.0, max_gap=0.0, details=details)
        classes = info.details.get("classes", [])
        self.layout = Layout(info.target, cameras={"picture": camera}, classes=classes, simulated=info.simulated)

    def __len__(self) -> int:
        return len(self.time)

    def _load(self, name: str, rows: np.ndarray) -> torch.Tensor:
        stored_at = np.searchsorted(self.store.frame_times[name], self.time[rows])
        return torch.from_numpy(self.store.frames(name, stored_at))

    def batch(self, rows: np.ndarray, frames: object = True, context: bool = False) -> Batch:
        """Some of the pictures, as tensors on the CPU.

        Args:
            rows: Their positions, ``(batch,)``.
            frames: Whether the inputs hold the pictures themselves.
            context: Has no effect. It is there so that windows and pictures are read alike.

        Returns:
            The batch, with the labels ``class`` and, where there are masks, ``mask`` (-1 for an unlabelled pixel).
        """
        classes = torch.from_numpy(self.label[rows])
        inputs = {}
        labels = {"class": classes}
        if frames:
            inputs["picture"] = self._load("picture", rows)
        if "mask" in self.store.frame_times:
            labels["mask"] = self._load("mask", rows)
            inputs["valid"] = labels["mask"] >= 0
        if "ceilometer" in self.store.grids:
            samples = self.store.grids["ceilometer"][self.time[rows]]
            inputs["ceilometer"] = torch.from_numpy(samples)
        return Batch(inputs, classes[:, None].float(), torch.from_numpy(rows.copy()), labels)

    def _place(self, rows: np.ndarray) -> np.ndarray:
        """How far through its class each of these rows is, from 0 to 1; or through all, if they have times."""
        is_timed = self.store.info.details.get("timed")
        groups = np.zeros(len(rows)) if is_timed else self.label[rows]
        place = np.zeros(len(rows))
        for group in np.unique(groups):
            members = groups == group
            count = members.sum()
            place[members] = (np.arange(count) + 0.5) / count
        return place

    def _test_folds(self, split: Split) -> np.ndarray:
        """Each picture's test fold from 0, or -1 for one that is never tested."""
        place = self._place(np.arange(len(self)))
        if isinstance(split, Days):
            return np.where(place > 1 - split.test_share, 0, -1)
        if isinstance(split, DayFolds) and np.isfinite(self.day).all():
            _, day_numbers = np.unique(self.day, return_inverse=True)
            return day_numbers % split.count
        runs = split.count if isinstance(split, Blocks | DayFolds) else _OTHER_SPLITS_RUNS
        return (place * runs).astype(int)

    def _fold(self, is_tested: np.ndarray, repeat: int) -> Fold:
        rest = np.flatnonzero(~is_tested)
        slice_number = (self._place(rest) * _VALIDATION_SLICES).astype(int)
        is_aside = slice_number % VALIDATION_SHARE == VALIDATION_SHARE - 1
        return Fold(rest[~is_aside], rest[is_aside], np.flatnonzero(is_tested), repeat)

    def folds(self, split: Split, repeats: int = 1) -> list[Fold]:
        """Split into contiguous runs, in time or within each class; or with ``day_folds`` and capture times, by day.

        Of each fit's pictures, the fifth and the last tenth are set aside for validation.

        Args:
            split: Its kind, and its count or test share, say how.
            repeats: How often a cross-validation is run.

        Returns:
            The tested folds. If there are several, one more follows that trains on all the pictures.
        """
        assigned = self._test_folds(split)
        numbers = np.unique(assigned[assigned >= 0])
        cross_validates = len(numbers) > 1
        folds = []
        for repeat in range(repeats if cross_validates else 1):
            folds += [self._fold(assigned == number, repeat) for number in numbers]
        if cross_validates:
            none_tested = np.zeros(len(self), bool)
            folds.append(self._fold(none_tested, repeat=0))
        if not folds or not all(map(_is_large_enough, folds)):
            raise InputError(f"{self.store.info.source}: {len(self)} pictures are too few for the split. Give more.")
        return folds


def _is_large_enough(fold: Fold) -> bool:
    return len(fold.train) >= MIN_PICTURES and len(fold.validation) > 0
