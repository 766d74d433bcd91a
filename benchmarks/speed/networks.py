"""The first layer of the thesis's CNN, in four forms. The network uses the one that is reported as ours."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import seconds, versus

SIDE, DILATION = 444, 4  # of the output


def _to_subgrids(image: Tensor, dilation: int) -> Tensor:
    """A dilated filter never mixes the interleaved subgrids, so each is an image for a dense one."""
    image = nn.functional.pad(image, [0, -image.shape[3] % dilation, 0, -image.shape[2] % dilation])
    return nn.functional.pixel_unshuffle(image[:, :, None], dilation).transpose(1, 2).flatten(0, 1)


def _from_subgrids(parts: Tensor, dilation: int) -> Tensor:
    return nn.functional.pixel_shuffle(parts.unflatten(0, [-1, dilation**2]).transpose(1, 2), dilation)[:, :, 0]


def _by_fft(image: Tensor, weight: Tensor) -> Tensor:
    size = [-(-image.shape[2] // 16) * 16, -(-image.shape[3] // 16) * 16]
    spectra, filters = torch.fft.rfft2(image.float(), size), torch.fft.rfft2(weight.float(), size).conj()
    product = spectra[:, :1] * filters[:, 0]
    for channel in range(1, weight.shape[1]):
        product = torch.addcmul(product, spectra[:, channel : channel + 1], filters[:, channel])
    return torch.fft.irfft2(product, size)


def _on_subgrids(convolve: Any, image: Tensor, weight: Tensor) -> Tensor:
    return _from_subgrids(convolve(_to_subgrids(image, DILATION), weight), DILATION)[:, :, :SIDE, :SIDE]


def dilated_conv() -> dict[str, Any]:
    torch.manual_seed(0)
    weight, image, slope = nn.Conv2d(5, 128, 15).weight, torch.rand(1, 5, 500, 500), torch.rand(1, 128, SIDE, SIDE)
    plain, outputs = partial(nn.functional.conv2d, dilation=DILATION), {}
    last = [part.contiguous(memory_format=torch.channels_last) for part in (image, slope)]
    forms = {
        "plain": (plain, image, slope),
        "channels_last": (plain, *last),
        "subgrid": (partial(_on_subgrids, nn.functional.conv2d), image, slope),
        "fft": (partial(_on_subgrids, _by_fft), image, slope),
    }

    def step(name: str) -> None:
        convolve, image, slope = forms[name]
        outputs[name] = convolve(image, weight)
        torch.autograd.grad(outputs[name], weight, slope)

    taken = {name: seconds(partial(step, name), 3) for name in forms}
    details = {f"{name}_speedup": taken["plain"] / taken[name] for name in ("subgrid", "fft")}
    details["difference"] = max(float((output - outputs["plain"]).detach().abs().max()) for output in outputs.values())
    return versus(taken["channels_last"], taken["plain"], "torch's plain dilated conv2d, with backward", **details)


CASES = [dilated_conv]
