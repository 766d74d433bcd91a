"""Cloud masks, fitted and scored on labelled pictures."""

from collections.abc import Iterator
from typing import Any

import torch
from kornia.geometry import warp_affine
from matplotlib.figure import Figure
from torch import Tensor, nn

from solarnets.batch import Batch, Layout
from solarnets.clouds.masks import CloudMask, Examples, brightest_pixel, masked_mean
from solarnets.errors import InputError
from solarnets.models.base import Model, ModelConfig
from solarnets.models.illustrations import mask_figure
from solarnets.models.training import ClosedForm, Iterative, joined
from solarnets.predictors.mask import MaskPredictor, picture_and_valid
from solarnets.report.tested import Tested

FITTING_PICTURES = 80


class _MaskModel(Model):
    predictor: MaskPredictor

    def __init__(self, layout: Layout, mask: CloudMask) -> None:
        super().__init__(layout)
        if layout.target != "mask":
            raise InputError("experiment=cloud_mask learns from pictures with masks. Use data=masks.")
        self.predictor = MaskPredictor(mask, layout.cameras["picture"]["shape"][:2])
        self.reading = self.reading._replace(size=8, frames=True)

    def baselines(self) -> dict[str, ModelConfig]:
        masks = {name: f"solarnets.clouds.masks.{name.title()}" for name in ("hyta", "saturation")}
        own = type(self.predictor.mask).__name__.lower()
        target = "solarnets.models.mask.cloud_mask"
        return {name: {"_target_": target, "mask": {"_target_": mask}} for name, mask in masks.items() if name != own}

    def examples(self, batch: Batch) -> Examples:
        image, valid = picture_and_valid(batch.inputs, self.predictor.shape)
        return Examples(image, valid, brightest_pixel(image), batch.labels["mask"].float())

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        cloud, labels = self.predictor.step(batch.inputs, {})[0] > 0.5, batch.labels["mask"]
        known = labels >= 0
        return {
            "picture": batch.row,
            "accuracy": masked_mean((cloud == labels).float(), known),
            "observed_cover": masked_mean(labels.float(), known),
            "forecast_cover": masked_mean(cloud.float(), known),
        }

    def illustrations(self, tested: Tested) -> list[Figure]:
        return [mask_figure(self.predictor, tested)]

    def gather(self, batch: Batch) -> tuple[Tensor]:
        return (self.test_rows(batch)["accuracy"],)

    def finish(self, held: Iterator[Batch]) -> None:
        accuracy = float(joined(map(self.gather, held))[0].mean())
        self.validation = {"objective": 1 - accuracy, "accuracy": accuracy}


class RuleMask(_MaskModel, ClosedForm):
    """A threshold, with whatever it fits without gradients."""

    def on_fit_start(self) -> None:
        self.notes += self.predictor.mask.fit(self.examples(self.source.sample("train", FITTING_PICTURES, True)))

    def fit_rows(self, train: Any, held: Any) -> None:
        self.finish(batch.moved(self.device) for batch in self.source.val_dataloader())


class NetworkMask(_MaskModel, Iterative):
    """A network, trained on turned, flipped and cropped pictures under varied exposure."""

    crop: int

    def _augmented(self, examples: Examples) -> Examples:
        image, valid, sun, labels = examples
        count, size = len(image), min(self.crop, *labels.shape[1:])
        draw = torch.rand(8, count, device=image.device)
        angle, flip = 2 * torch.pi * draw[0], torch.where(draw[1] < 0.5, -1.0, 1.0)
        turn = torch.stack([angle.cos() * flip, -angle.sin(), angle.sin() * flip, angle.cos()], 1).view(-1, 2, 2)
        middle = image.new_tensor(labels.shape[:0:-1]) * (0.25 + 0.5 * draw[2:4].T)
        matrix = torch.cat([turn, size / 2 - turn @ middle[..., None]], 2)
        stacked = torch.cat([image, valid[:, None], labels[:, None] + 1], 1)
        with torch.autocast(image.device.type, enabled=False):
            stacked = warp_affine(stacked, matrix, (size, size), "nearest")
        gain = (0.9 + 0.2 * draw[4, :, None]) * (0.99 + 0.02 * draw[5:].T)
        return Examples(
            (stacked[:, :3] * gain[..., None, None]).clamp(max=255), stacked[:, 3] > 0, sun, stacked[:, 4] - 1
        )

    def loss(self, batch: Batch) -> Tensor:
        image, valid, sun, labels = self._augmented(self.examples(batch))
        odds = self.predictor.mask(image, valid, sun).float()
        losses = nn.functional.binary_cross_entropy_with_logits(odds, labels.clamp(min=0), reduction="none")
        return (losses * (labels >= 0)).sum() / ((labels >= 0).sum() + 1)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        (accuracy,) = self.gather(batch)
        return (1 - accuracy).sum(), torch.ones_like(accuracy).sum()


def cloud_mask(
    layout: Layout,
    mask: CloudMask,
    crop: int = 256,
    batch_size: int = 6,
    min_batches: int = 50,
    learning_rate: float = 0.005,
    weight_decay: float = 0.01,
    patience: int | None = None,
) -> Model:
    """The model that fits this mask. All but the first two arguments are for a network; ``crop`` is in pixels."""
    if not list(mask.parameters()):
        return RuleMask(layout, mask)
    model = NetworkMask(layout, mask)
    model.crop = crop
    model.optimise(batch_size, min_batches, learning_rate, weight_decay, patience)
    return model
