"""Optical flow and the infrared chain."""

from typing import Any

import cv2
import numpy as np
import torch

from benchmarks.harness import RESULTS, config_of, girasol, isolated, once, run, seconds, versus
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.runs.data import load_data
from tests.support import warped_pair


def _flow_case(shape: tuple[int, int], batch: int) -> dict[str, float]:
    """Seconds per pair and mean endpoint error, on shifts of up to 3 pixels with a turn."""
    y, x = np.indices(shape) / max(shape) - 0.5
    draws = np.random.default_rng(0).uniform(-3, 3, (batch, 3))
    truth = np.array([[u - turn * y, v + turn * x] for u, v, turn in draws])
    pairs = [warped_pair(shape, flow, seed) for seed, flow in enumerate(truth)]
    previous, current = (torch.cat(images) for images in zip(*pairs, strict=True))
    grey = (255 * torch.stack([current, previous], 1).clamp(0, 1)).round().byte().numpy()
    previous, current = torch.tensor(grey[:, 1]) / 255, torch.tensor(grey[:, 0]) / 255
    ours, dis = LucasKanade(shape), cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)

    def by_opencv(method: Any, *settings: Any) -> np.ndarray:
        return -np.stack([method(*pair, None, *settings) for pair in grey]).transpose(0, 3, 1, 2)

    methods = {
        "ours": lambda: ours(previous, current).flow.numpy(),
        "farneback": lambda: by_opencv(cv2.calcOpticalFlowFarneback, 0.5, 3, 15, 3, 5, 1.2, 0),
        "dis": lambda: by_opencv(dis.calc),
    }
    results = {}
    for name, method in methods.items():
        results[name] = seconds(method, 15, 3) / batch
        results[f"{name}_error"] = float(np.linalg.norm(method() - truth, axis=1)[:, 8:-8, 8:-8].mean())
    return results


@torch.no_grad()
def _flow_cases() -> dict[str, dict[str, float]]:
    """Both sizes."""
    return {"60x80": _flow_case((60, 80), 64), "256x256": _flow_case((256, 256), 8)}


def _flow_versus(peer: str, name: str) -> dict[str, Any]:
    """Our flow against a peer's, at the size that favours the peer."""
    cases = _flow_cases()
    details = {}
    for size, case in cases.items():
        details[f"{peer}_speedup_{size}"] = case[peer] / case["ours"]
        details[f"ours_error_{size}"] = case["ours_error"]
        details[f"{peer}_error_{size}"] = case[f"{peer}_error"]
    worse = min(cases.values(), key=lambda case: case[peer] / case["ours"])
    return versus(worse["ours"], worse[peer], name, **details)


def lucas_kanade() -> dict[str, Any]:
    """Dense flow, at the less favourable of two sizes. Errors are in pixels."""
    return _flow_versus("farneback", "OpenCV's Farneback, per pair")


def lucas_kanade_dis() -> dict[str, Any]:
    """Dense flow, at the less favourable of two sizes. Errors are in pixels."""
    return _flow_versus("dis", "OpenCV's DIS at its medium preset, per pair")


@torch.no_grad()
def infrared_frame() -> dict[str, Any]:
    """One infrared frame through the export."""
    run("frame")
    model, windows = torch.jit.load(RESULTS / "runs" / "frame" / "model.pt"), load_data(config_of())
    frames = iter([windows.batch(np.array([row]), frames=True).inputs for row in range(260, 460)])
    state = model.initial_state(1)

    def step() -> None:
        nonlocal state
        _, state = model.step(next(frames), state)

    return versus(seconds(step, 99, 101), 15.0, "the frame interval")


def _features_of_the_real_day() -> tuple[float, int]:
    from solarnets.batch import Reading
    from solarnets.datamodules.module import FoldData
    from solarnets.datamodules.splits import Blocks, folds_of
    from solarnets.models.features import encode
    from solarnets.predictors.infrared import InfraredEncoder

    windows = load_data(config_of(*girasol()))
    encoder, data = InfraredEncoder(windows.layout), FoldData(windows, folds_of(windows, Blocks())[-1], Reading())
    return once(lambda: (encoder.fit(data), encode(encoder, data)))[1], len(windows)


def infrared_features() -> dict[str, Any]:
    """The features of the whole girasol day."""
    girasol()
    (taken, frames), peak = isolated(_features_of_the_real_day)
    return versus(taken, 15.0 * frames, "the time that the real frames span", peak_gb=peak)


CASES = [lucas_kanade, lucas_kanade_dis, infrared_frame, infrared_features]
