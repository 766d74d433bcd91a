"""Which pixels of an infrared frame are cloud."""

from typing import Final

import torch
from torch import Tensor, nn

from solarnets.adjustment import Adjustment
from solarnets.clouds.logistic import Logistic


class InfraredMask(nn.Module):
    """Cloud probability from a pixel's warmth over the clear sky, and from its height.

    Without labels it is a soft threshold on the warmth alone.

    Args:
        threshold: Kelvin over the clear sky at which the probability is one half.
        softness: Kelvin over which the odds grow by a factor of e.
    """

    _MOST_LOG_ODDS: Final[float] = 15.0  # keeps a float32 probability from reaching 0 or 1

    def __init__(self, threshold: float = 4.0, softness: float = 1.0) -> None:
        super().__init__()
        # The classes are sky and cloud, and only the log-odds of cloud depend on anything.
        excess_weights = [0.0, 1 / softness]
        height_weights = [0.0, 0.0]
        weight = torch.tensor([excess_weights, height_weights])
        bias = torch.tensor([0.0, -threshold / softness])
        self.classifier = Logistic(weight, bias)
        self.threshold_change = Adjustment("the mask's threshold", usual=2.0, unit="K")

    def forward(self, excess: Tensor, height: Tensor) -> Tensor:
        """Probabilities from ``excess`` in kelvin and ``height`` in metres, all of one shape."""
        # With two classes only the difference of their scores matters, which spares stacking the images.
        sky_weights, cloud_weights = self.classifier.weight.unbind(1)
        sky_bias, cloud_bias = self.classifier.bias.unbind()
        per_kelvin, per_metre = (cloud_weights - sky_weights).unbind()
        bias = cloud_bias - sky_bias - per_kelvin * self.threshold_change()
        log_odds = per_kelvin * excess + per_metre * height + bias
        return log_odds.clamp(-self._MOST_LOG_ODDS, self._MOST_LOG_ODDS).sigmoid()

    def fit(self, excess: Tensor, height: Tensor, cloudy: Tensor) -> None:
        """Learn from pixels whose label ``cloudy`` is 1 for cloud and 0 for sky. All three have one shape."""
        features = torch.stack([excess.flatten(), height.flatten()], 1)
        self.classifier.fit(features, cloudy.flatten().long())
