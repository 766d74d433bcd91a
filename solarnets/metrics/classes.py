"""Scores of a classifier."""

from torch import Tensor
from torchmetrics.functional.classification import multiclass_confusion_matrix

from solarnets.metrics.scores import ClassScores


def class_scores(forecast: Tensor, observed: Tensor, classes: list[str]) -> ClassScores:
    """Accuracy, its mean over the classes that occur, and the confusion matrix with the truth along its rows.

    Args:
        forecast: The answers, as positions in ``classes``, ``(n,)``.
        observed: The true classes, in the same form.
        classes: The names of the classes.

    Returns:
        Plain values for ``metrics.json``.
    """
    confusion = multiclass_confusion_matrix(forecast, observed, len(classes))
    right_by_class = confusion.diagonal().double()
    accuracy = right_by_class.sum() / confusion.sum()
    accuracy_by_class = right_by_class / confusion.sum(1)  # NaN for a class that never occurs
    return ClassScores(
        accuracy=float(accuracy),
        macro_accuracy=float(accuracy_by_class.nanmean()),
        classes=classes,
        confusion=confusion.tolist(),
    )
