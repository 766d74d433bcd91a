"""``solarnets.build``: a module and its data, for the user's own trainer."""

from typing import Any

import torch

from solarnets._api._config import Composed, compose
from solarnets.console import say, to_log
from solarnets.datamodules._served import ServedData
from solarnets.errors import InputError, check_number
from solarnets.models._description import STAGE_KEYS, TRAINING_KEYS
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import build_model, start_from
from solarnets.models.training import Iterative
from solarnets.runs._setup import check_trainable, model_config, operation_of
from solarnets.runs.data import data_for_fold, folds_for, load_data
from solarnets.runs.start import start_of


def _with_objects(model: ModelConfig, composed: Composed) -> ModelConfig:
    """The model's config with the keywords that are Python objects."""
    objects = dict(composed.objects)
    if own := objects.pop("model", None):
        shared = {key: value for key, value in model.items() if key in (*STAGE_KEYS, *TRAINING_KEYS)}
        model = shared | (own if isinstance(own, dict) else {"_target_": own})
    for key, value in objects.items():
        if key.startswith("model.") and key.count(".") == 1:
            model[key.removeprefix("model.")] = value
        elif key in ("kernel", "optimizer", "scheduler", "augment"):
            model["augmentations" if key == "augment" else key] = value
        else:
            raise InputError(f"{key} cannot be a {type(value).__name__}. Give plain values, or a dict with a _target_.")
    return model


def build(fold: int = 0, **keywords: Any) -> tuple[Model, ServedData]:
    """A LightningModule and its LightningDataModule, as ``solarnets train`` would make them from the same keys.

    Args:
        fold: Which fit of the ``split`` the data module serves. With several, -1 is the one on all rows.
        keywords: The keys of ``solarnets train``. Text chooses from a group, as in ``experiment="nowcaster"``. A dict
            sets keys inside one, as in ``data={"choice": "girasol", "path": "days"}``. ``model`` may be a class,
            ``kernel`` a GPyTorch kernel, ``augment`` a list of Kornia operators, and ``optimizer`` and ``scheduler``
            functions that make them.

    Returns:
        The unfitted module, and the data module. Its ``layout`` is what any other model for this data is built with.
    """
    composed = compose("train", keywords)
    config = composed.config
    check_number("seed", config.seed, "any size")
    with to_log():
        whole = load_data(config)
        folds = folds_for(config, whole)
        if not -len(folds) <= fold < len(folds):
            raise InputError(f"There is no fold={fold}. This split has {len(folds)}, counted from 0.")
        data = data_for_fold(whole, folds[fold])
        own = _with_objects(model_config(config), composed)
        start = start_of(config.init, own, data.layout, baselines=False, trusted=config.trusted)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            model = build_model(start.model, data.layout)
        for note in data.notes + start.notes + check_trainable(model, start.model, config.init):
            say(note)
    if start.trained and isinstance(model, Iterative):
        start_from(model, start.trained)
    operation = operation_of(config, data, folds[fold])
    return model, ServedData(data, folds[fold], model.reading, config.seed, config.workers, operation)
