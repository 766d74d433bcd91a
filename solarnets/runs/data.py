"""The data that a config describes."""

from pathlib import Path

from hydra.utils import instantiate
from omegaconf import DictConfig

from solarnets.datamodules.prepare import prepare
from solarnets.datamodules.windows import Windows
from solarnets.solar.site import Site


def load_data(config: DictConfig) -> Windows:
    """Prepare the store, or find it in the cache, and cut it into windows."""
    reader = instantiate(config.data, _convert_="all")
    store = prepare(reader, Site(**config.site), Path(config.cache_dir).expanduser(), config.clear_sky, config.quality)
    return Windows(store, config.horizons, **config.window)
