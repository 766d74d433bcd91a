"""``augment=``: any Kornia operators on the frames of training batches, alike for all frames of a row."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import torch
from kornia.augmentation import GeometricAugmentationBase2D
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from solarnets.batch import Batch
from solarnets.errors import InputError
from solarnets.layers import FisheyeProjection
from solarnets.predictors.sky_views import SkyViews

if TYPE_CHECKING:
    from solarnets.models.base import Model

_WHITE = 255.0
_COLOUR_SOURCES = ("images", "picture")
_GREY_SOURCES = ("infrared", "field")
_LEAST_RANGE = 1e-6  # of a frame whose pixels are all the same


def _projections(model: nn.Module) -> list[FisheyeProjection]:
    return [module for module in model.modules() if isinstance(module, FisheyeProjection)]


class Augment(Callback):
    """Changes the frames of each training row at random, the same way for all its frames and views.

    If the model has a :class:`solarnets.layers.FisheyeProjection`, its maps are changed, since the camera's geometry
    holds only for the raw frames. Otherwise the raw frames are. Missing frames stay blank.

    Args:
        operators: Kornia's, or any modules over ``(batch, channel, rows, columns)`` from 0 to 1.
    """

    def __init__(self, operators: Sequence[nn.Module]) -> None:
        if not all(isinstance(operator, nn.Module) for operator in operators):
            raise InputError(
                "augment takes a list of operators, like [{_target_:kornia.augmentation.RandomBrightness,p:0.5}]"
            )
        self.operators = list(operators)
        self._hooks: list[RemovableHandle] = []

    def check(self, model: "Model") -> None:
        """Stop if the operators would change nothing, or would part a model's frames from its labels or geometry."""
        sources = model.layout.cameras.keys() & {*_COLOUR_SOURCES, *_GREY_SOURCES}
        if not (model.reading.frames and sources):
            raise InputError("augment changes frames, and this model's training batches hold none. Leave it out.")
        parts = [part for operator in self.operators for part in operator.modules()]
        moves_pixels = any(isinstance(part, GeometricAugmentationBase2D) for part in parts)
        has_geometry = any(isinstance(part, SkyViews) for part in model.modules()) and not _projections(model)
        if moves_pixels and (has_geometry or model.reading.context or model.layout.target == "mask"):
            raise InputError(
                "augment moves pixels, which this model's labels or camera geometry would not follow. "
                "Keep to operators that change their values, such as RandomBrightness."
            )

    def forward(self, clips: Tensor) -> Tensor:
        """Change clips ``(batch, frame, channel, rows, columns)`` from 0 to 1, with one draw for each."""
        is_blank = clips.flatten(2).amax(2) == 0
        frames = list(clips.unbind(1))
        for operator in self.operators:
            draw = getattr(operator, "forward_parameters", None)
            drawn = {"params": draw(frames[0].shape)} if draw else {}
            frames = [operator(frame, **drawn) for frame in frames]
        return torch.stack(frames, 1).masked_fill(is_blank[..., None, None, None], 0.0)

    def _colour(self, frames: Tensor) -> Tensor:
        """Bytes ``(batch, ..., rows, columns, 3)``."""
        clips = frames.reshape(len(frames), -1, *frames.shape[-3:]).movedim(-1, 2) / _WHITE
        changed = (_WHITE * self.forward(clips)).round().clamp(0.0, _WHITE).movedim(2, -1)
        return changed.reshape(*frames.shape[:-3], *changed.shape[-3:]).to(frames.dtype)

    def _grey(self, frames: Tensor) -> Tensor:
        """Values of any range ``(batch, frame, rows, columns)``, with NaN where they are unknown."""
        axes = (1, 2, 3)
        least = frames.nan_to_num(torch.inf).amin(axes, keepdim=True)
        most = frames.nan_to_num(-torch.inf).amax(axes, keepdim=True)
        span = (most - least).clamp(min=_LEAST_RANGE)
        changed = self.forward(((frames - least) / span).nan_to_num()[:, :, None])[:, :, 0]
        is_missing = frames.isnan().flatten(2).all(2)
        return (least + span * changed).masked_fill(is_missing[..., None, None], torch.nan)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def change_maps(layer: nn.Module, arguments: object, maps: Tensor) -> Tensor:
            return self.forward(maps) if trainer.training and torch.is_grad_enabled() else maps

        self._hooks = [layer.register_forward_hook(change_maps) for layer in _projections(pl_module)]

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        inputs = cast(Batch, batch).inputs
        for name in (*_COLOUR_SOURCES, *_GREY_SOURCES):
            if name not in inputs or (name == "images" and self._hooks):
                continue
            change = self._colour if name in _COLOUR_SOURCES else self._grey
            clip = inputs.get(f"{name}_clip")
            latest = inputs[name][:, None]
            changed = change(latest if clip is None else torch.cat([clip, latest], 1))
            inputs[name] = changed[:, -1]
            if clip is not None:
                inputs[f"{name}_clip"] = changed[:, :-1]

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for hook in self._hooks:  # TorchScript would try to compile them
            hook.remove()
        self._hooks = []

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
