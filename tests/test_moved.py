"""Names that have moved are still found where a release had them."""

from importlib import import_module

import pytest
from hydra.utils import get_object

from solarnets._moved import GONE_MODULES, SPLIT_MODULES
from solarnets.datamodules.readers.tabular.numbers import to_numbers


@pytest.mark.parametrize("old", GONE_MODULES | SPLIT_MODULES)
def test_an_old_module_gives_the_names_of_the_new_ones(old):
    for home in map(import_module, (GONE_MODULES | SPLIT_MODULES)[old]):
        own = [name for name, value in vars(home).items() if getattr(value, "__module__", "") == home.__name__]
        assert all(hasattr(import_module(old), name) for name in own)
    assert not hasattr(import_module(old), "never_there")


def test_an_old_target_is_the_same_object():
    assert get_object("solarnets.datamodules.readers.text.to_numbers") is to_numbers
