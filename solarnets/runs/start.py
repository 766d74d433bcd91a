"""What a run's model starts from: nothing, pretrained weights or a checkpoint."""

from typing import NamedTuple

from solarnets.batch import Layout
from solarnets.datamodules.windows import _needs_any_hour
from solarnets.deploy._files import trainable_file
from solarnets.deploy.weights import PRETRAINED, load_weights, weights_path
from solarnets.errors import InputError
from solarnets.models._description import STAGE_KEYS, TRAINING_KEYS
from solarnets.models._site_curve import SiteCurveModel
from solarnets.models.any_site import _why_no_curve, pretrained_model, why_out_of_range
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import _foreign, _load
from solarnets.models.fine_tuned import FineTunedModel
from solarnets.models.nowcaster import NowcasterModel

AUTO = "auto"  # the pretrained weights wherever they can be used, and else nothing
_OF_CURVE = ("dropout", "weather", "meter", "batch_size", "min_batches", "learning_rate", "weight_decay", "patience")


class Start(NamedTuple):
    """What ``init`` asks for.

    Attributes:
        model: The config of the run's own model.
        compared: The config that its baselines vary. They never start from a checkpoint.
        trained: The checkpoint whose weights the model takes over, if any.
        notes: What the user should know of it.
        incumbent: The model that the new one would replace, if any.
    """

    model: ModelConfig
    compared: ModelConfig
    trained: Model | None
    notes: list[str]
    incumbent: Model | None = None


def _target(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def _is_nowcaster(model: ModelConfig) -> bool:
    return model.get("_target_") == _target(NowcasterModel)


def _fine_tuned(model: ModelConfig, weights: str, base_width: int) -> ModelConfig:
    return {**model, "_target_": _target(FineTunedModel), "weights": weights, "base_width": base_width}


def _as_curve(model: ModelConfig, layout: Layout, init: object) -> ModelConfig | None:
    """For a nowcaster without frames that is to forecast at any hour, the config that stands in for its own."""
    if not _is_nowcaster(model) or layout.cameras or not _needs_any_hour(layout.horizons, bool(layout.weather_model)):
        return None
    weights = str(init) if init and init != AUTO and weights_path(init) else PRETRAINED
    base = load_weights(weights)
    if base.curve is None:
        raise InputError(f"init={weights} has format 1, which ends at three hours and reads no weather. Leave it out.")
    shared = {key: model[key] for key in (*_OF_CURVE, *STAGE_KEYS, *TRAINING_KEYS) if key in model}
    own = {"weights": weights, "base_widths": [base.network.width, base.curve.width], "width": model["width"] // 2}
    return shared | own | {"_target_": _target(SiteCurveModel)}


def _from_weights(weights: str, model: ModelConfig, layout: Layout) -> Start:
    if not _is_nowcaster(model):
        raise InputError(f"init={weights} starts only the nowcaster. Use experiment=nowcaster, or leave out init.")
    if reason := why_out_of_range(layout):
        raise InputError(f"init={weights} cannot be used. {reason} With init=null, the nowcaster starts from scratch.")
    base = pretrained_model(layout, weights)
    tuned = _fine_tuned(model, weights, base.predictor.network.width)
    return Start(tuned, compared=tuned, trained=None, notes=base.notes, incumbent=base)


def _baseline_notes(model: ModelConfig, layout: Layout) -> list[str]:
    """Why a nowcaster's report lacks the pretrained model, or flatters it."""
    if not _is_nowcaster(model):
        return []
    if why_out_of_range(layout):
        return ["The pretrained model is left out, since it was not trained for this target, step or horizons."]
    return pretrained_model(layout).notes


def start_of(init: object, model: ModelConfig, layout: Layout, baselines: bool = True, trusted: bool = False) -> Start:
    """Work out what a model starts from.

    Args:
        init: ``None``, ``auto``, ``pretrained``, the ``weights.pt`` of a run on many sites, or a checkpoint.
        model: The config of the model, as it would start from scratch.
        layout: The data.
        baselines: Whether the run scores baselines.
        trusted: Whether a checkpoint may name any class. It may always name those that the run itself does.

    Returns:
        The start.
    """
    if curve := _as_curve(model, layout, init):
        notes = [] if _why_no_curve(layout) else pretrained_model(layout, curve["weights"]).notes
        trained = (
            _load(trainable_file(init), trusted, None) if init and init != AUTO and not weights_path(init) else None
        )
        return Start(curve, curve, trained, notes, incumbent=trained)
    if init == AUTO:
        init = PRETRAINED if _is_nowcaster(model) and not why_out_of_range(layout) else None
    if init and weights_path(init):
        return _from_weights(str(init), model, layout)
    notes = _baseline_notes(model, layout) if baselines else []
    target = model["_target_"]
    own_classes = _foreign([model, layout.cameras])
    kind = target if isinstance(target, type) else None
    trained = _load(trainable_file(init), trusted or own_classes, kind) if init else None
    if isinstance(trained, FineTunedModel) and _is_nowcaster(model):
        tuned = _fine_tuned(model, PRETRAINED, trained.predictor.base.network.width)
        return Start(tuned, model, trained, notes, incumbent=trained)
    return Start(model, model, trained, notes, incumbent=trained)
