"""Probabilistic solar forecasts for the next minutes to hours."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from solarnets import _moved
from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets._api._build import build, fit
    from solarnets._api._data import read
    from solarnets._api._live import Live
    from solarnets._api._model import TrainedModel, load
    from solarnets._api._scores import plot, score
    from solarnets.batch import Batch, Forecast, Layout
    from solarnets.datamodules.readers.interface import FrameArrays, FrameFiles, Recording
    from solarnets.errors import ContractError, InputError
    from solarnets.models._augment import Augment
    from solarnets.models._callbacks import BestEpoch
    from solarnets.models._contract import check_model
    from solarnets.models.base import Forecaster, Model
    from solarnets.models.training import ClosedForm, GradientForecaster, Iterative
    from solarnets.predictors.base import Encoder, Predictor
    from solarnets.solar.site import Site
    from solarnets.sources import FrameSource

__all__ = [
    "Augment",
    "Batch",
    "BestEpoch",
    "ClosedForm",
    "ContractError",
    "Encoder",
    "Forecast",
    "Forecaster",
    "FrameArrays",
    "FrameFiles",
    "FrameSource",
    "GradientForecaster",
    "InputError",
    "Iterative",
    "Layout",
    "Live",
    "Model",
    "Predictor",
    "Recording",
    "Site",
    "TrainedModel",
    "build",
    "check_model",
    "fit",
    "load",
    "plot",
    "read",
    "score",
]

__getattr__ = lazy_names(
    __name__,
    {
        "_api._build": ["build", "fit"],
        "_api._data": ["read"],
        "_api._live": ["Live"],
        "_api._model": ["TrainedModel", "load"],
        "_api._scores": ["plot", "score"],
        "batch": ["Batch", "Forecast", "Layout"],
        "datamodules.readers.interface": ["FrameArrays", "FrameFiles", "Recording"],
        "errors": ["ContractError", "InputError"],
        "models._augment": ["Augment"],
        "models._callbacks": ["BestEpoch"],
        "models._contract": ["check_model"],
        "models.base": ["Forecaster", "Model"],
        "models.training": ["ClosedForm", "GradientForecaster", "Iterative"],
        "predictors.base": ["Encoder", "Predictor"],
        "solar.site": ["Site"],
        "sources": ["FrameSource"],
    },
)

__version__ = "0.4.0"


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])


_moved.install()

# GPyTorch scripts functions as it is imported. From torch 2.14 that prints a warning, on which users cannot act.
warnings.filterwarnings("ignore", message=r"`torch\.jit\.script` is deprecated", module=r"torch\.jit\.")

# In a checkout, conf/ and datamodules/ lie beside this package. The wheel holds them inside it.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "datamodules").is_dir():
    __path__.append(str(_root))
