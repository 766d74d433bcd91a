"""Fitting a model again on a store whose test rows were altered."""

import shutil

import h5py
import numpy as np

from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.splits import solar_day
from solarnets.datamodules.store import Store
from solarnets.datamodules.windows import Windows
from solarnets.runs.data import folds_for
from solarnets.runs.fitting import Fitter, quiet_lightning


def _scramble(dataset, chosen):
    """Reverse the chosen entries in time and dim them. Dimming alone would leave ratios as they are."""
    values = dataset[:]
    values[chosen] = 0.7 * values[chosen][::-1]
    dataset[:] = values


def _alter_days(file, windows, test):
    longitude = windows.layout.site["longitude"]
    test_days = solar_day(windows.time[test], longitude)

    def on_test_days(time):
        return np.isin(solar_day(time[:], longitude), test_days)

    for name in ("observed", "measured"):
        _scramble(file["series"][name], on_test_days(file["series/time"]))
    for camera in file.get("cameras", {}).values():
        _scramble(camera["frames"], on_test_days(camera["time"]))


def _alter_pictures(file, pictures, test):
    numbers = pictures.time[test]
    for camera in file["cameras"].values():
        _scramble(camera["frames"], np.isin(camera["time"][:], numbers))
    for name in ("series/label", "grids/ceilometer"):
        if name in file:
            _scramble(file[name], numbers)


def with_altered_test_rows(config, data, folder):
    """The data with other measurements and frames on the test days, or with other test pictures and labels."""
    (fold,) = folds_for(config, data)
    path = folder / "altered.h5"
    shutil.copy(data.store.path, path)
    alter = _alter_pictures if isinstance(data, Pictures) else _alter_days
    with h5py.File(path, "r+") as file:
        alter(file, data, fold.test)
    if isinstance(data, Pictures):
        return Pictures(Store(path))
    return Windows(Store(path), data.layout.horizons, **config.window)


def fitted_model(config, model_config, data, folder):
    """The model that a run would save, without its baselines, export and report."""
    with quiet_lightning():
        outcome = Fitter(config, data, folder).over_folds("model", model_config, folds_for(config, data), keep=True)
    return outcome.trainer.lightning_module
