"""The seven ceilometer features of Huertas Tato 2019, section 3.1."""

import torch
from torch import Tensor

WINDOW_SECONDS = 300


def layer_features(samples: Tensor, gap: float = 300.0, share: float = 0.15, none: float = 20000.0) -> Tensor:
    """Mean base heights of three layers from the ground up, their mean depths, and how many there are, ``(batch, 7)``.

    Bases are split into layers at their two widest gaps. One with no neighbour within a gap is dropped, unless all
    are alone, and so is one over two standard deviations from its layer's mean. A missing layer repeats the highest.

    Args:
        samples: Base and depth in metres, ``(batch, sample, layer, 2)``; negative or NaN where there is no cloud.
        gap: Metres that part two layers, at least.
        share: And at least this share of the lower one's height.
        none: The height and depth of all layers under a clear sky.
    """
    base, order = torch.where(samples[..., 0] >= 0, samples[..., 0], 1e9).flatten(1).sort(1)
    depth, cloudy = samples[..., 1].flatten(1).gather(1, order).nan_to_num().clamp(min=0.0), base < 1e9
    near = (base.diff(dim=1) <= (share * base[:, :-1]).clamp(min=gap)) & cloudy[:, 1:]
    edge = torch.zeros_like(cloudy[:, :1])
    kept = torch.where(near.any(1, keepdim=True), torch.cat([edge, near], 1) | torch.cat([near, edge], 1), cloudy)

    below = torch.cat([-torch.ones_like(base[:, :1]), torch.where(kept, base, -1.0).cummax(1).values[:, :-1]], 1)
    width = torch.where(kept & (below >= 0), (base - below) / (share * below).clamp(min=gap), 0.0)
    widest, place = width.topk(2, 1)
    layer = torch.zeros_like(order).scatter(1, place, (widest > 1).long()).cumsum(1)
    numbers = torch.arange(3, device=samples.device)
    member = ((layer[:, None] == numbers[:, None]) & kept[:, None]).to(samples.dtype)
    offset = base[:, None] - (member * base[:, None]).sum(2, keepdim=True) / member.sum(2, keepdim=True).clamp(min=1.0)
    variance = (member * offset.square()).sum(2, keepdim=True) / member.sum(2, keepdim=True).clamp(min=1.0)
    member = member * (offset.square() <= 4 * variance + 1)
    means = member @ torch.stack([base, depth], 2) / member.sum(2, keepdim=True).clamp(min=1.0)

    count = (member.sum(2) > 0).sum(1, keepdim=True)
    means = means.gather(1, torch.minimum(numbers, (count - 1).clamp(min=0))[..., None].expand(-1, -1, 2))
    return torch.cat([torch.where(count > 0, means.transpose(1, 2).flatten(1), none), count.to(samples.dtype)], 1)
