"""The data that a config describes."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import TARGETS, Layout
from solarnets.datamodules.frames import _sources_in
from solarnets.datamodules.horizons import _NOT_BOTH, _duration, _until, as_written, following_step, in_minutes
from solarnets.datamodules.pictures import PICTURE_TARGETS, Pictures
from solarnets.datamodules.plant import learn_plant, saved_plant
from solarnets.datamodules.prepare import check_fits, prepare, simulated_site
from solarnets.datamodules.readers.combined import CombinedReader
from solarnets.datamodules.readers.interface import Reader
from solarnets.datamodules.readers.simulated import SimulatedReader
from solarnets.datamodules.splits import Fold, folds_of
from solarnets.datamodules.store import Record, Store
from solarnets.datamodules.weather._rows import WeatherRows, WeatherSource, rows_for
from solarnets.datamodules.weather._source import weather_source
from solarnets.datamodules.windows import Windows, _needs_any_hour
from solarnets.errors import InputError
from solarnets.runs.settings import plain_settings
from solarnets.solar.site import Site

if TYPE_CHECKING:  # the module of Data imports Lightning, which `solarnets prepare` starts without
    from _typeshed import DataclassInstance

    from solarnets.datamodules.module import Data
    from solarnets.models.base import Model

_GROUPS = {"NetworkReader": "network"}  # any other data= is named as the module of its reader


def reader_of(config: DictConfig) -> Reader:
    """The reader that a ``data`` config describes. For simulated data it is the reader of the simulator's files."""
    reader = instantiate(config, _convert_="all")
    return reader.resolve() if isinstance(reader, SimulatedReader) else reader


def whole_reader(config: DictConfig) -> Reader:
    """The reader of a command's ``data``, joined with any under ``extra``."""
    reader = reader_of(config.data)
    extra = {str(name): reader_of(other) for name, other in config.extra.items()}
    return CombinedReader(reader, extra) if extra else reader


def site_of(config: DictConfig, file: Path | None = None) -> Site:
    """The user's site, completed by the simulator's if that wrote ``file``."""
    stated = {field.name: config.site.get(field.name) for field in fields(Site)}
    simulated = simulated_site(file) if file else None
    return Site(**stated).filled_from(simulated or Site())


def load_store(config: DictConfig, check: bool, reader: Reader | None = None) -> Store:
    """The store, which is prepared unless the cache has it. With ``check``, it is checked against the Sun."""
    cache = Path(config.cache_dir).expanduser()
    return prepare(reader or whole_reader(config), site_of(config), cache, config.clear_sky, config.quality, check)


def _has_default_horizons(config: DictConfig) -> bool:
    """Whether ``horizons`` still points to the experiment's list, because the user gave none."""
    default = config.get("default_horizons")
    return OmegaConf.is_interpolation(config, "horizons") and bool(default) and config.horizons == default


def _is_any_hour(config: DictConfig, horizons: list[float] | None, weather: object) -> bool | None:
    """Only the pretrained model and the nowcaster can forecast at night. The nowcaster's windows know that."""
    if not str(config.model.get("_target_")).endswith(".PretrainedModel"):
        return None
    return _needs_any_hour(in_minutes(horizons or [0]), weather is not None)


def _weather_source(config: DictConfig) -> WeatherSource | None:
    given = plain_settings(config.weather) if "weather" in config else {}
    return weather_source(given, cache=Path(config.cache_dir).expanduser())


def load_data(config: DictConfig, reader: Reader | None = None, weather: WeatherSource | None = None) -> "Data":
    """Read the data that a config describes, or take it from the cache.

    Args:
        config: Of ``conf/train.yaml``.
        reader: In place of the config's.
        weather: Likewise.

    Returns:
        ``Pictures`` for masks and classes, and ``Windows`` for everything else. If a plant is to be learned, the
        windows lack their clear sky until :func:`data_for_fold` adds it.
    """
    weather = weather or _weather_source(config)
    store = load_store(config, config.sun_check, reader)
    if weather and store.info.target not in TARGETS:
        raise InputError(f"{store.info.source} has no irradiance or power for the weather to forecast. Leave it out.")
    if store.info.target in PICTURE_TARGETS:
        return Pictures(store)
    horizons = config.horizons
    if config.get("until") is not None:
        if not OmegaConf.is_interpolation(config, "horizons"):
            raise InputError(_NOT_BOTH)
        horizons = _until(_duration("until", config.until), store.info.step)
    elif _has_default_horizons(config) and store.info.target in TARGETS:
        of_sources = [source.horizons for source in _sources_in(store).values() if source.horizons]
        horizons = following_step(of_sources[0] if of_sources else horizons, store.info.step)
    rows = rows_for(weather, "", reader or whole_reader(config), store.info) if weather else None
    windows = Windows(store, horizons, **config.window, weather=rows, any_hour=_is_any_hour(config, horizons, weather))
    if horizons != config.horizons and config.get("until") is None:
        minutes = ", ".join(map(as_written, horizons))
        windows.notes.append(f"The horizons follow the table's step: {minutes} minutes. Add horizons=[...] for others.")
    return windows


