"""``solarnets.fit`` and ``solarnets.build``: a whole run, or its module and data for the user's own trainer."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.seed import isolate_rng

from solarnets._api._config import Composed, _plain, compose
from solarnets._api._data import Measured, as_site, given_reader
from solarnets._api._model import TrainedModel, load
from solarnets.batch import Layout
from solarnets.console import say, to_log
from solarnets.datamodules._served import ServedData
from solarnets.datamodules.weather._source import given_weather
from solarnets.errors import InputError
from solarnets.models._description import STAGE_KEYS, TRAINING_KEYS
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import build_model, start_from
from solarnets.models.training import Iterative
from solarnets.runs._setup import Job, check_trainable, model_config, operation_of
from solarnets.runs.data import data_for_fold, folds_for, load_data
from solarnets.runs.fleet import _episodes_of, _is_fleet, load_sites
from solarnets.runs.start import start_of
from solarnets.runs.train import _check_seed, _train
from solarnets.solar.site import Site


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


@contextmanager
def _job(measured: object, site: object, frames: Mapping[str, Any] | None, keywords: dict[str, Any]) -> Iterator[Job]:
    """The job that a function's arguments describe, for as long as its data in memory can be read."""
    is_in_memory = measured is not None or bool(frames)
    place = as_site(site, measured)
    keywords = {"experiment": "nowcaster" if is_in_memory else "infrared", **keywords}
    if place != Site():
        keywords["site"] = place
    with to_log(), ExitStack() as stack:
        if isinstance(keywords.get("init"), TrainedModel):
            keywords["init"] = keywords["init"].save(stack.enter_context(tempfile.TemporaryDirectory()))
        reader = None
        if is_in_memory:
            reader = stack.enter_context(given_reader(measured, frames, _plain(keywords.pop("data", {})), place))
            keywords["data"] = "table"
        weather = keywords.pop("weather", None)
        source = None if weather is None else given_weather(weather)
        composed = compose("train", keywords)
        if reader and _is_fleet(composed.config):
            raise InputError("experiment=fleet reads a table of sites. Give it as data={'path': ...}.")
        own = _with_objects(model_config(composed.config), composed) if composed.objects else None
        yield Job(composed.config, (), reader, own, source)


def fit(
    measured: Measured | None = None,
    site: Site | None = None,
    frames: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> TrainedModel:
    """Train and score a model, as ``solarnets train`` does. Nothing stays on disk unless ``run_dir`` is given.

    Args:
        measured: As for :meth:`solarnets.TrainedModel.forecast`. Without it and ``frames``, ``data`` names files.
        site: By default the one that :func:`solarnets.read` was given.
        frames: As for :meth:`solarnets.TrainedModel.forecast`.
        keywords: As for :func:`solarnets.build`. With ``measured``, the ``experiment`` is ``nowcaster`` by default.
            ``weather`` is as for :meth:`solarnets.TrainedModel.forecast`.
            ``init`` may be a model from this function or from :func:`solarnets.load`.

    Returns:
        The model, whose ``metrics`` are its test scores, and whose ``save`` writes the whole run folder.
    """
    with tempfile.TemporaryDirectory(prefix="solarnets-") as scratch:
        keywords = {"run_dir": Path(scratch, "run"), "cache_dir": Path(scratch, "cache")} | keywords
        with _job(measured, site, frames, keywords) as job, isolate_rng():
            if job.config.trainer.get("fast_dev_run"):
                raise InputError("fast_dev_run gives no model. Use it with solarnets.build and your own Trainer.")
            folder, _ = _train(job)
        model = load(folder, trusted=True)
        model._files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    return model


def build(
    measured: Measured | None = None,
    site: Site | None = None,
    frames: Mapping[str, Any] | None = None,
    fold: int = 0,
    **keywords: Any,
) -> tuple[Model, ServedData]:
    """A LightningModule and its LightningDataModule, as ``solarnets train`` would make them from the same keys.

    Args:
        measured: As for :func:`solarnets.fit`.
        site: Likewise.
        frames: Likewise.
        fold: Which fit of the ``split`` the data module serves. With several, -1 is the one on all rows.
        keywords: The keys of ``solarnets train``. Text chooses from a group, as in ``experiment="nowcaster"``. A dict
            sets keys inside one, as in ``data={"choice": "girasol", "path": "days"}``. ``model`` may be a class,
            ``kernel`` a GPyTorch kernel, ``augment`` a list of Kornia operators, and ``optimizer`` and ``scheduler``
            functions that make them.

    Returns:
        The unfitted module, and the data module. Its ``layout`` is what any other model for this data is built with.
    """
    with _job(measured, site, frames, keywords) as job:
        config = job.config
        _check_seed(config.seed)
        if _is_fleet(config):
            episodes, every_row, operation = _episodes_of(config, load_sites(config, []))
            model = _seeded(job.model(), episodes.layout, config.seed)
            return model, ServedData(episodes, every_row, model.reading, config.seed, config.workers, operation)
        whole = load_data(config, job.reader, job.weather)
        folds = folds_for(config, whole)
        if not -len(folds) <= fold < len(folds):
            raise InputError(f"There is no fold={fold}. This split has {len(folds)}, counted from 0.")
        data = data_for_fold(whole, folds[fold])
        start = start_of(config.init, job.model(), data.layout, baselines=False, trusted=config.trusted)
        model = _seeded(start.model, data.layout, config.seed)
        for note in data.notes + start.notes + check_trainable(model, start.model, config.init):
            say(note)
        operation = operation_of(job, data, folds[fold])
    if start.trained and isinstance(model, Iterative):
        start_from(model, start.trained)
    return model, ServedData(data, folds[fold], model.reading, config.seed, config.workers, operation)


def _seeded(config: ModelConfig, layout: Layout, seed: int) -> Model:
    """The model with the first weights that a run with this seed has."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return build_model(config, layout)
