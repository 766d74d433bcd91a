"""Features of the recent measurements and the Sun's position."""

import torch
from torch import Tensor, nn

from solarnets.errors import InputError
from solarnets.predictors.columns import Column
from solarnets.solar.index import clear_sky_index
from solarnets.tensors import last_where, take


def index_history(inputs: dict[str, Tensor]) -> Tensor:
    """The clear-sky index, newest first, ``(batch, history)``. A missing value repeats the next newer one."""
    index = clear_sky_index(inputs["history"], inputs["history_clear_sky"]).flip(1)
    return take(index, (last_where(index.isfinite()) - 1).clamp(min=0))


def variability(index: Tensor, steps: int = 10) -> Tensor:
    """RMS change per step over the newest ``steps`` of an :func:`index_history`, ``(batch,)``."""
    changes = index[:, : steps + 1].diff(dim=1)
    return (changes.square().sum(1) / max(changes.shape[1], 1)).sqrt()


class HistoryFeatures(nn.Module):
    """The groups ``lags``, ``angles``, ``rolling`` and ``variability``.

    Args:
        history: Rows that are available.
        lags: How many of the newest clear-sky indices are features.
    """

    def __init__(self, history: int, lags: int = 6) -> None:
        super().__init__()
        if not 1 <= lags <= history:
            raise InputError(f"model.lags={lags} must be from 1 to window.history={history}.")
        self.lags = lags
        self.windows = sorted({min(4, history), min(12, history), history})

    @torch.jit.unused
    def columns(self) -> list[Column]:
        return [
            *(Column("lags", f"lag {lag}") for lag in range(self.lags)),
            Column("angles", "elevation"),
            Column("angles", "azimuth"),
            Column("rolling", "index"),
            *(Column("rolling", f"departure from the mean of {window}") for window in self.windows),
            Column("variability", "RMS change per step"),
        ]

    def forward(self, index: Tensor, sun: Tensor) -> Tensor:
        """``(batch, column)`` from an :func:`index_history` and the sun angles."""
        departures = [index[:, 0] - index[:, :window].mean(1) for window in self.windows]
        rolling = torch.stack([index[:, 0]] + departures + [variability(index)], 1)
        return torch.cat([index[:, : self.lags], sun, rolling], 1)
