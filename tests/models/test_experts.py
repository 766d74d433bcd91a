import pytest
import torch

from solarnets.models.experts import dependence

MINUTE_NS = 60 * 10**9


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [([0, 1, 2, 3], 2), ([0, 60, 120], 1), ([0, 0, 0, 1, 1, 1, 2, 2, 2], 6), ([5, 5, 5], 3), ([5], 1)],
)
def test_rows_of_one_issue_time_share_their_error(minutes, expected):
    assert dependence(torch.tensor(minutes) * MINUTE_NS, [4.0]) == expected
