"""Splits in time. None of them shuffles: neighbouring rows are nearly copies of each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.frames import _sources_in
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.errors import InputError
from solarnets.sources import _Network

if TYPE_CHECKING:
    from solarnets.datamodules.windows import Windows

MIN_TRAINING_ROWS = 20
MIN_VALIDATION_ROWS = 5
VALIDATION_SHARE = 5  # one in so many training days
PURGE_MINUTES = 10.0  # kept between rows of different roles, where whole days do not part them
NETWORK_PURGE_MINUTES = _Network.purge

_FEWEST_FOLDS = 3  # one each to test, to validate and to train on
_WEEKS_IN_MONTH = 4
_DAYS_IN_WEEK = 7
_NEVER = np.iinfo("int64").max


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


class SetAside(NamedTuple):
    """The positions of a fit's validation rows, and the nanoseconds that its training rows keep from them."""

    rows: np.ndarray
    margin: int


def solar_time_offset(longitude: float) -> int:
    """Nanoseconds by which mean solar time is ahead of UTC, at a longitude in degrees east."""
    return int(longitude / 360 * DAY)


def solar_day(time: np.ndarray, longitude: float) -> np.ndarray:
    """Days since 1970 by mean solar time, so that a day's light is never cut in two."""
    return (time + solar_time_offset(longitude)) // DAY


def _clear_of(rows: Rows, candidates: np.ndarray, held: np.ndarray, margin: int) -> np.ndarray:
    """The candidates whose span from issue to last valid time is over ``margin`` from every held row's."""
    if not len(held):
        return candidates
    starts = rows.issue[candidates] - margin
    ends = rows.end[candidates] + margin
    # Both times ascend, so only the first held row that ends after a candidate starts can be the first to touch it.
    next_held = np.searchsorted(rows.end[held], starts, "left")
    next_issue = np.append(rows.issue[held], _NEVER)[next_held]
    return candidates[next_issue > ends]


