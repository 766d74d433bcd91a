from types import SimpleNamespace

import numpy as np
import pytest
import torch

from solarnets.batch import Reading
from solarnets.datamodules.module import FoldData
from solarnets.datamodules.splits import Days, Fold, folds_of
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from tests.records import daily_minutes, telling_store

ROLES = ("train", "validation", "test")


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    minutes = daily_minutes(4)
    store = telling_store(tmp_path_factory.mktemp("module") / "a.h5", minutes, {"infrared": minutes})
    return Windows(store, [3, 8], "infrared")


@pytest.fixture(scope="module")
def fold(windows):
    return folds_of(windows, Days())[0]


def rows_in(batches):
    return [row for batch in batches for row in batch.row.tolist()]


def test_each_loader_gives_the_rows_of_its_role_in_order(windows, fold):
    data = FoldData(windows, fold, Reading(size=25))
    assert rows_in(data.train_dataloader()) == fold.train.tolist()
    assert rows_in(data.val_dataloader()) == fold.validation.tolist()
    assert rows_in(data.test_dataloader()) == fold.test.tolist()
    assert [len(batch.row) for batch in data.test_dataloader()] == [25, 25, 2]


def test_a_complete_reading_thins_the_fitted_rows_and_never_the_test(windows, fold):
    data = FoldData(windows, fold, Reading(complete=True))
    for loader in (data.train_dataloader(), data.val_dataloader()):
        assert all(batch.observed.isfinite().all() for batch in loader)
    assert [data.count(role) for role in (*ROLES, "all")] == [94, 47, 52, 240]


def test_too_few_complete_rows_are_refused(windows, fold):
    with pytest.raises(InputError, match="every horizon"):
        FoldData(windows, Fold(np.arange(53, 57), fold.validation, fold.test), Reading(complete=True))


def test_shuffled_epochs_hold_every_training_row_and_no_other(windows, fold):
    batches = list(FoldData(windows, fold, Reading(size=25, shuffle=True, min_batches=9)).train_dataloader())
    assert [len(batch.row) for batch in batches] == [25] * 9
    assert set(rows_in(batches)) == set(fold.train)


def test_the_seed_and_the_epoch_alone_decide_the_order(windows, fold):
    def order(seed, epoch):
        loader = FoldData(windows, fold, Reading(size=8, shuffle=True), seed).train_dataloader()
        loader.sampler.set_epoch(epoch)
        return rows_in(loader)

    random_state = torch.get_rng_state()
    assert order(0, 0) == order(0, 0)
    assert order(0, 0) != order(0, 1)
    assert order(0, 0) != order(1, 0)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_two_processes_share_out_each_batch_of_one(windows, fold):
    def batches(rank, processes):
        data = FoldData(windows, fold, Reading(size=8, shuffle=True))
        data.trainer = SimpleNamespace(global_rank=rank, world_size=processes)
        return [batch.row.tolist() for batch in data.train_dataloader()]

    joined = [sorted(first + second) for first, second in zip(batches(0, 2), batches(1, 2), strict=True)]
    assert joined == batches(0, 1)


@pytest.mark.parametrize("role", ROLES)
def test_a_sample_spreads_over_its_role(windows, fold, role):
    data = FoldData(windows, fold, Reading())
    rows = getattr(fold, role).tolist()
    assert data.sample(role, 1000).row.tolist() == rows
    assert data.sample(role, 4).row.tolist() == rows[:: len(rows) // 4]


@pytest.mark.parametrize("role", ROLES)
def test_a_stream_counts_its_role_and_leads_in_with_earlier_frames(windows, fold, role):
    batches = list(FoldData(windows, fold, Reading()).stream("infrared", role, 16, "Reading", lead_in=2))
    rows = getattr(fold, role)
    counted = torch.cat([batch.row[batch.labels["counted"]] for batch in batches])
    assert counted.tolist() == rows.tolist()
    assert rows_in(batches) == sorted({*rows, *(rows - 1), *(rows - 2)})


def test_cached_features_are_not_shared_between_keys_or_layouts(windows, fold):
    data = FoldData(windows, fold, Reading())
    other = FoldData(Windows(windows.store, [4], "infrared"), fold, Reading())
    assert data.cache_path("a") == FoldData(windows, fold, Reading(size=3)).cache_path("a")
    assert len({data.cache_path("a"), data.cache_path("b"), other.cache_path("a")}) == 3


def test_a_resumed_module_draws_the_order_of_the_next_epoch(windows, fold):
    reading = Reading(size=8, shuffle=True)
    unbroken = FoldData(windows, fold, reading)
    unbroken.trainer = SimpleNamespace(current_epoch=2, global_rank=0, world_size=1)
    resumed = FoldData(windows, fold, reading)
    resumed.load_state_dict(unbroken.state_dict())
    loader = unbroken.train_dataloader()
    loader.sampler.set_epoch(3)
    assert rows_in(resumed.train_dataloader()) == rows_in(loader)


@pytest.mark.parametrize(("largest", "size"), [(None, 5), (8, 8), (100, 30)])
def test_the_batches_of_a_long_record_grow_up_to_the_limit(windows, fold, largest, size):
    long = fold._replace(train=np.resize(fold.train, 3000))
    data = FoldData(windows, long, Reading(size=5, shuffle=True, largest_size=largest, training_history=2))
    batch = next(iter(data.train_dataloader()))
    assert len(batch.row) == size
    whole_history = windows.batch(batch.row.numpy()).inputs["history"]
    torch.testing.assert_close(batch.inputs["history"], whole_history[:, -2:], equal_nan=True)
