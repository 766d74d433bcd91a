"""Features of the recent measurements and the Sun's position."""

import torch
from torch import Tensor, nn

from solarnets.errors import InputError
from solarnets.predictors.columns import Column
from solarnets.solar.index import clear_sky_index
from solarnets.tensors import last_where, take

_SHORT_WINDOWS = (4, 12)  # rows; the means over these, and over the whole history, tell a passing cloud from a change


def index_history(inputs: dict[str, Tensor]) -> Tensor:
    """The clear-sky index, newest first, ``(batch, history)``. A missing value repeats the next newer one."""
    index = clear_sky_index(inputs["history"], inputs["history_clear_sky"]).flip(1)
    last_known = last_where(index.isfinite()) - 1
    return take(index, last_known.clamp(min=0))


def _row_times(inputs: dict[str, Tensor], step: int, issues_at_frames: bool) -> Tensor:
    """Of each row of the history. Unless they are given, it ends at the last whole step and has no holes."""
    if "history_time" in inputs:
        return inputs["history_time"]
    newest = inputs["time"]
    if issues_at_frames:
        newest = newest - newest % step
    rows_back = torch.arange(inputs["history"].shape[-1] - 1, -1, -1, device=newest.device)
    return newest[..., None] - rows_back * step


def variability(index: Tensor, steps: int = 10) -> Tensor:
    """RMS change per step over the newest ``steps`` of an :func:`index_history`, ``(batch,)``."""
    changes = index[:, : steps + 1].diff(dim=1)
    count = max(changes.shape[1], 1)  # a history of one row has no change
    return (changes.square().sum(1) / count).sqrt()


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
        self.windows = sorted({min(size, history) for size in (*_SHORT_WINDOWS, history)})

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The names of the features, in the order of :meth:`forward`."""
        lags = [Column("lags", f"lag {lag}") for lag in range(self.lags)]
        angles = [Column("angles", "elevation"), Column("angles", "azimuth")]
        departures = [Column("rolling", f"departure from the mean of {window}") for window in self.windows]
        rolling = [Column("rolling", "index"), *departures]
        return [*lags, *angles, *rolling, Column("variability", "RMS change per step")]

    def forward(self, index: Tensor, sun: Tensor) -> Tensor:
        """The features ``(batch, column)`` of an :func:`index_history` and the Sun's angles ``(batch, 2)``."""
        now = index[:, 0]
        departures = [now - index[:, :window].mean(1) for window in self.windows]
        rolling = torch.stack([now] + departures + [variability(index)], 1)
        return torch.cat([index[:, : self.lags], sun, rolling], 1)
