import numpy as np
import torch
from sklearn.kernel_ridge import KernelRidge

from solarnets.nets.kernel_head import Choice, Group, KernelHead


def test_scores_are_those_of_scikit_learn():
    features = torch.randn(40, 4)
    truth = torch.arange(30) % 3
    groups = [Group(4, [1.0])]
    choice = Choice((1.0,), decay=0.5, penalty=0.1)
    peer = KernelRidge(alpha=0.1, kernel="rbf", gamma=0.5 / 4).fit(features[:30], np.eye(3)[truth] - 1 / 3)
    expected = peer.predict(features[30:])
    head = KernelHead(4, 3)
    np.testing.assert_allclose(head.search(groups, features[:30], truth, features[30:])[choice], expected, atol=1e-4)
    head.fit(groups, choice, features[:30], truth)
    np.testing.assert_allclose(head(features[30:]), expected, atol=1e-4)


def test_validation_weighs_the_group_that_tells_the_class():
    features = torch.randn(200, 21)
    truth = (features[:, -1] > 0).long()
    groups = [Group(20, [0.0, 1.0]), Group(1, [0.0, 1.0])]
    head = KernelHead(21, 2)
    scores = head.search(groups, features[:150], truth[:150], features[150:])
    choice = head.best(scores, truth[150:])
    assert choice.weights == (0.0, 1.0)
    head.fit(groups, choice, features[:150], truth[:150])
    head.calibrate(scores[choice], truth[150:])
    assert head(features[150:]).softmax(1)[range(50), truth[150:]].mean() > 0.85
