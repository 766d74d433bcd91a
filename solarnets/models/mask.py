"""Cloud masks, fitted and scored on labelled pictures. A label is 1 for cloud, 0 for sky and -1 for unknown."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from solarnets.batch import Batch, Layout, Source
from solarnets.clouds.masks import CloudMask, Examples, brightest_pixel, masked_mean
from solarnets.errors import InputError
from solarnets.models.augmentation import exposures, turned_crops
from solarnets.models.backbone import Backbone, FeatureCache, empty_network, load_weights
from solarnets.models.base import Model, ModelConfig
from solarnets.models.illustrations import mask_figure
from solarnets.models.training import ClosedForm, Iterative, joined
from solarnets.nets.unet import BackboneMaskNetwork, MaskNetwork
from solarnets.predictors.mask import MaskPredictor, picture_and_valid
from solarnets.report.tested import Tested

FITTING_PICTURES = 80  # at most, on which a rule is fitted; they are held in memory together

_BATCH_PICTURES = 8  # few, since masks are judged at the pictures' full size
_COMPONENT_PICTURES = 32  # at most, whose patches give a backbone's principal components
_BASELINE_MASKS = {"hyta": "solarnets.clouds.masks.Hyta", "saturation": "solarnets.clouds.masks.Saturation"}


class _Accuracy(NamedTuple):
    """The share of each picture's labelled pixels that the mask gets right, ``(n,)``."""

    accuracy: Tensor


class _Crops(NamedTuple):
    """Augmented examples, and the maps ``(n, channel, size, size)`` that were turned and cropped with them."""

    examples: Examples
    carried: Tensor


def _augmented(examples: Examples, crop: int, *carried: Tensor) -> _Crops:
    """Turned, flipped and cropped pictures under another exposure, with their valid pixels and labels.

    The Sun's pixel is left as it is, since the network does not read it. Further maps ``(n, channel, rows, columns)``
    are ``carried`` through the same warp.
    """
    image = examples.image
    size = min(crop, *examples.labels.shape[1:])
    # The warp fills with 0, which has to mean unknown, so the labels travel raised by 1.
    raised_labels = examples.labels[:, None] + 1
    stacked = torch.cat([image, examples.valid[:, None], raised_labels, *carried], 1)
    with torch.autocast(image.device.type, enabled=False):
        warped = turned_crops(size, image.device)(stacked)
        colour, valid, raised_labels, further = warped.tensor_split([3, 4, 5], dim=1)
        exposed = exposures(image.device)(colour)
    return _Crops(Examples(exposed, valid[:, 0] > 0, examples.sun, raised_labels[:, 0] - 1), further)


def _pixel_places(image: Tensor) -> Tensor:
    """Each pixel's middle as shares of the width and the height, ``(n, 2, rows, columns)``."""
    count, _, rows, columns = image.shape
    across = (torch.arange(columns, device=image.device) + 0.5) / columns
    down = (torch.arange(rows, device=image.device) + 0.5) / rows
    return torch.stack(torch.meshgrid(across, down, indexing="xy")).expand(count, -1, -1, -1)


def _hints_at(hints: Tensor, places: Tensor, stride: int) -> Tensor:
    """Whole pictures' hints where the warped :func:`_pixel_places` point, at the middles of cells of ``stride``."""
    middle = min(stride, places.shape[2]) // 2
    coarse = places[:, :, middle::stride, middle::stride]
    grid = 2 * coarse.permute(0, 2, 3, 1) - 1
    return nn.functional.grid_sample(hints, grid, padding_mode="border", align_corners=False)


def _cross_entropy(log_odds: Tensor, labels: Tensor) -> Tensor:
    """Its mean over the labelled pixels."""
    losses = nn.functional.binary_cross_entropy_with_logits(log_odds.float(), labels.clamp(min=0), reduction="none")
    known = labels >= 0
    return (losses * known).sum() / (known.sum() + 1)  # the crops may hold no label at all


