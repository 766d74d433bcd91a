import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solarnets.datamodules.splits import Blocks, DayFolds, Days, Rows, Weeks, folds_of, solar_day
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.solar.site import Site
from tests.records import daily_minutes, telling_store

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


@pytest.mark.parametrize(("days", "share", "tested"), [(3, 0.25, [2]), (8, 0.25, [6, 7]), (7, 0.5, [4, 5, 6])])
def test_the_last_share_of_the_days_is_tested(days, share, tested):
    rows = rows_of(days)
    (fold,) = Days(share).folds(rows)
    assert np.unique(rows.day[fold.test]).tolist() == tested


def test_every_fifth_training_day_from_the_last_validates():
    rows = rows_of(16)
    (fold,) = Days().folds(rows)
    assert np.unique(rows.day[fold.validation]).tolist() == [1, 6, 11]


def test_a_single_training_day_gives_its_last_fifth_and_ten_clear_minutes_to_validation():
    (fold,) = Days().folds(rows_of(2, 100))
    assert fold.validation.tolist() == list(range(80, 100))
    assert fold.train.tolist() == list(range(62))  # row 61 is valid at minute 69, the last one over 10 before 80


@pytest.mark.parametrize("split", [DayFolds(), Weeks(), Blocks()])
def test_folds_test_every_row_once_and_the_kept_fit_tests_none(split):
    rows = rows_of(31, 10)
    *tested, kept = split.folds(rows)
    assert sorted(np.concatenate([fold.test for fold in tested])) == list(range(310))
    assert len(kept.test) == 0
    assert set(rows.day[kept.train]) | set(rows.day[kept.validation]) == set(range(31))
    assert not set(kept.train) & set(kept.validation)


def test_blocks_drop_no_more_than_the_purge_asks():
    fold = Blocks(4, purge=5).folds(rows_of(1, 400))[1]
    assert fold.test.tolist() == list(range(100, 200))
    assert fold.validation.tolist() == list(range(213, 300))  # 8 minutes of lead and 5 of purge
    assert fold.train.tolist() == [*range(87), *range(313, 400)]


def test_an_unsupervised_fit_validates_on_its_training_rows_and_never_on_the_test():
    (fold,) = Days().folds(rows_of(4), supervised=False)
    assert fold.train.tolist() == fold.validation.tolist() == list(range(180))


@pytest.mark.parametrize(("longitude", "midnight"), [(0, "00:00"), (150, "14:00"), (-105, "07:00")])
def test_the_solar_day_turns_at_local_midnight(longitude, midnight):
    turn = pd.Timestamp(f"2024-06-03 {midnight}").value
    days = solar_day(turn + MINUTE * np.array([-1, 1, 1439]), longitude)
    assert np.diff(days).tolist() == [1, 0]


def test_folds_name_the_scored_rows_of_the_windows(tmp_path):
    windows = Windows(telling_store(tmp_path / "a.h5", daily_minutes(4)), [3, 8])
    (fold,) = folds_of(windows, Days())
    scored = np.arange(5, 57)  # with six rows of history, and a target at the first horizon
    assert fold.train.tolist() == [*scored, *(60 + scored)]
    assert fold.validation.tolist() == list(120 + scored)
    assert fold.test.tolist() == list(180 + scored)


def test_a_day_of_light_across_midnight_utc_has_one_role(tmp_path):
    minutes = 870 + daily_minutes(4)  # from 23:30 UTC
    windows = Windows(telling_store(tmp_path / "a.h5", minutes, site=Site(-34.0, 151.0, 0.0)), [3])
    (fold,) = folds_of(windows, Days())
    assert fold.test.tolist() == list(range(185, 237))


@pytest.mark.parametrize(
    ("split", "rows", "message"),
    [
        (Days(), rows_of(1), "needs 2 days"),
        (Days(), rows_of(3, 10), "10 training"),
        (Days(1.0), rows_of(4), "between 0 and 1"),
        (DayFolds(), rows_of(4), "needs 5 days"),
        (DayFolds(2), rows_of(4), "from 3"),
        (Weeks(), rows_of(21), "all four weeks"),
        (Blocks(purge=-1), rows_of(4), "minutes from 0"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(split, rows, message):
    with pytest.raises(InputError, match=message):
        split.folds(rows)


def test_the_purge_counts_from_the_longest_horizon(tmp_path):
    windows = Windows(telling_store(tmp_path / "a.h5", range(600)), [1, 30])
    fold = folds_of(windows, Blocks(4))[3]
    assert fold.test[0] - fold.train[-1] == 30 + 10 + 1


def test_days_without_rows_are_not_counted():
    rows = rows_of(30)
    every_fifth_day = Rows(*(column[rows.day % 5 == 0] for column in rows))
    assert DayFolds().test_folds(every_fifth_day)[::60].tolist() == [0, 1, 2, 3, 4, 0]


def test_a_validation_day_of_a_few_rows_is_refused():
    rows = Rows(*(np.delete(column, range(123, 180)) for column in rows_of(4)))
    with pytest.raises(InputError, match="3 validation"):
        Days().folds(rows)
