import pytest
import torch

from solarnets.models._columns import Columns


@pytest.mark.parametrize("expected_parts", [1, 3, 10])
def test_the_parts_come_out_joined_however_many_were_expected(expected_parts):
    whole = {"row": torch.arange(12), "value": torch.rand(12)}
    columns = Columns(expected_parts)
    for rows in (slice(0, 3), slice(3, 4), slice(4, 12)):
        columns.add({name: values[rows] for name, values in whole.items()})
    torch.testing.assert_close(columns.rows(), whole)
