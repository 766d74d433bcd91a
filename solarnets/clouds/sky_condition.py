"""The sky condition: by rule, or learned from the user's labels."""

import torch
from torch import Tensor, nn

from solarnets.batch import SKY_CONDITIONS
from solarnets.clouds.logistic import Logistic


class StationSky(nn.Module):
    """``broken`` if the index changes by over 0.03 RMS a step; else ``clear`` above 0.75, or ``overcast``."""

    def forward(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        return torch.where(variability > 0.03, 1, torch.where(index > 0.75, 0, 2))


class CameraSky(nn.Module):
    """One of ``SKY_CONDITIONS``, from the index, its variability and a frame's descriptors.

    The rule reads the first descriptor, cloud cover: ``clear`` under 0.1, ``cumulus`` under 0.8, and above that
    ``nimbus`` if the index is under 0.35, or else ``stratus``.
    """

    learned: Tensor

    def __init__(self, descriptors: int) -> None:
        super().__init__()
        classes = len(SKY_CONDITIONS)
        self.classifier = Logistic(torch.zeros(descriptors + 2, classes), torch.zeros(classes))
        self.register_buffer("learned", torch.tensor(False))

    def _features(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        return torch.cat([index[:, None], variability[:, None], descriptors], 1)

    def forward(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        cover = descriptors[:, 0]
        rule = torch.where(cover < 0.1, 0, torch.where(cover < 0.8, 1, torch.where(index < 0.35, 3, 2)))
        guess = self.classifier(self._features(index, variability, descriptors)).argmax(1)
        return torch.where(self.learned, guess, rule)

    def fit(self, index: Tensor, variability: Tensor, descriptors: Tensor, labels: Tensor) -> None:
        """Learn from the rows whose label is not -1, if there are any."""
        if (known := labels >= 0).any():
            self.classifier.fit(self._features(index, variability, descriptors)[known], labels[known])
            self.learned.fill_(True)
