"""Probabilistic solar forecasts for the next minutes to hours."""

import warnings
from pathlib import Path

from solarnets import _moved

__version__ = "0.3.0"

_moved.install()

# GPyTorch scripts functions as it is imported. From torch 2.14 that prints a warning, on which users cannot act.
warnings.filterwarnings("ignore", message=r"`torch\.jit\.script` is deprecated", module=r"torch\.jit\.")

# In a checkout, conf/ and datamodules/ lie beside this package. The wheel holds them inside it.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "datamodules").is_dir():
    __path__.append(str(_root))
