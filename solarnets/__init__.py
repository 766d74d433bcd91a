"""Probabilistic solar forecasts for the next minutes to hours."""

import warnings
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from solarnets import _moved

if TYPE_CHECKING:
    from solarnets._api._build import build
    from solarnets.batch import Batch, Forecast, Layout
    from solarnets.errors import ContractError, InputError
    from solarnets.models._augment import Augment
    from solarnets.models._callbacks import BestEpoch
    from solarnets.models._contract import check_model
    from solarnets.models.training import GradientForecaster
    from solarnets.predictors.base import Predictor

__version__ = "0.3.0"

__all__ = [
    "Augment",
    "Batch",
    "BestEpoch",
    "ContractError",
    "Forecast",
    "GradientForecaster",
    "InputError",
    "Layout",
    "Predictor",
    "build",
    "check_model",
]

# Where each name lives. torch and Lightning take seconds to import, so a module is loaded when it is first needed.
_HOMES = {
    "_api._build": ["build"],
    "batch": ["Batch", "Forecast", "Layout"],
    "errors": ["ContractError", "InputError"],
    "models._augment": ["Augment"],
    "models._callbacks": ["BestEpoch"],
    "models._contract": ["check_model"],
    "models.training": ["GradientForecaster"],
    "predictors.base": ["Predictor"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])


_moved.install()

# GPyTorch scripts functions as it is imported. From torch 2.14 that prints a warning, on which users cannot act.
warnings.filterwarnings("ignore", message=r"`torch\.jit\.script` is deprecated", module=r"torch\.jit\.")

# In a checkout, conf/ and datamodules/ lie beside this package. The wheel holds them inside it.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "datamodules").is_dir():
    __path__.append(str(_root))
