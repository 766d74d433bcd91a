"""The sky condition: by rule, or learned from the user's labels.

Both classifiers are called with the clear-sky index ``(batch,)``, its RMS change from step to step ``(batch,)`` and a
frame's descriptors ``(batch, descriptor)``. They give each row's place in their tuple of conditions, ``(batch,)``.
"""

from typing import Final

import torch
from torch import Tensor, nn

from solarnets.batch import SKY_CONDITIONS, STATION_SKY_CONDITIONS
from solarnets.clouds.logistic import Logistic


class StationSky(nn.Module):
    """One of ``STATION_SKY_CONDITIONS``, from irradiance alone.

    The sky is ``broken`` if the index changes by over 0.03 RMS a step. A steadier one is ``clear`` if the index is
    above 0.75, and else ``overcast``.
    """

    _CLEAR: Final[int] = STATION_SKY_CONDITIONS.index("clear")
    _BROKEN: Final[int] = STATION_SKY_CONDITIONS.index("broken")
    _OVERCAST: Final[int] = STATION_SKY_CONDITIONS.index("overcast")

    _BROKEN_VARIABILITY: Final[float] = 0.03  # above it, cloud edges are crossing the Sun
    _CLEAR_INDEX: Final[float] = 0.75  # well under 1, since haze or a biased clear-sky model lowers a clear day's

    def forward(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        steady_sky = torch.where(index > self._CLEAR_INDEX, self._CLEAR, self._OVERCAST)
        return torch.where(variability > self._BROKEN_VARIABILITY, self._BROKEN, steady_sky)


class CameraSky(nn.Module):
    """One of ``SKY_CONDITIONS``, from the index, its variability and a frame's descriptors.

    Until it has learned from labels it follows a rule on the first descriptor, cloud cover: ``clear`` under 0.1,
    ``cumulus`` under 0.8, and above that ``nimbus`` if the index is under 0.35, or else ``stratus``.

    Args:
        descriptors: How many describe a frame.
    """

    _CLEAR: Final[int] = SKY_CONDITIONS.index("clear")
    _CUMULUS: Final[int] = SKY_CONDITIONS.index("cumulus")
    _STRATUS: Final[int] = SKY_CONDITIONS.index("stratus")
    _NIMBUS: Final[int] = SKY_CONDITIONS.index("nimbus")

    _CLEAR_COVER: Final[float] = 0.1  # under it, there is no cloud to speak of
    _SHEET_COVER: Final[float] = 0.8  # from it on, the clouds form one sheet
    _NIMBUS_INDEX: Final[float] = 0.35  # under it, the sheet is dark enough to be rain cloud

    learned: Tensor

    def __init__(self, descriptors: int) -> None:
        super().__init__()
        features = descriptors + 2  # with the index and its variability
        classes = len(SKY_CONDITIONS)
        self.classifier = Logistic(torch.zeros(features, classes), torch.zeros(classes))
        self.register_buffer("learned", torch.tensor(False))

    def _features(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        return torch.cat([index[:, None], variability[:, None], descriptors], 1)

    def _by_rule(self, index: Tensor, cover: Tensor) -> Tensor:
        sheet = torch.where(index < self._NIMBUS_INDEX, self._NIMBUS, self._STRATUS)
        cloudy = torch.where(cover < self._SHEET_COVER, self._CUMULUS, sheet)
        return torch.where(cover < self._CLEAR_COVER, self._CLEAR, cloudy)

    def forward(self, index: Tensor, variability: Tensor, descriptors: Tensor) -> Tensor:
        by_rule = self._by_rule(index, cover=descriptors[:, 0])
        features = self._features(index, variability, descriptors)
        by_classifier = self.classifier(features).argmax(1)
        return torch.where(self.learned, by_classifier, by_rule)

    def fit(self, index: Tensor, variability: Tensor, descriptors: Tensor, labels: Tensor) -> None:
        """Learn from the rows whose label is not -1, if there are any."""
        known = labels >= 0
        if not known.any():
            return
        features = self._features(index, variability, descriptors)
        self.classifier.fit(features[known], labels[known])
        self.learned.fill_(True)
