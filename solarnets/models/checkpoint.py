"""Building a model from its config, and ``model.ckpt``: a Lightning checkpoint of tensors and plain values."""

import pickle
from dataclasses import asdict
from pathlib import Path
from typing import Any

import hydra
import torch
from lightning import Trainer
from torch import nn

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.learner import Learner
from solarnets.models.base import Model, ModelConfig
from solarnets.models.training import Iterative
from solarnets.nets.multiview import Architecture
from solarnets.predictors.base import Predictor
from solarnets.predictors.conformal import Conformal

FORMAT = "solarnets-checkpoint"
VERSION = 1
_KEY = "solarnets"
_MODEL_FOLDERS = ("models", "predictors", "kernels", "clouds", "nets")


def build_model(config: ModelConfig, layout: Layout) -> Model:
    """The unfitted model that a resolved ``model`` config describes. Its checkpoints can be loaded."""
    own = {key: value for key, value in config.items() if key != "conformal"}
    try:
        model = hydra.utils.instantiate(own, _convert_="all", _partial_=True)(layout=layout)
    except TypeError as error:
        raise InputError(
            f"The model cannot be built ({error}). Check its settings, and that it suits experiment=."
        ) from error
    if conformal := config.get("conformal"):
        if not isinstance(model.predictor, Predictor):
            raise InputError("This model gives no quantiles to correct. Use conformal.enabled=false.")
        skies = len(model.predictor.sky_names)
        model.predictor.correction = Conformal(layout, skies, conformal["memory"], conformal["prior"])
    model.description = {"format": FORMAT, "version": VERSION, "model": config, "layout": asdict(layout)}
    return model


def checkpoint_path(name: Path | str) -> Path:
    """The ``model.ckpt`` that a run folder, its ``model.pt`` or the file itself stands for."""
    path = Path(name).expanduser()
    return path / "model.ckpt" if path.is_dir() else path.with_suffix(".ckpt") if path.name == "model.pt" else path


def start_from(model: Iterative, trained: Model) -> None:
    """Take over the weights and scales of a trained model. The geometry of the cameras stays this site's own."""
    own, weights = model.state_dict(), trained.state_dict()
    shapes = [{name: value.shape for name, value in part.named_parameters()} for part in (model, trained)]
    if type(model) is not type(trained) or shapes[0] != shapes[1] or model.layout.horizons != trained.layout.horizons:
        raise InputError("init is another kind or size of model. Give it the same experiment, horizons and sources.")
    model.load_state_dict(
        {name: own[name] if ".cameras." in name or ".encoder." in name else weights[name] for name in own}
    )
    model.started = True


def save_checkpoint(trainer: Trainer, path: Path, resumable: bool = False) -> None:
    """Write the model of a trainer, with the state of its training if ``resumable``. Every process must call it."""
    if not trainer.is_global_zero:
        trainer.save_checkpoint(path, weights_only=not resumable)  # writes nothing, and waits for the first
        return
    with atomic_path(path) as scratch:
        trainer.save_checkpoint(scratch, weights_only=not resumable)


def _is_model_part(target: Any) -> bool:
    """A model, a module of a predictor or a learner, or a function that is declared to return a model."""
    if not str(target).startswith(tuple(f"solarnets.{part}." for part in _MODEL_FOLDERS)):
        return False
    try:
        found = hydra.utils.get_object(target)
    except ImportError:
        return False
    if f"{getattr(found, '__module__', '')}.{getattr(found, '__name__', '')}" != target:
        return False
    if isinstance(found, type):
        return issubclass(found, nn.Module | Learner | KernelSpec | Architecture)
    return found.__module__ != __name__ and getattr(found, "__annotations__", {}).get("return") is Model


def _foreign(config: Any) -> Any:
    """The first thing in a config that would run code other than this package's model classes."""
    if isinstance(config, dict):
        if "_target_" in config and not _is_model_part(config["_target_"]):
            return str(config["_target_"])
        config = list(config.values())
    if isinstance(config, list | tuple):
        return next(filter(None, map(_foreign, config)), None)
    return config if isinstance(config, str) and "${" in config else None


def load_checkpoint(path: Path | str, trusted: bool = False) -> Model:
    """The fitted model in a ``model.ckpt``, on the CPU. Its ``predictor`` is what ``model.pt`` holds.

    Args:
        path: The file.
        trusted: Allows classes from outside this package, such as a learner of your own.
    """
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        description, tensors = checkpoint[_KEY], checkpoint["state_dict"]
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