class Split(ABC):
    """Assigns rows to test folds, and sets validation data aside within each fit."""

    @abstractmethod
    def test_folds(self, rows: Rows) -> np.ndarray:
        """Each row's test fold from 0, or -1 for a row that is never tested."""

    def suited_to(self, windows: "Windows") -> "Split":
        """This split, with what it leaves open settled for the data."""
        return self

    def margin(self) -> int:
        """Nanoseconds to keep between rows of different roles."""
        return 0

    def validation(self, rows: Rows, available: np.ndarray, fold: int | None) -> tuple[np.ndarray, int]:
        """Set aside every fifth day, counted from the last; or of a single day, its last fifth.

        Args:
            rows: All the rows.
            available: The positions of those that this fit may use.
            fold: The number of its test fold, or ``None`` for the fit on all data.

        Returns:
            The positions to set aside, and the nanoseconds that training rows keep from them.
        """
        day = rows.day[available]
        days = np.unique(day)
        if len(days) < 2:
            first_aside = len(available) - len(available) // VALIDATION_SHARE
            return SetAside(available[first_aside:], margin=int(PURGE_MINUTES * MINUTE))
        # Forecasts that reach into other days cost the days around each stretch, so the stretches are longer.
        reach_days = round(float(np.median(rows.end[available] - rows.issue[available])) / DAY)
        stretch = max(1, min(VALIDATION_SHARE * reach_days, len(days) // VALIDATION_SHARE))
        is_aside = np.isin(day, days[::-1][np.arange(len(days)) // stretch % VALIDATION_SHARE == 0])
        return SetAside(available[is_aside], margin=0)

    def folds(self, rows: Rows, supervised: bool = True) -> list[Fold]:
        """Give each row its role in each fit.

        Args:
            rows: The forecasts to split.
            supervised: False for a fit that learns nothing from later frames, so that its training rows can
                validate it.

        Returns:
            The tested folds. If there are several, one more follows that trains on all the data.
        """
        assigned = self.test_folds(rows)
        count = assigned.max() + 1
        folds = [self._fold(rows, assigned, number, supervised) for number in range(count)]
        if count > 1:
            folds.append(self._fold(rows, assigned, None, supervised))
        return folds

    def _fold(self, rows: Rows, assigned: np.ndarray, number: int | None, supervised: bool) -> Fold:
        """The fold that tests the rows assigned to ``number``. With ``None``, it tests no row."""
        test = np.flatnonzero(assigned == number)
        untested = np.flatnonzero(assigned != number)
        available = _clear_of(rows, untested, test, self.margin())
        if not supervised and len(available):
            return Fold(train=available, validation=available, test=test)
        validation, margin = self.validation(rows, available, number)
        rest = np.setdiff1d(available, validation)
        train = _clear_of(rows, rest, validation, margin)
        if len(train) < MIN_TRAINING_ROWS or len(validation) < MIN_VALIDATION_ROWS:
            raise InputError(
                f"too little data for the split: a fold has {len(train)} training and {len(validation)} validation "
                f"rows, and needs {MIN_TRAINING_ROWS} and {MIN_VALIDATION_ROWS}. Give a longer record."
            )
        return Fold(train, validation, test)


def _day_numbers(rows: Rows, needed: int, name: str) -> np.ndarray:
    """Each row's day, counted from 0 over the days that have rows. The split ``name`` needs so many of them."""
    days, numbers = np.unique(rows.day, return_inverse=True)
    if len(days) < needed:
        raise InputError(
            f"too little data for split={name}, which needs {needed} days; there are {len(days)}. "
            "Give more days, or use split=blocks."
        )
    return numbers


def _check_folds(count: int) -> None:
    if not isinstance(count, int) or count < _FEWEST_FOLDS:
        raise InputError(f"split.count={count} cannot be used. Give a whole number from {_FEWEST_FOLDS}.")


@dataclass(frozen=True)
class Days(Split):
    """The last ``test_share`` of the days are the test, and at least one day is."""

    test_share: float = 0.25

    def test_folds(self, rows: Rows) -> np.ndarray:
        if not 0 < self.test_share < 1:
            raise InputError(f"split.test_share={self.test_share} cannot be used. Give a number between 0 and 1.")
        numbers = _day_numbers(rows, 2, "days")
        count = numbers.max() + 1
        test_days = max(1, int(count * self.test_share))
        is_tested = numbers >= count - test_days
        return np.where(is_tested, 0, -1)


@dataclass(frozen=True)
class DayFolds(Split):
    """Day i is in fold i modulo ``count``."""

    count: int = 5

    def test_folds(self, rows: Rows) -> np.ndarray:
        _check_folds(self.count)
        return _day_numbers(rows, self.count, "day_folds") % self.count


@dataclass(frozen=True)
class Weeks(Split):
    """The week of the month is the fold. Days 22 to 31 are the fourth."""

    def test_folds(self, rows: Rows) -> np.ndarray:
        day_of_month = pd.to_datetime(rows.day, unit="D").day.to_numpy()
        whole_weeks_before = (day_of_month - 1) // _DAYS_IN_WEEK
        week = np.minimum(whole_weeks_before, _WEEKS_IN_MONTH - 1)
        if len(np.unique(week)) < _WEEKS_IN_MONTH:
            raise InputError(
                "too little data for split=weeks, which needs days in all four weeks of the month. "
                "Give more days, or use split=days."
            )
        return week


@dataclass(frozen=True)
class Blocks(Split):
    """Contiguous blocks with equal numbers of rows, kept ``purge`` minutes apart. It works on one day."""

    count: int = 6
    purge: float | None = PURGE_MINUTES

    def suited_to(self, windows: "Windows") -> Split:
        asked = [source.purge for source in _sources_in(windows.store).values() if source.purge is not None]
        return replace(self, purge=min(asked)) if self.purge is None and asked else self

    def test_folds(self, rows: Rows) -> np.ndarray:
        _check_folds(self.count)
        if self.margin() < 0:
            raise InputError(f"split.purge={self.purge} cannot be used. Give minutes from 0.")
        total = len(rows.issue)
        return np.arange(total) * self.count // total

    def margin(self) -> int:
        minutes = PURGE_MINUTES if self.purge is None else self.purge
        return int(minutes * MINUTE)

    def validation(self, rows: Rows, available: np.ndarray, fold: int | None) -> tuple[np.ndarray, int]:
        """Set aside the block after the test block, or for the fit on all data the last one."""
        block = self.count - 1 if fold is None else (fold + 1) % self.count
        in_block = self.test_folds(rows)[available] == block
        return SetAside(available[in_block], self.margin())


def folds_of(windows: "Windows", split: Split) -> list[Fold]:
    """Split the windows that can be scored at some horizon.

    Args:
        windows: The data.
        split: How.

    Returns:
        One fold for each fit, in positions among all the windows. The last one's model is the one to keep.
    """
    usable = np.flatnonzero(windows.scored.any(1))
    issue = windows.time[usable]
    day = solar_day(issue, windows.layout.site["longitude"] or 0.0)
    longest_lead = np.where(windows.scored[usable], windows.leads, 0).max(1)
    end = np.maximum.accumulate(issue + longest_lead)  # made to ascend, so that it can be searched
    try:
        folds = split.suited_to(windows).folds(Rows(issue, end, day), supervised=windows.layout.target != "map")
    except InputError as error:
        raise InputError(f"{windows.store.info.source}: {error}") from error
    return [Fold(usable[fold.train], usable[fold.validation], usable[fold.test]) for fold in folds]
