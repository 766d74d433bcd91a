"""Comparing two run folders."""

import torch

from solarnets.models.checkpoint import load_checkpoint


def assert_same_run(first, second):
    weights = [load_checkpoint(folder / "model.ckpt").state_dict() for folder in (first, second)]
    torch.testing.assert_close(*weights, atol=0, rtol=0, equal_nan=True)
    assert (first / "predictions.csv").read_text() == (second / "predictions.csv").read_text()
