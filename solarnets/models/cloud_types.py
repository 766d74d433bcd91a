"""Cloud types from a picture and a ceilometer (Huertas Tato 2019, section 3.1)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Unpack

import torch
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor, nn

from solarnets.batch import Batch, Layout, Source
from solarnets.errors import InputError
from solarnets.models.augmentation import flips
from solarnets.models.backbone import Backbone, FeatureCache, empty_network, load_weights
from solarnets.models.base import Model, ModelConfig
from solarnets.models.training import ClosedForm, Iterative, TrainingSettings, joined
from solarnets.nets.kernel_head import Group
from solarnets.predictors.cloud_types import (
    CEILOMETER_FEATURES,
    BackboneClassifier,
    Classifier,
    ForestClassifier,
    NetworkClassifier,
)

_BATCH_PICTURES = 64  # whose features are computed together
_SEARCH_THINNING = 3  # the search for mtry grows this many times fewer trees, since it only ranks the choices
_SCALING_PICTURES = 256  # at most, from which the network's features are standardised
_LABEL_SMOOTHING = 0.05  # keeps the network from growing certain of a small training set

# The weights in a backbone head's distance that validation chooses from. The backbone's late stages have 1.
_EARLY_STAGE_WEIGHTS = (0.0, 1.0)
_IMAGE_FEATURE_WEIGHTS = (0.0, 0.25)
_CEILOMETER_WEIGHTS = (0.25, 1.0, 4.0)


class _ClassifierSettings(NamedTuple):
    """The first arguments of a :class:`ForestClassifier` and of a :class:`NetworkClassifier`."""

    shape: list[int]
    ceilometer: bool
    relative: bool
    classes: int


class _Labelled(NamedTuple):
    """The pictures' features ``(n, count)``, and the positions of their true classes ``(n,)``."""

    features: Tensor
    truth: Tensor


class _TypeModel(Model):
    """What the forest and the network share: they are scored by the share of pictures that they get right."""

    predictor: Classifier

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.target != "class":
            raise InputError("experiment=cloud_types learns from pictures with classes. Use data=labelled_images.")
        self.reading = self.reading._replace(size=_BATCH_PICTURES, frames=True)

    def inputs(self, ceilometer: bool, relative: bool) -> _ClassifierSettings:
        """The first arguments of a classifier for this data. It reads a ceilometer only if there is one."""
        camera = self.layout.cameras["picture"]
        has_ceilometer = bool(camera["details"]["ceilometer"])
        shape = camera["shape"][:2]
        return _ClassifierSettings(shape, ceilometer and has_ceilometer, relative, len(self.layout.classes))

    def baselines(self) -> dict[str, ModelConfig]:
        """The same model without the ceilometer, if it reads one."""
        return {"without_ceilometer": {"ceilometer": False}} if self.predictor.ceilometer else {}

    def probabilities(self, batch: Batch) -> Tensor:
        """Each class's probability, ``(batch, class)``."""
        probabilities, _ = self.predictor.step(batch.inputs, {})
        return probabilities

    def _scored_answer(self, batch: Batch) -> Tensor:
        return self.probabilities(batch)

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        """For each picture, its true class, and the likeliest class with its probability."""
        probability, answer = self.probabilities(batch).max(1)
        return {"picture": batch.row, "observed": batch.labels["class"], "forecast": answer, "probability": probability}

    def score_answers(self, answer: Tensor, truth: Tensor) -> None:
        """Set ``validation`` from the answered and the true classes, each ``(n,)``."""
        correct = answer == truth
        accuracy = float(correct.float().mean())
        self.validation = {"objective": 1 - accuracy, "accuracy": accuracy}


def _check_mtry(mtry: Sequence[int], features: int) -> None:
    """Refuse anything but a list of whole numbers from 1 to the number of features."""
    is_list = isinstance(mtry, Sequence) and len(mtry) > 0
    allowed = range(1, features + 1)
    if not is_list or not all(choice in allowed for choice in mtry):
        raise InputError(f"model.mtry={mtry} cannot be used. Give a list of numbers from 1 to {features}.")


