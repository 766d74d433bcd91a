"""The seven ceilometer features of Huertas Tato 2019, section 3.1."""

from typing import NamedTuple

import torch
from torch import Tensor

WINDOW_SECONDS = 300  # of samples before each picture

_LAYERS = 3
_NO_CLOUD = 1e9  # metres; stands for a missing base, so that it sorts last
_OUTLIER_DEVIATIONS = 2.0


class _Returns(NamedTuple):
    """All the returns of a window, sorted from the ground up, each ``(batch, return)``.

    Attributes:
        base: Metres above the ground.
        depth: Metres.
        cloudy: Whether there was a cloud. Those with none come last.
    """

    base: Tensor
    depth: Tensor
    cloudy: Tensor


def _sorted_returns(samples: Tensor, no_cloud: float = _NO_CLOUD) -> _Returns:
    """Pool the returns of all samples, whichever layer the instrument put them in."""
    base, depth = samples.flatten(1, -2).unbind(2)
    base, order = torch.where(base >= 0, base, no_cloud).sort(1)
    depth = depth.gather(1, order).nan_to_num().clamp(min=0.0)
    return _Returns(base, depth, cloudy=base < no_cloud)


def _least_gap(base: Tensor, gap: float, share: float) -> Tensor:
    """The metres above ``base`` from which a return belongs to another layer."""
    return (share * base).clamp(min=gap)


def _has_neighbour(returns: _Returns, gap: float, share: float) -> Tensor:
    """Which cloudy returns lie within a gap of another, ``(batch, return)``. If none does, all are kept."""
    spacing = returns.base.diff(dim=1)
    least_gap = _least_gap(returns.base[:, :-1], gap, share)
    close_pair = (spacing <= least_gap) & returns.cloudy[:, 1:]

    nothing = torch.zeros_like(returns.cloudy[:, :1])
    neighbour_below = torch.cat([nothing, close_pair], 1)
    neighbour_above = torch.cat([close_pair, nothing], 1)
    any_pair = close_pair.any(1, keepdim=True)
    return torch.where(any_pair, neighbour_below | neighbour_above, returns.cloudy)


def _layer_members(base: Tensor, kept: Tensor, gap: float, share: float, layers: int = _LAYERS) -> Tensor:
    """Split the kept bases at their widest gaps. The result is 1 for a member, else 0, ``(batch, layer, return)``."""
    # The nearest kept base under each return; -1 where there is none.
    highest_so_far = torch.where(kept, base, -1.0).cummax(1).values
    under_first = torch.full_like(base[:, :1], -1.0)
    below = torch.cat([under_first, highest_so_far[:, :-1]], 1)

    relative_gap = (base - below) / _least_gap(below, gap, share)
    relative_gap = torch.where(kept & (below >= 0), relative_gap, 0.0)
    widest, place = relative_gap.topk(layers - 1, 1)
    wide_enough = (widest > 1).long()
    starts_layer = torch.zeros_like(base, dtype=torch.int64).scatter(1, place, wide_enough)
    layer = starts_layer.cumsum(1)

    layer_numbers = torch.arange(layers, device=base.device)
    in_layer = layer[:, None] == layer_numbers[:, None]
    return (in_layer & kept[:, None]).to(base.dtype)


def _member_count(member: Tensor) -> Tensor:
    """What to divide a layer's sum by, ``(batch, layer, 1)``. It is 1 for an empty layer."""
    return member.sum(2, keepdim=True).clamp(min=1.0)


def _without_outliers(member: Tensor, base: Tensor, deviations: float = _OUTLIER_DEVIATIONS) -> Tensor:
    """``member`` without the bases that lie over so many standard deviations from their layer's mean."""
    rounding_margin = 1.0  # m2; keeps a layer whose bases are all equal
    base = base[:, None]  # (batch, 1, return)
    count = _member_count(member)
    mean = (member * base).sum(2, keepdim=True) / count
    squared_offset = (base - mean).square()
    variance = (member * squared_offset).sum(2, keepdim=True) / count
    typical = squared_offset <= deviations**2 * variance + rounding_margin
    return member * typical


def _repeat_highest(means: Tensor, layer_count: Tensor) -> Tensor:
    """Fill the missing layers of ``means`` ``(batch, layer, 2)`` with the highest of ``layer_count`` ``(batch, 1)``."""
    highest = (layer_count - 1).clamp(min=0)
    layer_numbers = torch.arange(means.shape[1], device=means.device)
    source = torch.minimum(layer_numbers, highest)
    return means.gather(1, source[..., None].expand_as(means))


def layer_features(samples: Tensor, gap: float = 300.0, share: float = 0.15, none: float = 20000.0) -> Tensor:
    """Describe the cloud layers that a ceilometer saw in a window of time.

    Bases are split into layers at their two widest gaps. One with no neighbour within a gap is dropped, unless all
    are alone, and so is one over two standard deviations from its layer's mean. A missing layer repeats the highest.

    Args:
        samples: Base and depth in metres, ``(batch, sample, layer, 2)``; negative or NaN where there is no cloud.
        gap: Metres that part two layers, at least.
        share: Two layers are also parted by at least this share of the lower one's height.
        none: The height and depth of all layers under a clear sky.

    Returns:
        The mean bases of three layers from the ground up, their mean depths, and how many there are, ``(batch, 7)``.
    """
    returns = _sorted_returns(samples)
    kept = _has_neighbour(returns, gap, share)
    member = _layer_members(returns.base, kept, gap, share)
    member = _without_outliers(member, returns.base)

    base_and_depth = torch.stack([returns.base, returns.depth], 2)
    means = member @ base_and_depth / _member_count(member)  # (batch, layer, 2)
    occupied = member.sum(2) > 0
    layer_count = occupied.sum(1, keepdim=True)

    bases_then_depths = _repeat_highest(means, layer_count).transpose(1, 2).flatten(1)
    bases_then_depths = torch.where(layer_count > 0, bases_then_depths, none)
    return torch.cat([bases_then_depths, layer_count.to(samples.dtype)], 1)
