import pytest
import torch
from sklearn import metrics

from solarnets.metrics.classes import class_scores


def test_class_scores_match_scikit_learn_when_a_class_never_occurs():
    observed = torch.randint(5, (60,)).clamp(max=2)
    forecast = torch.randint(3, (60,))
    scores = class_scores(forecast, observed, ["a", "b", "c", "absent"])
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(observed, forecast))
    assert scores["macro_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(observed, forecast))
    assert scores["confusion"] == metrics.confusion_matrix(observed, forecast, labels=range(4)).tolist()
