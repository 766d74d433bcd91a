"""Which pixels of an infrared frame are cloud."""

import torch
from torch import Tensor, nn

from solarnets.clouds.logistic import Logistic


class InfraredMask(nn.Module):
    """Cloud probability from a pixel's warmth over the clear sky, and from its height.

    Without labels it is a soft threshold on the warmth alone.

    Args:
        threshold: Kelvin over the clear sky at which the probability is one half.
        softness: Kelvin over which the odds grow by a factor of e.
    """

    def __init__(self, threshold: float = 4.0, softness: float = 1.0) -> None:
        super().__init__()
        self.classifier = Logistic(
            torch.tensor([[0.0, 1 / softness], [0.0, 0.0]]), torch.tensor([0.0, -threshold / softness])
        )

    def forward(self, excess: Tensor, height: Tensor) -> Tensor:
        """Probabilities from ``excess`` in kelvin and ``height`` in metres, all of one shape."""
        weight = self.classifier.weight[:, 1] - self.classifier.weight[:, 0]
        bias = self.classifier.bias[1] - self.classifier.bias[0]
        return (weight[0] * excess + weight[1] * height + bias).clamp(-15.0, 15.0).sigmoid()

    def fit(self, excess: Tensor, height: Tensor, cloudy: Tensor) -> None:
        """Learn from labelled pixels."""
        self.classifier.fit(torch.stack([excess.flatten(), height.flatten()], 1), cloudy.flatten().long())