def windows_for_fold(windows: Windows, fold: Fold) -> Windows:
    """For a plant that is not stated, the windows with clear-sky power learned without the fold's test days."""
    if not windows.store.info.learns_plant:
        return windows
    return windows.with_plant(learn_plant(windows.store, windows.time, fold))


def data_for_fold(data: "Data", fold: Fold) -> "Data":
    """The data as one fit sees it. Only a plant whose clear-sky power is learned differs from fold to fold."""
    return windows_for_fold(data, fold) if isinstance(data, Windows) else data


def folds_for(config: DictConfig, data: "Data") -> list[Fold]:
    """One fold for each fit of the config's ``split``. The last one's model is the one to keep."""
    split = instantiate(config.split)
    if isinstance(data, Pictures):
        return data.folds(split, max(1, config.repeats))
    return folds_of(data, split)


def _as_typed(value: object) -> str:
    """A setting as Hydra reads it from a command line, where a list has no spaces."""
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    return str(value)


def overrides_for(reader: Reader) -> list[str]:
    """What a user types to get this reader: its ``data=``, and each setting that differs from the default."""
    kind = type(reader)
    default = kind()
    settings = asdict(cast("DataclassInstance", reader))
    differing = {key: value for key, value in settings.items() if value != getattr(default, key)}
    for role, names in differing.pop("columns", {}).items():
        differing[f"columns.{role}"] = names

    group = _GROUPS.get(kind.__name__, kind.__module__.split(".")[-1])
    overrides = [f"data.{key}={_as_typed(value)}" for key, value in differing.items()]
    return [f"data={group}", *overrides]


def _frame_shapes(layout: Layout) -> dict[str, list[int]]:
    return {name: camera["shape"] for name, camera in layout.cameras.items()}


def _frames_and_classes(layout: Layout) -> str:
    return f"{_frame_shapes(layout)} {layout.classes or ''}".strip()


def _check_same_kind(data: "Data", trained: Layout) -> None:
    """Stop unless the data has the frames and the classes that the model was built for."""
    found = data.layout
    if _frame_shapes(found) != _frame_shapes(trained) or found.classes != trained.classes:
        raise InputError(
            f"{data.store.info.source} has {_frames_and_classes(found)}, and the model takes "
            f"{_frames_and_classes(trained)}. Give the same kind, or train anew."
        )


def _data_for_saved(store: Record, model: "Model", weather: WeatherRows | None = None) -> "Data":
    """A record as a saved model takes it. A plant's clear-sky power is the one that the model learned."""
    layout = model.layout
    check_fits(store.info, layout)
    if layout.target in PICTURE_TARGETS:
        pictures = Pictures(store)
        _check_same_kind(pictures, layout)
        return pictures
    any_hour = getattr(model.predictor, "any_hour", False) and _needs_any_hour(layout.horizons, weather is not None)
    if weather:  # with the variables that the model knows, in their order
        variables = weather.variables.reindex(weather.table.index, columns=layout.weather_model["variables"])
        weather = replace(weather, variables=variables)
    windows = Windows(store, layout.horizons, **model.operation["window"], any_hour=any_hour, weather=weather)
    _check_same_kind(windows, layout)
    if not store.info.learns_plant:
        return windows
    plant = saved_plant(replace(layout, site=store.info.site))
    if plant is None:
        raise InputError(f"The model needs the array of {store.info.source}. Give its tilt, azimuth and capacity.")
    return windows.with_plant(plant)