class _MaskModel(Model):
    """What rules and networks share: they are scored by the mean accuracy of a picture's labelled pixels."""

    predictor: MaskPredictor

    def __init__(self, layout: Layout, mask: CloudMask) -> None:
        super().__init__(layout)
        if layout.target != "mask":
            raise InputError("experiment=cloud_mask learns from pictures with masks. Use data=masks.")
        shape = layout.cameras["picture"]["shape"][:2]
        self.predictor = MaskPredictor(mask, shape)
        self.reading = self.reading._replace(size=_BATCH_PICTURES, frames=True)

    def baselines(self) -> dict[str, ModelConfig]:
        """HYTA and the saturation threshold, unless one of them is the model's own mask."""
        own = type(self.predictor.mask).__name__.lower()
        return {
            name: {"_target_": "solarnets.models.mask.cloud_mask", "mask": {"_target_": mask}}
            for name, mask in _BASELINE_MASKS.items()
            if name != own
        }

    def examples(self, batch: Batch) -> Examples:
        """A batch as the arguments of a mask, with their labels."""
        image, valid = picture_and_valid(batch.inputs, self.predictor.shape)
        return Examples(image, valid, brightest_pixel(image), batch.labels["mask"].float())

    def probability(self, batch: Batch) -> Tensor:
        """Each pixel's probability of cloud, ``(batch, rows, columns)``."""
        probability, _ = self.predictor.step(batch.inputs, {})
        return probability

    def _scored_answer(self, batch: Batch) -> Tensor:
        return self.probability(batch)

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        """For each picture, the accuracy and the two cloud covers over its labelled pixels."""
        cloud = self.probability(batch) > 0.5
        labels = batch.labels["mask"]
        known = labels >= 0
        correct = cloud == labels
        return {
            "picture": batch.row,
            "accuracy": masked_mean(correct.float(), known),
            "observed_cover": masked_mean(labels.float(), known),
            "forecast_cover": masked_mean(cloud.float(), known),
        }

    def illustrations(self, tested: Tested) -> list[Figure]:
        return [mask_figure(self.predictor, tested)]

    def gather(self, batch: Batch) -> _Accuracy:
        """The accuracy of each picture."""
        return _Accuracy(self.test_rows(batch)["accuracy"])

    def finish(self, held: Iterator[Batch]) -> None:
        """Set ``validation`` from the mean accuracy of the validation pictures."""
        self._score(joined(map(self.gather, held)))

    def _score(self, pictures: _Accuracy) -> None:
        accuracy = float(pictures.accuracy.mean())
        self.validation = {"objective": 1 - accuracy, "accuracy": accuracy}


class RuleMask(_MaskModel, ClosedForm[_Accuracy]):
    """A threshold, with whatever it fits without gradients."""

    def before_fit(self, source: Source) -> None:
        sample = source.sample("train", FITTING_PICTURES, frames=True)
        self.notes += self.predictor.mask.fit(self.examples(sample))

    def fit_rows(self, train: _Accuracy, held: _Accuracy) -> None:
        """The mask is fitted already, so only its validation score is left to take."""
        self._score(held)


