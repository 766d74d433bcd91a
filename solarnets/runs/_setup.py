"""From a run's config to its model's, and to what that model needs in operation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from omegaconf import DictConfig

from solarnets.batch import TARGETS, Operation
from solarnets.datamodules.module import Data
from solarnets.datamodules.readers.description import _keeping_devices, describe_reader
from solarnets.datamodules.readers.interface import Reader
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.weather._rows import WeatherSource
from solarnets.datamodules.windows import Windows
from solarnets.deploy.export import _export_obstacle
from solarnets.errors import InputError
from solarnets.models._description import TRAINING_KEYS
from solarnets.models.backbone import with_backbone
from solarnets.models.base import Model, ModelConfig
from solarnets.models.training import Iterative
from solarnets.predictors._weather import WeatherView
from solarnets.runs.data import _weather_source, whole_reader
from solarnets.runs.scoring import climate_of
from solarnets.runs.settings import plain_settings
from solarnets.runs.start import AUTO


class Job(NamedTuple):
    """A run's config, with what a Python caller gives in its place.

    Attributes:
        config: Of ``conf/train.yaml``.
        overrides: What the user typed.
        reader: Of data in memory, if any.
        own: The model's config, if it holds Python objects.
        weather: The source of a weather model in memory, if any.
    """

    config: DictConfig
    overrides: Sequence[str] = ()
    reader: Reader | None = None
    own: ModelConfig | None = None
    weather: WeatherSource | None = None

    def model(self) -> ModelConfig:
        """The config of the run's own model."""
        return self.own or model_config(self.config)


def model_config(config: DictConfig) -> ModelConfig:
    """The config of the model, with those of the run's stages and training settings that are on."""
    settings = plain_settings(config)
    model = with_backbone(settings["model"])
    if config.calibrate_quantiles:
        model["calibrate_quantiles"] = True
    if config.conformal.enabled:
        model["conformal"] = settings["conformal"]
    for key in ("optimizer", "scheduler"):
        stated = {name: value for name, value in settings.get(key, {}).items() if name != "interval" and value}
        if stated and "_target_" not in stated:
            raise InputError(f"{key}.{next(iter(stated))} needs a class to go to. Add {key}._target_=")
        if stated:
            model[key] = settings[key]
    if operators := settings.get("augment"):
        model["augmentations"] = operators if isinstance(operators, list) else [operators]
    return model


def check_trainable(model: Model, own: ModelConfig, init: object) -> list[str]:
    """Stop if a setting would go unused by the model that ``own`` describes. Returns notes for the user."""
    if not isinstance(model, Iterative):
        if init and init != AUTO:
            raise InputError("This model is fitted in closed form, so it has nothing to start from. Leave out init.")
        if any(own.get(key) and key not in model.description["model"] for key in TRAINING_KEYS):
            raise InputError("This model is fitted in closed form. Leave out optimizer, scheduler and augment.")
    reads_weather = any(isinstance(part, WeatherView) for part in model.predictor.modules())
    if model.layout.weather_model and not reads_weather and type(model).__module__.startswith("solarnets."):
        raise InputError(
            "This model cannot read weather. Use experiment=nowcaster, or for experiment=blend name the forecasts as "
            "data.members or data.weather_model."
        )
    if model._augment:
        model._augment.check(model)
    obstacle = _export_obstacle(model.predictor)
    return [f"This model cannot be exported, so it will have no model.pt. {obstacle}"] if obstacle else []


def operation_of(job: Job, data: Data, fold: Fold) -> Operation:
    """What the saved model needs to read new data as it read this, and the climate to fall back on."""
    config = job.config
    described = describe_reader(job.reader or whole_reader(config))
    reader = _keeping_devices(described, data.layout.target, data.store.info.details)
    operation = Operation(data=reader, quality=config.quality, climate=[], window=plain_settings(config.window))
    if weather := job.weather or _weather_source(config):
        operation["weather"] = weather.described()
    if isinstance(data, Windows):
        fitted_rows = np.union1d(fold.train, fold.validation)
        fitted_times = data.time[fitted_rows]
        operation["fitted"] = [int(fitted_times[0]), int(fitted_times[-1])]
        if data.layout.target in TARGETS:
            operation["climate"] = climate_of(data, fitted_rows)
    return operation
