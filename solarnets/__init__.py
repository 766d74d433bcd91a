"""Probabilistic solar forecasts for the next minutes to hours."""

from pathlib import Path

from solarnets import _moved

__version__ = "0.3.0"

_moved.install()

# In a checkout, conf/ and datamodules/ lie beside this package. The wheel holds them inside it.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "datamodules").is_dir():
    __path__.append(str(_root))