class NetworkMask(_MaskModel, Iterative):
    """A network, trained on turned, flipped and cropped pictures under varied exposure.

    Attributes:
        crop: Pixels on a side of a training crop, at most.
    """

    crop: int
    needs_float64 = False

    def loss(self, batch: Batch) -> Tensor:
        """The mean cross-entropy of the labelled pixels."""
        image, valid, sun, labels = _augmented(self.examples(batch), self.crop).examples
        return _cross_entropy(self.predictor.mask(image, valid, sun), labels)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The summed error rate of the pictures, and their number."""
        error_rate = 1 - self.gather(batch).accuracy
        return error_rate.sum(), error_rate.new_tensor(len(error_rate))


class BackboneMask(NetworkMask):
    """A network that also reads a frozen backbone. That sees each picture once, and its hints turn with the crops.

    Args:
        layout: The data.
        mask: Gives the widths of the U-Net.
        backbone: What :func:`solarnets.models.backbone.find_backbone` gives.
        size: Pixels on the longer side of the pictures that the backbone sees.
    """

    _fitted_rows: Tensor  # the positions of the training and validation pictures, ascending
    _fitted_hints: Tensor  # their hints. They stay on the device, so that a training step reads no file.

    def __init__(self, layout: Layout, mask: CloudMask, backbone: Backbone, size: int) -> None:
        if not isinstance(mask, MaskNetwork):
            raise InputError("Only a network can read model.backbone. Use mask=network, or leave the backbone out.")
        super().__init__(layout, mask)
        self.backbone = backbone
        self.predictor.mask = BackboneMaskNetwork(mask.widths, empty_network(backbone, self.predictor.shape, size))

    @property
    def network(self) -> BackboneMaskNetwork:
        """The predictor's mask."""
        return cast(BackboneMaskNetwork, self.predictor.mask)

    def _patches(self, batch: Batch) -> Tensor:
        """The backbone's cached patches, ``(batch, rows, columns, width)``."""
        image, _ = picture_and_valid(batch.inputs, self.predictor.shape)
        return self._cache.features(image, batch.row)

    def start(self) -> None:
        """Take the principal components of some training pictures' patches."""
        self.network.fit_components(self._patches(self._sample))

    def before_test(self, source: Source) -> None:
        frozen = self.network.backbone
        self._cache = FeatureCache(source, self.backbone, frozen.pixels, frozen.patches)

    @torch.no_grad()
    def before_fit(self, source: Source) -> None:
        load_weights(self.network.backbone, self.backbone)
        self.before_test(source)
        self._sample = source.sample("train", _COMPONENT_PICTURES, frames=True)
        self._start_once()
        rows = []
        hints = []
        for batch in source.fitted_rows(_BATCH_PICTURES):
            rows.append(batch.row)
            hints.append(self.network.hints(self._patches(batch)))
        self._fitted_rows = torch.cat(rows)
        self._fitted_hints = torch.cat(hints)

    def loss(self, batch: Batch) -> Tensor:
        """The mean cross-entropy of the labelled pixels."""
        whole = self.examples(batch)
        crops, places = _augmented(whole, self.crop, _pixel_places(whole.image))
        whole_hints = self._fitted_hints[torch.searchsorted(self._fitted_rows, batch.row)]
        stride = 2 ** (self.network.level + 1)
        hints = _hints_at(whole_hints, places, stride)
        return _cross_entropy(self.network.with_hints(crops.image, crops.valid, hints), crops.labels)

    def probability(self, batch: Batch) -> Tensor:
        """What the predictor's ``step`` gives, but from the cached patches."""
        image, valid = picture_and_valid(batch.inputs, self.predictor.shape)
        hints = self.network.hints(self._patches(batch))
        return self.predictor.probability(self.network.with_hints(image, valid, hints), batch.inputs["picture"])


def cloud_mask(
    layout: Layout,
    mask: CloudMask,
    crop: int = 256,
    batch_size: int = 6,
    min_batches: int = 50,
    learning_rate: float = 0.005,
    weight_decay: float = 0.01,
    patience: int | None = None,
    backbone: Backbone | None = None,
    backbone_size: int = 336,
) -> Model:
    """The model that fits this mask. All but the first two arguments are for a network.

    Args:
        layout: The data.
        mask: A rule or a network.
        crop: Pixels on a side of a training crop, at most.
        batch_size: Crops in a step.
        min_batches: An epoch repeats the pictures until it has this many batches.
        learning_rate: At the top of the schedule.
        weight_decay: Of the filters.
        patience: Epochs without gain after which to stop, or ``None`` to run them all.
        backbone: A pretrained one that the network also reads, or ``None``.
        backbone_size: Pixels on the longer side of the pictures that it sees.

    Returns:
        A :class:`BackboneMask` with a backbone. Without one, a :class:`NetworkMask` if the mask has parameters, and
        else a :class:`RuleMask`.
    """
    if backbone is None and not list(mask.parameters()):
        return RuleMask(layout, mask)
    model = NetworkMask(layout, mask) if backbone is None else BackboneMask(layout, mask, backbone, backbone_size)
    model.crop = crop
    model.optimise(batch_size, min_batches, learning_rate, weight_decay, patience)
    return model