class TypeForest(_TypeModel, ClosedForm[_Labelled]):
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
        self.predictor = ForestClassifier(*self.inputs(ceilometer, relative))
        _check_mtry(mtry, self.predictor.count)
        self.trees = trees
        self.mtry = mtry

    def gather(self, batch: Batch) -> _Labelled:
        """The pictures' features and classes."""
        _, features = self.predictor.features(batch.inputs)
        return _Labelled(features, batch.labels["class"])

    def fit_rows(self, train: _Labelled, held: _Labelled) -> None:
        """Choose ``mtry`` and score it on the ``held`` pictures, and then grow the whole forest on all pictures."""
        probabilities = self._try_each_mtry(train, held.features)
        truth = nn.functional.one_hot(held.truth, probabilities.shape[2])
        brier_scores = (probabilities - truth).square().sum((1, 2))
        best = int(brier_scores.argmin())
        self.score_answers(probabilities[best].argmax(1), held.truth)
        self._grow(joined([train, held]), self.trees, self.mtry[best])
        self.notes.append(f"mtry is {self.mtry[best]}.")

    def _try_each_mtry(self, train: _Labelled, features: Tensor) -> Tensor:
        """What a small forest of each ``mtry`` says of other pictures' features, ``(mtry, n, class)``."""
        trees = max(1, self.trees // _SEARCH_THINNING)
        probabilities = []
        for mtry in self.mtry:
            self._grow(train, trees, mtry)
            probabilities.append(self.predictor.forest(features))
        return torch.stack(probabilities)

    def _grow(self, rows: _Labelled, trees: int, mtry: int) -> None:
        """Give the predictor a new forest that is grown on these pictures."""
        forest = RandomForestClassifier(trees, max_features=mtry)
        forest.fit(rows.features.cpu().numpy(), rows.truth.cpu().numpy())
        self.predictor.forest.take(forest)


class TypeNetwork(_TypeModel, Iterative):
    """A CNN that joins the picture with the features.

    Args:
        layout: The data.
        ceilometer: Whether its features are used, where the data has them.
        relative: Whether four features that exposure does not change join the twelve.
        widths: The channels of each convolution.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: NetworkClassifier
    needs_float64 = False

    def __init__(
        self,
        layout: Layout,
        ceilometer: bool = True,
        relative: bool = True,
        widths: Sequence[int] = (16, 32, 48, 64),
        **training: Unpack[TrainingSettings],
    ) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.predictor = NetworkClassifier(*self.inputs(ceilometer, relative), widths)

    @torch.no_grad()
    def before_fit(self, source: Source) -> None:
        sample = source.sample("train", _SCALING_PICTURES, frames=True)
        _, self._sampled_features = self.predictor.features(sample.inputs)

    def start(self) -> None:
        """Standardise the features in the form in which the network reads them."""
        self.predictor.standardise.fit(self._sampled_features.asinh())

    def _losses(self, batch: Batch) -> Tensor:
        """Each picture's cross-entropy, ``(batch,)``. Training flips the pictures, but not their features."""
        with torch.autocast(self.device.type, enabled=False):
            image, features = self.predictor.features(batch.inputs)
        if self.training:
            image = flips(image.device)(image)
        logits = self.predictor.odds(image, features).float()
        truth = batch.labels["class"]
        return nn.functional.cross_entropy(logits, truth, reduction="none", label_smoothing=_LABEL_SMOOTHING)

    def loss(self, batch: Batch) -> Tensor:
        """The mean cross-entropy."""
        return self._losses(batch).mean()

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The summed cross-entropy, and the number of pictures."""
        losses = self._losses(batch)
        return losses.sum(), losses.new_tensor(len(losses))

    def finish(self, held: Iterator[Batch]) -> None:
        """Set ``validation`` from the accuracy on the validation pictures."""
        tested = [self.test_rows(batch) for batch in held]
        answer = torch.cat([rows["forecast"] for rows in tested])
        truth = torch.cat([rows["observed"] for rows in tested])
        self.score_answers(answer, truth)


class TypeBackbone(_TypeModel, ClosedForm[_Labelled]):
    """A frozen pretrained network, and a kernel head that is chosen on the validation pictures.

    Args:
        layout: The data.
        backbone: What :func:`solarnets.models.backbone.find_backbone` gives.
        size: Pixels on the longer side of the pictures that the backbone sees.
        ceilometer: Whether its features are used, where the data has them.
        relative: Whether four features that exposure does not change join the twelve.
    """

    predictor: BackboneClassifier

    def __init__(
        self, layout: Layout, backbone: Backbone, size: int, ceilometer: bool = True, relative: bool = True
    ) -> None:
        super().__init__(layout)
        settings = self.inputs(ceilometer, relative)
        self.backbone = backbone
        self.predictor = BackboneClassifier(*settings, empty_network(backbone, settings.shape, size))

    def before_fit(self, source: Source) -> None:
        load_weights(self.predictor.backbone, self.backbone)
        self.before_test(source)

    def before_test(self, source: Source) -> None:
        network = self.predictor.backbone
        self._summaries = FeatureCache(source, self.backbone, network.pixels, network.summary)

    def gather(self, batch: Batch) -> _Labelled:
        """The backbone's cached summaries joined with the pictures' features, and their classes."""
        image, features = self.predictor.features(batch.inputs)
        summary = self._summaries.features(image, batch.row)
        return _Labelled(self.predictor.join(summary, features), batch.labels["class"])

    def probabilities(self, batch: Batch) -> Tensor:
        """What the predictor's ``step`` gives, but from the cached summaries."""
        return self.predictor.answer(self.gather(batch).features)

    def _groups(self) -> list[Group]:
        """The kinds of features, in the order in which they are joined."""
        early_stages = self.predictor.backbone.summary_size // 2
        late_stages = self.predictor.backbone.summary_size - early_stages
        of_ceilometer = CEILOMETER_FEATURES if self.predictor.ceilometer else 0
        groups = [
            Group(early_stages, _EARLY_STAGE_WEIGHTS),
            Group(late_stages, [1.0]),
            Group(self.predictor.count - of_ceilometer, _IMAGE_FEATURE_WEIGHTS),
            Group(of_ceilometer, _CEILOMETER_WEIGHTS),
        ]
        return [group for group in groups if group.size]

    def fit_rows(self, train: _Labelled, held: _Labelled) -> None:
        """Choose the head and score it on the ``held`` pictures, and then fit it on all pictures."""
        standardise = self.predictor.standardise
        head = self.predictor.head
        groups = self._groups()
        standardise.fit(train.features)
        scores = head.search(groups, standardise(train.features), train.truth, standardise(held.features))
        choice = head.best(scores, held.truth)
        self.score_answers(scores[choice].argmax(1), held.truth)

        pictures = joined([train, held])
        head.fit(groups, choice, standardise(pictures.features), pictures.truth)
        head.calibrate(scores[choice], held.truth)


def type_network(
    layout: Layout,
    ceilometer: bool = True,
    relative: bool = True,
    widths: Sequence[int] = (16, 32, 48, 64),
    backbone: Backbone | None = None,
    backbone_size: int = 168,
    **training: Unpack[TrainingSettings],
) -> Model:
    """A :class:`TypeBackbone` if there is a backbone, and else a :class:`TypeNetwork`. They state the arguments."""
    if backbone is None:
        return TypeNetwork(layout, ceilometer, relative, widths, **training)
    return TypeBackbone(layout, backbone, backbone_size, ceilometer, relative)
