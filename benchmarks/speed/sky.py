"""The all-sky chain."""

from typing import Any

import numpy as np
import torch

from benchmarks.harness import RESULTS, config_of, fehmarn, real, run, seconds, versus
from solarnets.datamodules.readers.pictures.images import decode_picture
from solarnets.motion.hmd import HeuristicMotion
from solarnets.motion.piv import Piv
from solarnets.runs.data import load_data
from tests.support import warped_pair

SHAPE = 256, 256


@torch.no_grad()
def piv() -> dict[str, Any]:
    """Particle image velocimetry, per pair in a batch of 4. Errors are in pixels."""
    from openpiv import windef

    y, x = np.indices(SHAPE) / SHAPE[0] - 0.5
    truth = np.array([6.3 - 3 * y, -4.6 + 3 * x])
    previous, current = warped_pair(SHAPE, truth)
    settings = windef.PIVSettings()
    settings.windowsizes, settings.overlap, settings.num_iterations = (64, 32), (32, 16), 2
    settings.normalized_correlation, settings.sig2noise_validate = True, False
    ours = Piv(SHAPE, 64)

    def peer() -> Any:
        return windef.simple_multipass(255 * previous[0].numpy(), 255 * current[0].numpy(), settings)

    def error(flow: np.ndarray) -> float:
        return float(np.linalg.norm(flow - truth[:, 16:-15:16, 16:-15:16], axis=0)[1:-1, 1:-1].mean())

    _, _, right, up, _ = peer()
    errors = {"our_error": error(ours(previous, current).flow[0, :, 16:-15:16, 16:-15:16].numpy())}
    errors["peer_error"] = error(np.array([right, -up]))
    batch = previous.repeat(4, 1, 1), current.repeat(4, 1, 1)
    return versus(seconds(lambda: ours(*batch), 21, 3) / 4, seconds(peer), "OpenPIV, two passes, per pair", **errors)


@torch.no_grad()
def hmd() -> dict[str, Any]:
    """Heuristic motion detection, per pair in a batch of 8."""
    ours = HeuristicMotion(SHAPE, reach=12)
    pairs = [warped_pair(SHAPE, np.broadcast_to([[[seed - 4.0]], [[3.0]]], (2, *SHAPE)), seed) for seed in range(8)]
    previous, current = ((torch.cat(images) > 0.5).float() for images in zip(*pairs, strict=True))
    shifts, (rows, columns) = ours.shifts.tolist(), SHAPE

    def by_loop(before: np.ndarray, after: np.ndarray) -> list[int]:
        errors = []
        for u, v in shifts:
            moved = before[max(-v, 0) : rows - max(v, 0), max(-u, 0) : columns - max(u, 0)]
            errors.append(np.abs(moved - after[max(v, 0) : rows + min(v, 0), max(u, 0) : columns + min(u, 0)]).mean())
        return shifts[int(np.argmin(errors))]

    def peer() -> list[list[int]]:
        return [by_loop(*pair) for pair in zip(previous.numpy(), current.numpy(), strict=True)]

    same = float(ours(previous, current).flow[:, :, 0, 0].tolist() == peer())
    taken = seconds(lambda: ours(previous, current), 21, 3)
    return versus(taken / 8, seconds(peer) / 8, "a numpy loop over the 400 shifts, per pair", same_vectors=same)


@torch.no_grad()
def sky_frame() -> dict[str, Any]:
    """A 1920 x 1920 JPEG through the export."""
    run("sky_frame", *fehmarn("cam3"), "split.count=3", "horizons=[1,2,5,10]", "split.purge=0")
    model, windows = torch.jit.load(RESULTS / "runs" / "sky_frame" / "model.pt"), load_data(config_of(*fehmarn("cam3")))
    files, state = enumerate(sorted(real("fehmarn/cam3").iterdir())), model.initial_state(1)

    def step() -> None:
        nonlocal state
        row, file = next(files)
        inputs = {**windows.batch(np.array([row])).inputs, "images": torch.tensor(decode_picture(file))[None, None]}
        _, state = model.step(inputs, state)

    return versus(seconds(step, 31, 10), 60.0, "the frame interval")


CASES = [piv, hmd, sky_frame]
