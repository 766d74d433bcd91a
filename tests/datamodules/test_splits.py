import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solarnets.datamodules.splits import Blocks, DayFolds, Days, Rows, Weeks

MINUTE = 60 * 10**9


def rows_of(days, per_day=60):
    """From 1 January 1970, a row a minute."""
    day = np.repeat(np.arange(days), per_day)
    issue = (1440 * day + np.tile(np.arange(per_day), days)) * MINUTE
    return Rows(issue, issue + 8 * MINUTE, day)


@pytest.mark.parametrize(
    ("split", "first_test", "fits"),
    [(Days(), range(24, 31), 1), (DayFolds(), range(0, 31, 5), 6), (Weeks(), range(7), 5)],
)
def test_whole_days_have_one_role(split, first_test, fits):
    rows = rows_of(31)
    folds = split.folds(rows)
    assert (len(folds), set(rows.day[folds[0].test])) == (fits, set(first_test))
    for fold in folds:
        assert sorted(day for part in fold[:3] for day in set(rows.day[part])) == list(range(31))


def test_the_fourth_week_runs_to_the_end_of_the_month():
    assert np.bincount(Weeks().test_folds(rows_of(31, 1))).tolist() == [7, 7, 7, 10]


@given(st.integers(300, 900), st.integers(4, 6))
def test_blocks_test_every_row_once_and_keep_ten_minutes_clear(length, count):
    rows = rows_of(1, length)
    folds = Blocks(count).folds(rows)
    assert np.concatenate([fold.test for fold in folds]).tolist() == list(range(length))
    for train, validation, test, _ in folds[:-1]:
        for fitted, held in ((train, test), (validation, test), (train, validation)):
            ours, theirs = (np.r_[rows.issue[part], rows.end[part]] for part in (fitted, held))
            assert np.abs(ours[:, None] - theirs).min() > 10 * MINUTE
