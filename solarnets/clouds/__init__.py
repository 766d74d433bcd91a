"""From frames to clouds: background, window, height, mask and sky condition."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.clouds.masks import Hyta, Ratio, Saturation
    from solarnets.clouds.schmidt import Schmidt

__all__ = ["Hyta", "Ratio", "Saturation", "Schmidt"]

__getattr__ = lazy_names(__name__, {"masks": ["Hyta", "Ratio", "Saturation"], "schmidt": ["Schmidt"]})
