"""Splits in time. None of them shuffles: neighbouring rows are nearly copies of each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.errors import InputError

MIN_TRAINING_ROWS = 20
MIN_VALIDATION_ROWS = 5
VALIDATION_SHARE = 5  # one in so many training days
PURGE_MINUTES = 10.0


class Rows(NamedTuple):
    """The forecasts to split, in time order.

    Attributes:
        issue: int64 UTC nanoseconds.
        end: The last valid time of each.
        day: Its local solar day, counted from 1970.
    """

    issue: np.ndarray
    end: np.ndarray
    day: np.ndarray


class Fold(NamedTuple):
    """Positions of the rows in each role.

    Attributes:
        train: Fitted on.
        validation: Set aside from the training data, for choices and residuals.
        test: Scored. It is empty for the fit on all data.
        repeat: Counts the repetitions of a cross-validation, each with its own seed.
    """

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    repeat: int = 0


def solar_day(time: np.ndarray, longitude: float) -> np.ndarray:
    """Days since 1970 by mean solar time, so that a day's light is never cut in two."""
    return (time + int(longitude / 360 * DAY)) // DAY


def _clear_of(rows: Rows, candidates: np.ndarray, held: np.ndarray, margin: int) -> np.ndarray:
    """The candidates whose span from issue to last valid time is over ``margin`` from every held row's."""
    if not len(held):
        return candidates
    following = np.searchsorted(rows.end[held], rows.issue[candidates] - margin, "left")
    next_issue = np.append(rows.issue[held], np.iinfo("int64").max)[following]
    return candidates[next_issue > rows.end[candidates] + margin]


class Split(ABC):
    """Assigns rows to test folds, and sets validation data aside within each fit."""

    @abstractmethod
    def test_folds(self, rows: Rows) -> np.ndarray:
        """Each row's test fold from 0, or -1 for a row that is never tested."""

    def margin(self) -> int:
        """Nanoseconds to keep between rows of different roles."""
        return 0

    def validation(self, rows: Rows, available: np.ndarray, fold: int | None) -> tuple[np.ndarray, int]:
        """The available rows to set aside, and the margin around them: every fifth day, from the last."""
        days = np.unique(rows.day[available])
        if len(days) < 2:
            return available[len(available) - len(available) // VALIDATION_SHARE :], int(PURGE_MINUTES * MINUTE)
        return available[np.isin(rows.day[available], days[::-VALIDATION_SHARE])], 0

    def folds(self, rows: Rows, supervised: bool = True) -> list[Fold]:
        """The tested folds. If there are several, one more follows that trains on all the data.

        A fit that is not ``supervised`` learns nothing from later frames, so its training rows can validate it.
        """
        assigned = self.test_folds(rows)
        numbers: list[int | None] = list(range(assigned.max() + 1))
        numbers += [None] * (len(numbers) > 1)
        return [self._fold(rows, assigned, number, supervised) for number in numbers]

    def _fold(self, rows: Rows, assigned: np.ndarray, number: int | None, supervised: bool) -> Fold:
        test = np.flatnonzero(assigned == number)
        available = _clear_of(rows, np.flatnonzero(assigned != number), test, self.margin())
        if not supervised and len(available):
            return Fold(available, available, test)
        validation, margin = self.validation(rows, available, number)
        train = _clear_of(rows, np.setdiff1d(available, validation), validation, margin)
        if len(train) < MIN_TRAINING_ROWS or len(validation) < MIN_VALIDATION_ROWS:
            raise InputError(
                f"too little data for the split: a fold has {len(train)} training and {len(validation)} validation "
                f"rows, and needs {MIN_TRAINING_ROWS} and {MIN_VALIDATION_ROWS}. Give a longer record."
            )
        return Fold(train, validation, test)


def _day_numbers(rows: Rows, needed: int, name: str) -> np.ndarray:
    numbers = np.unique(rows.day, return_inverse=True)[1]
    if numbers.max() + 1 < needed:
        raise InputError(
            f"too little data for split={name}, which needs {needed} days; there are {numbers.max() + 1}. "
            "Give more days, or use split=blocks."
        )
    return numbers


def _check_folds(count: int, key: str) -> None:
    if not isinstance(count, int) or count < 3:
        raise InputError(f"{key}={count} cannot be used. Give a whole number from 3.")


@dataclass(frozen=True)
class Days(Split):
    """The last days are the test."""

    test_share: float = 0.25

    def test_folds(self, rows: Rows) -> np.ndarray:
        if not 0 < self.test_share < 1:
            raise InputError(f"split.test_share={self.test_share} cannot be used. Give a number between 0 and 1.")
        numbers = _day_numbers(rows, 2, "days")
        count = numbers.max() + 1
        return np.where(numbers >= count - max(1, int(count * self.test_share)), 0, -1)


@dataclass(frozen=True)
class DayFolds(Split):
    """Day i is in fold i modulo ``count``."""

    count: int = 5

    def test_folds(self, rows: Rows) -> np.ndarray:
        _check_folds(self.count, "split.count")
        return _day_numbers(rows, self.count, "day_folds") % self.count


@dataclass(frozen=True)
class Weeks(Split):
    """The week of the month is the fold. Days 22 to 31 are the fourth."""

    def test_folds(self, rows: Rows) -> np.ndarray:
        week = np.minimum((pd.to_datetime(rows.day, unit="D").day.to_numpy() - 1) // 7, 3)
        if len(np.unique(week)) < 4:
            raise InputError(
                "too little data for split=weeks, which needs days in all four weeks of the month. "
                "Give more days, or use split=days."
            )
        return week


@dataclass(frozen=True)
class Blocks(Split):
    """Contiguous blocks with equal numbers of rows, kept ``purge`` minutes apart. It works on one day."""

    count: int = 6
    purge: float = PURGE_MINUTES

    def test_folds(self, rows: Rows) -> np.ndarray:
        _check_folds(self.count, "split.count")
        if self.purge < 0:
            raise InputError(f"split.purge={self.purge} cannot be used. Give minutes from 0.")
        return np.arange(len(rows.issue)) * self.count // len(rows.issue)

    def margin(self) -> int:
        return int(self.purge * MINUTE)

    def validation(self, rows: Rows, available: np.ndarray, fold: int | None) -> tuple[np.ndarray, int]:
        """The block after the test block, or the last one."""
        block = self.count - 1 if fold is None else (fold + 1) % self.count
        return available[self.test_folds(rows)[available] == block], self.margin()


def folds_of(windows: Any, split: Split) -> list[Fold]:
    """One fold for each fit, in rows of ``Windows``. The last one's model is the one to keep."""
    usable = np.flatnonzero(windows.scored.any(1))
    issue = windows.time[usable]
    day = solar_day(issue, windows.layout.site["longitude"] or 0.0)
    last = np.maximum.accumulate(issue + (windows.scored[usable] * windows.leads).max(1))
    try:
        folds = split.folds(Rows(issue, last, day), windows.layout.target != "map")
    except InputError as error:
        raise InputError(f"{windows.store.info.source}: {error}") from error
    return [Fold(*(usable[rows] for rows in fold[:3])) for fold in folds]
