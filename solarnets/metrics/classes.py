"""Scores of a classifier."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics.functional.classification import multiclass_confusion_matrix


def class_scores(forecast: Tensor, observed: Tensor, classes: list[str]) -> dict[str, Any]:
    """Accuracy, its mean over the classes that occur, and the confusion matrix with the truth along its rows."""
    confusion = multiclass_confusion_matrix(forecast, observed, len(classes))
    return {
        "accuracy": float(confusion.trace().double() / confusion.sum()),
        "macro_accuracy": float(torch.nanmean(confusion.diagonal().double() / confusion.sum(1))),
        "classes": classes,
        "confusion": confusion.tolist(),
    }
