"""Cloud motion: optical flow, the wind field, and what the wind carries to the Sun."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.motion.advection import advect
    from solarnets.motion.hmd import HeuristicMotion
    from solarnets.motion.lucas_kanade import LucasKanade
    from solarnets.motion.piv import Piv
    from solarnets.motion.shadows import ShadowMotion

__all__ = ["HeuristicMotion", "LucasKanade", "Piv", "ShadowMotion", "advect"]

__getattr__ = lazy_names(
    __name__,
    {
        "advection": ["advect"],
        "hmd": ["HeuristicMotion"],
        "lucas_kanade": ["LucasKanade"],
        "piv": ["Piv"],
        "shadows": ["ShadowMotion"],
    },
)
