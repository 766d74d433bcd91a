"""Building a model from its config, and ``model.ckpt``: a Lightning checkpoint of tensors and plain values."""

import pickle
from dataclasses import asdict
from pathlib import Path

import hydra
import torch
from lightning import Trainer
from torch import nn

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.learner import Learner
from solarnets.models.base import Forecaster, Model, ModelConfig
from solarnets.models.training import Iterative
from solarnets.nets.multiview import Architecture
from solarnets.predictors.base import Predictor
from solarnets.predictors.calibration import LearnedCalibration
from solarnets.predictors.ceiling import ceiling_for
from solarnets.predictors.conformal import Conformal

FORMAT = "solarnets-checkpoint"
VERSION = 1
_KEY = "solarnets"
_STAGE_KEYS = ("calibrate_quantiles", "conformal")  # of a model's config; they are for no model's constructor
_MODEL_FOLDERS = ("models", "predictors", "kernels", "clouds", "nets")


def build_model(config: ModelConfig, layout: Layout) -> Model:
    """The unfitted model that a config describes.

    Args:
        config: A resolved ``model`` config, perhaps with the run's ``calibrate_quantiles`` and ``conformal``.
        layout: The data that the model is built for.

    Returns:
        The model, with the ``description`` from which :func:`load_checkpoint` can build it again.
    """
    own = {key: value for key, value in config.items() if key not in _STAGE_KEYS}
    try:
        model = hydra.utils.instantiate(own, _convert_="all", _partial_=True)(layout=layout)
    except TypeError as error:
        raise InputError(
            f"The model cannot be built ({error}). Check its settings, and that it suits experiment=."
        ) from error
    if isinstance(model.predictor, Predictor):
        model.predictor.physical_limit = ceiling_for(layout)
    if isinstance(model, Forecaster) and model.takes_calibration and config.get("calibrate_quantiles"):
        model.predictor.calibration = LearnedCalibration(layout.horizons)
    if conformal := config.get("conformal"):
        if not isinstance(model.predictor, Predictor):
            raise InputError("This model gives no quantiles to correct. Use conformal.enabled=false.")
        skies = len(model.predictor.sky_names)
        model.predictor.correction = Conformal(layout, skies, conformal["memory"], conformal["prior"])
        model.reading = model.reading._replace(continuous=True)
    model.description = {"format": FORMAT, "version": VERSION, "model": config, "layout": asdict(layout)}
    return model


def checkpoint_path(name: Path | str) -> Path:
    """The ``model.ckpt`` that a run folder, its ``model.pt`` or the file itself stands for."""
    path = Path(name).expanduser()
    if path.is_dir():
        return path / "model.ckpt"
    return path.with_suffix(".ckpt") if path.name == "model.pt" else path


def _parameter_shapes(model: Model) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in model.named_parameters()}


def start_from(model: Iterative, trained: Model) -> None:
    """Take over the weights and scales of a trained model. The cameras and the calibration stay this site's own."""
    same_kind = type(model) is type(trained) and model.layout.horizons == trained.layout.horizons
    if not same_kind or _parameter_shapes(model) != _parameter_shapes(trained):
        raise InputError("init is another kind or size of model. Give it the same experiment, horizons and sources.")
    tensors = model.state_dict()
    trained_tensors = trained.state_dict()
    for name in tensors:
        belongs_to_site = ".cameras." in name or ".encoder." in name or ".calibration." in name
        if not belongs_to_site:
            tensors[name] = trained_tensors[name]
    model.load_state_dict(tensors)
    model.started = True


def save_checkpoint(trainer: Trainer, path: Path, resumable: bool = False) -> None:
    """Write the model of a trainer, with the state of its training if ``resumable``. Every process must call it."""
    if not trainer.is_global_zero:
        trainer.save_checkpoint(path, weights_only=not resumable)  # writes nothing, and waits for the first
        return
    with atomic_path(path) as scratch:
        trainer.save_checkpoint(scratch, weights_only=not resumable)


def _is_model_part(target: str) -> bool:
    """Whether a ``_target_`` is a model, a module of a predictor, a learner, or a function that makes a model."""
    packages = tuple(f"solarnets.{folder}." for folder in _MODEL_FOLDERS)
    if not target.startswith(packages):
        return False
    try:
        found = hydra.utils.get_object(target)
    except ImportError:
        return False
    module = getattr(found, "__module__", "")
    name = getattr(found, "__name__", "")
    if f"{module}.{name}" != target:  # something that one of our modules has only imported
        return False
    if isinstance(found, type):
        return issubclass(found, nn.Module | Learner | KernelSpec | Architecture)
    returns_model = getattr(found, "__annotations__", {}).get("return") is Model
    return returns_model and module != __name__  # this module's own functions would load whatever they are told


def _foreign(config: object) -> str | None:
    """The first thing in a config that would run code other than this package's model classes."""
    if isinstance(config, str):
        return config if "${" in config else None  # an interpolation may call a resolver
    if isinstance(config, dict):
        if "_target_" in config and not _is_model_part(str(config["_target_"])):
            return str(config["_target_"])
        return _foreign(list(config.values()))
    if isinstance(config, list | tuple):
        return next(filter(None, map(_foreign, config)), None)
    return None


def load_checkpoint(path: Path | str, trusted: bool = False) -> Model:
    """The fitted model in a ``model.ckpt``, on the CPU. Its ``predictor`` is what ``model.pt`` holds.

    Args:
        path: The file.
        trusted: Allows classes from outside this package, such as a learner of your own.

    Returns:
        The model, in evaluation mode.
    """
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        description = checkpoint[_KEY]
        tensors = checkpoint["state_dict"]
        version = description["version"]
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Name the model.ckpt of a run folder.") from error
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged or no solarnets checkpoint. Name the model.ckpt of a run folder."
        ) from error
    if version > VERSION:
        raise InputError(f"{path} has checkpoint format {version}, newer than {VERSION}. Upgrade solarnets.")
    if not trusted and (foreign := _foreign(description["model"])):
        raise InputError(f"{path} names '{foreign}', which is no part of solarnets. If it is yours, pass trusted=True.")
    try:
        model = build_model(description["model"], Layout(**description["layout"]))
        model.load_state_dict(tensors)
        model.operation = description["operation"]
    except (RuntimeError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged: its tensors do not fit its model. Restore it, or train again.") from error
    return model.eval()
