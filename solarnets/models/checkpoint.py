"""Building a model from its config, and ``model.ckpt``: a Lightning checkpoint of tensors and plain values."""

import inspect
import pickle
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import gpytorch
import hydra
import torch
from hydra.errors import HydraException
from lightning import Trainer
from torch import nn

from solarnets.batch import Layout
from solarnets.errors import InputError, check_choice, user_error
from solarnets.files import atomic_path
from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.learner import Learner
from solarnets.models._augment import Augment
from solarnets.models._callbacks import UNFINISHED
from solarnets.models._description import FORMAT as FORMAT
from solarnets.models._description import KEY, STAGE_KEYS, TRAINING_KEYS, VERSION, is_plain
from solarnets.models.base import Model, ModelConfig
from solarnets.models.training import Iterative
from solarnets.nets.multiview import Architecture

_MODEL_FOLDERS = ("models", "predictors", "kernels", "clouds", "nets")
_GPYTORCH_FOLDERS = ("gpytorch.kernels.", "gpytorch.priors.", "gpytorch.constraints.")


def build_model(config: ModelConfig, layout: Layout) -> Model:
    """The unfitted model that a config describes.

    Args:
        config: A resolved ``model`` config, perhaps with the run's ``calibrate_quantiles`` and ``conformal``.
        layout: The data that the model is built for.

    Returns:
        The model, with the ``description`` from which :func:`load_checkpoint` can build it again.
    """
    target = config["_target_"]
    make = target if callable(target) else _located(target)
    for_training = set(TRAINING_KEYS) - inspect.signature(make).parameters.keys()
    lasting = {key: value for key, value in config.items() if key not in for_training}
    own = {key: value for key, value in lasting.items() if key not in ("_target_", *STAGE_KEYS)}
    objects = {key: own.pop(key) for key in list(own) if not is_plain(own[key])}  # Hydra would take them apart
    try:
        model = make(layout=layout, **(hydra.utils.instantiate(own, _convert_="all") or {}), **objects)
    except TypeError as error:
        raise InputError(
            f"The model cannot be built ({error}). Check its settings, and that it suits experiment=."
        ) from error
    except HydraException as error:
        raise user_error(error) or InputError(f"The model cannot be built: {' '.join(str(error).split())}") from error
    model._equip(lasting)
    _set_training(model, {key: config[key] for key in for_training & config.keys()})
    return model


def _located(target: str) -> Any:
    try:
        return hydra.utils.get_object(target)
    except (ImportError, ValueError) as error:
        raise InputError(f"{target} cannot be imported. Check the name, and put its folder on PYTHONPATH.") from error


def _made(setting: object, partial: bool = False) -> Any:
    """What a setting with a ``_target_`` describes. An object stands for itself."""
    if not isinstance(setting, dict):
        return setting
    try:
        return hydra.utils.instantiate(setting, _convert_="all", _partial_=partial)
    except HydraException as error:
        raise InputError(f"{setting.get('_target_')} cannot be built: {' '.join(str(error).split())}") from error


def _set_training(model: Model, config: ModelConfig) -> None:
    """Give the model the optimiser, the scheduler and the augmentation that its config names."""
    if not isinstance(model, Iterative):
        return
    model.make_optimizer = _made(config.get("optimizer"), partial=True) or model.make_optimizer
    scheduler = config.get("scheduler")
    if isinstance(scheduler, dict):
        model.scheduler_interval = scheduler.get("interval", "epoch")
        check_choice("scheduler.interval", model.scheduler_interval, ("step", "epoch"))
        scheduler = {key: value for key, value in scheduler.items() if key != "interval"}
    model.make_scheduler = _made(scheduler, partial=True) or model.make_scheduler
    if operators := config.get("augmentations"):
        model._augment = Augment([_made(operator) for operator in operators])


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


def _is_gpytorch_part(target: str) -> bool:
    """Whether a ``_target_`` is one of GPyTorch's kernels, priors or constraints."""
    _, folder, *path = target.split(".")
    found = getattr(getattr(gpytorch, folder), path[0], None) if len(path) == 1 else None
    return isinstance(found, type) and issubclass(found, nn.Module)


def _is_model_part(target: str) -> bool:
    """Whether a ``_target_`` is a model, a module of a predictor, a learner, or a function that makes a model."""
    if target.startswith(_GPYTORCH_FOLDERS):
        return _is_gpytorch_part(target)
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


def _foreign(config: object, allowed: Collection[str] = ()) -> list[str]:
    """Whatever in a config would run code other than this package's model classes and the ``allowed`` ones."""
    if isinstance(config, str):
        return [config] if "${" in config else []  # an interpolation may call a resolver
    if isinstance(config, dict):
        target = str(config.get("_target_", ""))
        is_foreign = target and target not in allowed and not _is_model_part(target)
        return ([target] if is_foreign else []) + _foreign(list(config.values()), allowed)
    if isinstance(config, list | tuple):
        return [name for part in config for name in _foreign(part, allowed)]
    return []


def _read(path: Path | str | IO[bytes]) -> dict[str, Any]:
    """A checkpoint of a known format."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint[KEY]["version"]
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Name the model.ckpt of a run folder.") from error
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged or no solarnets checkpoint. Name the model.ckpt of a run folder."
        ) from error
    if version > VERSION:
        raise InputError(f"{path} has checkpoint format {version}, newer than {VERSION}. Upgrade solarnets.")
    return checkpoint


def _load(
    path: Path | str | IO[bytes],
    trusted: bool | Collection[str],
    kind: type | None = None,
    changes: ModelConfig | None = None,
    strict: bool = True,
) -> Model:
    """:func:`load_checkpoint`, where only some names may be ``trusted``, and a ``kind`` stands for its own name."""
    checkpoint = _read(path)
    description = checkpoint[KEY]
    changes = changes or {}
    config = {key: value for key, value in description["model"].items() if key not in changes}
    if kind and str(config["_target_"]).rpartition(".")[2] == kind.__name__:
        changes = {"_target_": kind, **changes}
        del config["_target_"]
    allowed = () if isinstance(trusted, bool) else trusted
    if trusted is not True and (foreign := _foreign([config, description["layout"]["cameras"]], allowed)):
        raise InputError(
            f"{path} names '{foreign[0]}', which is no part of solarnets. "
            "If it is yours, add trusted=true, or in Python trusted=True."
        )
    if lacking := [name for name in description.get("needs", []) if name not in changes]:
        raise InputError(f"{path} could not hold the object {lacking[0]}. Pass it to the class's load_from_checkpoint.")
    try:
        model = build_model(config | changes, Layout(**description["layout"]))
        model.load_state_dict(checkpoint["state_dict"], strict)
        model.operation = description["operation"]
    except (RuntimeError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged: its tensors do not fit its model. Restore it, or train again.") from error
    model._is_finished = description.get("finished", True)
    if isinstance(model, Iterative):
        model.started = True
    if not model._is_finished:
        warnings.warn(f"{path}: {UNFINISHED}", stacklevel=1)
    return model.eval()


def load_checkpoint(path: Path | str, trusted: bool = False) -> Model:
    """The fitted model in a ``model.ckpt``, on the CPU. Its ``predictor`` is what ``model.pt`` holds.

    Args:
        path: The file.
        trusted: Allows classes from outside this package, such as a learner of your own.

    Returns:
        The model, in evaluation mode.
    """
    return _load(path, trusted)
