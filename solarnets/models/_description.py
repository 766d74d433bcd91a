"""What a checkpoint holds beside the tensors, to build its model again."""

import inspect
import sys
from collections.abc import Sequence
from types import FrameType
from typing import Any, Self

FORMAT = "solarnets-checkpoint"
VERSION = 1
KEY = "solarnets"  # of the description in a checkpoint
STAGE_KEYS = ("calibrate_quantiles", "conformal")  # of a model's config; they are for no model's constructor
TRAINING_KEYS = ("optimizer", "scheduler", "augmentations")  # which a fitted model does not need

ModelConfig = dict[str, Any]


def is_plain(value: object) -> bool:
    """Whether a config, and a checkpoint under ``weights_only``, can hold this value."""
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and all(map(is_plain, value))
    return type(value) in (type(None), bool, int, float, str)


class NotesArguments:
    """Notes its constructor's arguments, so that a checkpoint can build a model again that was built by hand."""

    _built_with: ModelConfig

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        model = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        given = dict(zip(names, arguments, strict=False)) | keywords
        given.pop("layout", None)
        # Any other object must be given again when the checkpoint is loaded, so only its name is kept.
        vars(model)["_built_with"] = {name: value if is_plain(value) else ... for name, value in given.items()}
        return model

    def save_hyperparameters(
        self,
        *names: Any,
        ignore: Sequence[str] | str | None = None,
        frame: FrameType | None = None,
        logger: bool = True,
    ) -> None:
        """Lightning's, without the layout, which no logger takes and which a checkpoint holds anyway."""
        ignored = [ignore] if isinstance(ignore, str) else list(ignore or [])
        frame = frame or sys._getframe(1)
        super().save_hyperparameters(*names, ignore=[*ignored, "layout"], frame=frame, logger=logger)  # type: ignore[misc]


def described(config: ModelConfig, layout: dict[str, Any]) -> dict[str, Any]:
    """The description of a model. ``needs`` names the arguments that it cannot hold, if there are any."""
    kept = dict(config)
    if callable(kind := kept["_target_"]):
        kept["_target_"] = f"{kind.__module__}.{kind.__qualname__}"
    needs = [key for key, value in kept.items() if not is_plain(value)]
    plain = {key: value for key, value in kept.items() if key not in needs}
    return {"format": FORMAT, "version": VERSION, "model": plain, "layout": layout, "needs": needs}
