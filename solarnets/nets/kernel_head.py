"""A classifier for a frozen backbone's features: kernel ridge regression on the classes (Rifkin and Klautau 2004)."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.kernels.linalg import identity_like, solve_factored

_DECAYS = (0.1, 0.5)  # of the Gaussian kernel: nearly linear, and local. Two pictures lie about 2 apart in each group.
_PENALTIES = (0.01, 0.1, 1.0)
_SEARCH_PICTURES = 2000  # at most, since each choice takes a Cholesky factor of this size
_SHARPNESSES = 40  # that are tried, from 1 to this, to turn scores into logits
_LABEL_SMOOTHING = 0.02  # keeps a validation without errors from making every answer certain


class Group(NamedTuple):
    """Neighbouring features of one kind: how many there are, and the weights in the distance to choose from."""

    size: int
    weights: Sequence[float]


class Choice(NamedTuple):
    """The weight of each :class:`Group`, the kernel's decay with the squared distance, and the ridge penalty."""

    weights: tuple[float, ...]
    decay: float
    penalty: float


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Between rows ``(n, feature)`` and ``(m, feature)``, ``(n, m)``. Unlike ``cdist`` it is smooth at 0."""
    return first.square().sum(1, keepdim=True) + second.square().sum(1) - 2 * first @ second.T


def _ridge_weights(gram: Tensor, targets: Tensor, penalty: float) -> Tensor:
    lower = torch.linalg.cholesky(gram + penalty * identity_like(gram))
    return solve_factored(lower, targets)


class KernelHead(nn.Module):
    """Gives each class's logit from a picture's likeness to the training pictures, whose features it keeps.

    Args:
        features: How many there are. They must be standardised.
        classes: How many there are.
    """

    scale: Tensor  # of each feature in the distance, (feature,)
    examples: Tensor  # the training pictures' scaled features, (n, feature)
    weights: Tensor  # (n, class)

    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones(features))
        self.register_buffer("examples", torch.zeros(1, features))
        self.register_buffer("weights", torch.zeros(1, classes))

    def forward(self, features: Tensor) -> Tensor:
        """Logits ``(batch, class)`` of features ``(batch, feature)``."""
        likeness = torch.exp(-squared_distances(features * self.scale, self.examples))
        return likeness @ self.weights

    def _targets(self, truth: Tensor) -> Tensor:
        """Centred, so that a picture unlike any other gets the same score for every class."""
        classes = self.weights.shape[1]
        return nn.functional.one_hot(truth, classes).double() - 1 / classes

    def search(self, groups: Sequence[Group], train: Tensor, truth: Tensor, held: Tensor) -> dict[Choice, Tensor]:
        """What each choice, fitted on ``train`` and its ``truth``, gives as scores of ``held``, ``(m, class)``."""
        stride = -(-len(train) // _SEARCH_PICTURES)
        train = train[::stride]
        targets = self._targets(truth[::stride])
        count = len(train)
        parts = torch.cat([train, held]).split([group.size for group in groups], dim=1)
        by_group = torch.stack([squared_distances(part, part[:count]) / part.shape[1] for part in parts], 2).double()
        scores = {}
        for weights in product(*(group.weights for group in groups)):
            distances = by_group @ by_group.new_tensor(weights)
            for decay in _DECAYS:
                likeness = torch.exp(-decay * distances)
                for penalty in _PENALTIES:
                    fitted = _ridge_weights(likeness[:count], targets, penalty)
                    scores[Choice(weights, decay, penalty)] = likeness[count:] @ fitted
        return scores

    def best(self, scores: dict[Choice, Tensor], truth: Tensor) -> Choice:
        """The choice whose scores have the least squared error."""
        errors = torch.stack(list(scores.values())) - self._targets(truth)
        return list(scores)[int(errors.square().sum((1, 2)).argmin())]

    def fit(self, groups: Sequence[Group], choice: Choice, features: Tensor, truth: Tensor) -> None:
        """Fit features ``(n, feature)`` to classes ``(n,)``. Until :meth:`calibrate`, the logits are ridge scores."""
        scales = []
        for group, weight in zip(groups, choice.weights, strict=True):
            scales.append(features.new_full([group.size], choice.decay * weight / group.size).sqrt())
        self.scale = torch.cat(scales)
        self.examples = features * self.scale
        gram = torch.exp(-squared_distances(self.examples, self.examples).double())
        self.weights = _ridge_weights(gram, self._targets(truth), choice.penalty).float()

    def calibrate(self, scores: Tensor, truth: Tensor) -> None:
        """Sharpen the logits by the factor that gives held-out scores ``(m, class)`` the least cross-entropy."""
        factors = range(1, _SHARPNESSES + 1)
        losses = [
            nn.functional.cross_entropy(factor * scores, truth, label_smoothing=_LABEL_SMOOTHING) for factor in factors
        ]
        self.weights = self.weights * factors[int(torch.stack(losses).argmin())]
