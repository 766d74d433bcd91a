"""The data that a config describes."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import TARGETS
from solarnets.datamodules.horizons import following_step
from solarnets.datamodules.pictures import PICTURE_TARGETS, Pictures
from solarnets.datamodules.plant import learn_plant
from solarnets.datamodules.prepare import prepare, simulated_site
from solarnets.datamodules.readers.combined import CombinedReader
from solarnets.datamodules.readers.simulated import SimulatedReader
from solarnets.datamodules.splits import Fold, folds_of
from solarnets.datamodules.store import Store
from solarnets.datamodules.windows import Windows
from solarnets.solar.site import Site


def reader_of(config: DictConfig) -> Any:
    """The reader that a ``data`` config describes."""
    reader = instantiate(config, _convert_="all")
    return reader.resolve() if isinstance(reader, SimulatedReader) else reader


def whole_reader(config: DictConfig) -> Any:
    """That of ``data``, with those of ``extra``."""
    reader, extra = reader_of(config.data), {str(name): reader_of(other) for name, other in config.extra.items()}
    return CombinedReader(reader, extra) if extra else reader


def site_of(config: DictConfig, file: Path | None = None) -> Site:
    """The user's site, completed by the simulator's if that wrote ``file``."""
    site = Site(**{field.name: config.site.get(field.name) for field in fields(Site)})
    return site.filled_from((file and simulated_site(file)) or Site())


def load_store(config: DictConfig, check: bool) -> Store:
    """The store, which is prepared unless the cache has it."""
    cache = Path(config.cache_dir).expanduser()
    return prepare(whole_reader(config), site_of(config), cache, config.clear_sky, config.quality, check)


def _default_horizons(config: DictConfig) -> bool:
    """Whether ``horizons`` still points to the experiment's list, because the user gave none."""
    return OmegaConf.is_interpolation(config, "horizons") and bool(config.get("default_horizons"))


def load_data(config: DictConfig) -> Any:
    """``Windows`` or ``Pictures``. If the plant is to be learned, :func:`data_for_fold` adds the clear sky."""
    store = load_store(config, config.sun_check)
    if store.info.target in PICTURE_TARGETS:
        return Pictures(store)
    horizons = config.horizons
    if _default_horizons(config) and horizons == config.default_horizons and store.info.target in TARGETS:
        horizons = following_step(horizons, store.info.step)
    windows = Windows(store, horizons, **config.window)
    if horizons != config.horizons:
        minutes = ", ".join(f"{horizon:g}" for horizon in horizons)
        windows.notes.append(f"The horizons follow the table's step: {minutes} minutes. Add horizons=[...] for others.")
    return windows


def data_for_fold(data: Any, fold: Fold) -> Any:
    """The data as one fit sees it: for a plant that is not stated, with clear-sky power learned without test days."""
    if not data.store.info.learns_plant:
        return data
    return data.with_plant(learn_plant(data.store, data.time, fold))


def folds_for(config: DictConfig, data: Any) -> list[Fold]:
    """One fold for each fit. The last one's model is the one to keep."""
    split = instantiate(config.split)
    return data.folds(split, max(1, config.repeats)) if isinstance(data, Pictures) else folds_of(data, split)


def overrides_for(reader: Any) -> list[str]:
    """What a user types to get this reader."""
    changed = {key: value for key, value in asdict(reader).items() if value != getattr(type(reader)(), key)}
    changed |= {f"columns.{role}": names for role, names in changed.pop("columns", {}).items()}
    values = {
        key: f"[{','.join(map(str, value))}]" if isinstance(value, list) else value for key, value in changed.items()
    }
    return [
        f"data={type(reader).__module__.rpartition('.')[2]}",
        *(f"data.{key}={value}" for key, value in values.items()),
    ]
