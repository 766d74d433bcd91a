"""Cloud types from a picture and a ceilometer (Huertas Tato 2019, section 3.1)."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from kornia.geometry import hflip, vflip
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor, nn

from solarnets.batch import Batch, Layout
from solarnets.errors import InputError
from solarnets.models.base import Model, ModelConfig
from solarnets.models.training import ClosedForm, Iterative, joined
from solarnets.predictors.cloud_types import Classifier, ForestClassifier, NetworkClassifier


class _TypeModel(Model):
    predictor: Classifier

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.target != "class":
            raise InputError("experiment=cloud_types learns from pictures with classes. Use data=labelled_images.")
        self.reading = self.reading._replace(size=64, frames=True)

    def inputs(self, ceilometer: bool, relative: bool) -> tuple[list[int], bool, bool, int]:
        """The first arguments of a classifier."""
        camera = self.layout.cameras["picture"]
        return (
            camera["shape"][:2],
            ceilometer and bool(camera["details"]["ceilometer"]),
            relative,
            len(self.layout.classes),
        )

    def baselines(self) -> dict[str, ModelConfig]:
        return {"without_ceilometer": {"ceilometer": False}} if self.predictor.ceilometer else {}

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        probability, answer = self.predictor.step(batch.inputs, {})[0].max(1)
        return {"picture": batch.row, "observed": batch.labels["class"], "forecast": answer, "probability": probability}

    def score_answers(self, answer: Tensor, truth: Tensor) -> None:
        accuracy = float((answer == truth).float().mean())
        self.validation = {"objective": 1 - accuracy, "accuracy": accuracy}


class TypeForest(_TypeModel, ClosedForm):
    """A random forest whose ``mtry`` has the least Brier score on the validation pictures.

    Args:
        layout: The data.
        ceilometer: Whether its features are used, where the data has them.
        relative: Whether four features that exposure does not change join the twelve.
        trees: How many; the search grows a third as many.
        mtry: The numbers of features per split to choose from.
    """

    predictor: ForestClassifier

    def __init__(
        self,
        layout: Layout,
        ceilometer: bool = True,
        relative: bool = True,
        trees: int = 150,
        mtry: Sequence[int] = (2, 4, 8),
    ) -> None:
        super().__init__(layout)
        self.predictor, self.trees, self.mtry = ForestClassifier(*self.inputs(ceilometer, relative)), trees, mtry
        if not isinstance(mtry, Sequence) or not mtry or not all(m in range(1, self.predictor.count + 1) for m in mtry):
            raise InputError(
                f"model.mtry={mtry} cannot be used. Give a list of numbers from 1 to {self.predictor.count}."
            )

    def gather(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self.predictor.features(batch.inputs)[1], batch.labels["class"]

    def _grow(self, rows: tuple[Tensor, Tensor], trees: int, mtry: int) -> nn.Module:
        forest = RandomForestClassifier(trees, max_features=mtry)
        self.predictor.forest.take(forest.fit(*(part.cpu().numpy() for part in rows)))
        return self.predictor.forest

    def fit_rows(self, train: tuple[Tensor, Tensor], held: tuple[Tensor, Tensor]) -> None:
        shares = torch.stack([self._grow(train, max(1, self.trees // 3), mtry)(held[0]) for mtry in self.mtry])
        best = int((shares - nn.functional.one_hot(held[1], shares.shape[2])).square().sum((1, 2)).argmin())
        self.score_answers(shares[best].argmax(1), held[1])
        self._grow(joined([train, held]), self.trees, self.mtry[best])
        self.notes.append(f"mtry is {self.mtry[best]}.")


class TypeNetwork(_TypeModel, Iterative):
    """A CNN that joins the picture with the features. ``training`` goes to ``Iterative.optimise``."""

    predictor: NetworkClassifier

    def __init__(
        self,
        layout: Layout,
        ceilometer: bool = True,
        relative: bool = True,
        widths: Sequence[int] = (16, 32, 48, 64),
        **training: Any,
    ) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.predictor = NetworkClassifier(*self.inputs(ceilometer, relative), widths)

    def start(self) -> None:
        self.predictor.standardise.fit(
            self.predictor.features(self.source.sample("train", 256, True).inputs)[1].asinh()
        )

    def _losses(self, batch: Batch) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):
            image, features = self.predictor.features(batch.inputs)
        for flip in (hflip, vflip) if self.training else ():
            image = torch.where(torch.rand_like(image[:, :1, :1, :1]) < 0.5, flip(image), image)
        odds = self.predictor.odds(image, features).float()
        return nn.functional.cross_entropy(odds, batch.labels["class"], reduction="none", label_smoothing=0.05)

    def loss(self, batch: Batch) -> Tensor:
        return self._losses(batch).mean()

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._losses(batch).sum(), torch.ones_like(batch.row).sum()

    def finish(self, held: Iterator[Batch]) -> None:
        self.score_answers(*joined((rows["forecast"], rows["observed"]) for rows in map(self.test_rows, held)))
