"""Decoding a camera's files in parallel, in blocks that survive an interruption."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from solarnets.console import track
from solarnets.datamodules.readers.interface import FrameArrays, FrameFiles
from solarnets.datamodules.store import CameraBlocks
from solarnets.errors import InputError
from solarnets.files import atomic_path

BLOCK = 512  # frames at most
BLOCK_BYTES = 2**25
SAMPLE = 31  # frames that vote on the camera's size


def try_decoding(files: FrameFiles, path: Path) -> np.ndarray | str:
    """The frame, or the file's name and what is wrong with it."""
    try:
        return files.decode(path)
    except (OSError, ValueError, SyntaxError) as error:  # Pillow raises SyntaxError on a broken PNG chunk
        return f"{path} ({error})"


def _usual_frame(files: FrameFiles) -> np.ndarray:
    sample = [try_decoding(files, path) for path in files.paths[:: max(1, len(files.paths) // SAMPLE)]]
    frames = [frame for frame in sample if not isinstance(frame, str)]
    if not frames:
        raise InputError(f"The frames cannot be used; one is {sample[0]}. Give the camera's original daytime frames.")
    shape = Counter(frame.shape for frame in frames).most_common(1)[0][0]
    return next(frame for frame in frames if frame.shape == shape)


def _load_frames(parts: list[Path]) -> Iterator[np.ndarray]:
    for part in parts:
        with np.load(part) as block:
            yield block["frames"]


def decode_frames(name: str, files: FrameFiles | FrameArrays, folder: Path, notes: list[str]) -> CameraBlocks:
    """Decode into ``folder``, keeping the blocks that are already there. Bad frames are skipped and noted."""
    if isinstance(files, FrameArrays):
        length = max(1, BLOCK_BYTES // files.read(np.arange(1)).nbytes)
        runs = np.split(np.arange(len(files.time)), range(length, len(files.time), length))
        return CameraBlocks(files.time, map(files.read, track(runs, f"Reading {name}", len(runs))))
    usual = _usual_frame(files)
    length = min(BLOCK, max(1, BLOCK_BYTES // usual.nbytes))
    starts = range(0, len(files.paths), length)
    parts = [folder / f"{start}.npz" for start in starts]
    good, faults = [], []
    with ThreadPoolExecutor() as pool:
        for start, part in track(zip(starts, parts, strict=True), "Reading frames", len(parts)):
            if not part.exists():
                paths = files.paths[start : start + length]
                _write_block(part, paths, list(pool.map(partial(try_decoding, files), paths)), usual)
            with np.load(part) as block:
                good.append(block["faults"] == "")
                faults += block["faults"][~good[-1]].tolist()
    if faults:
        listed = "; ".join(faults[:3]) + ("; ..." if len(faults) > 3 else "")
        notes.append(f"Skipped {len(faults)} of {len(files.paths)} frames of {name}: {listed}")
    return CameraBlocks(files.time[np.concatenate(good)], _load_frames(parts))


def _write_block(part: Path, paths: list[Path], results: list[np.ndarray | str], usual: np.ndarray) -> None:
    frames, faults = [], []
    for path, result in zip(paths, results, strict=True):
        if isinstance(result, str):
            faults.append(result)
        elif result.shape != usual.shape:
            faults.append(f"{path} (its size is {result.shape}, not {usual.shape})")
        else:
            faults.append("")
            frames.append(result)
    with atomic_path(part) as scratch:
        np.savez(scratch, frames=np.array(frames, dtype=usual.dtype).reshape(-1, *usual.shape), faults=faults)
