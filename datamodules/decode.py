"""Decoding a camera's files in parallel, in blocks that survive an interruption."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mode

import numpy as np

from solarnets.console import track
from solarnets.datamodules.readers.interface import FrameArrays, FrameFiles, FramePath
from solarnets.datamodules.store import CameraBlocks
from solarnets.errors import InputError
from solarnets.files import atomic_path

BLOCK = 512  # frames at most
BLOCK_BYTES = 2**25  # of frames in a block, at most
SAMPLE = 31  # frames that vote on the camera's size

_FAULTS_SHOWN = 3  # in the note on skipped frames


def try_decoding(files: FrameFiles, path: FramePath) -> np.ndarray | str:
    """The frame, or the file's name and what is wrong with it."""
    try:
        return files.decode(path)
    except (OSError, ValueError, SyntaxError) as error:  # Pillow raises SyntaxError on a broken PNG chunk
        return f"{path} ({error})"


def _usual_frame(files: FrameFiles) -> np.ndarray:
    """A frame of the shape that is most common in a sample."""
    stride = max(1, len(files.paths) // SAMPLE)
    sample = [try_decoding(files, path) for path in files.paths[::stride]]
    frames = [frame for frame in sample if not isinstance(frame, str)]
    if not frames:
        raise InputError(f"The frames cannot be used; one is {sample[0]}. Give the camera's original daytime frames.")
    shape = mode(frame.shape for frame in frames)
    return next(frame for frame in frames if frame.shape == shape)


def _write_block(part: Path, paths: Sequence[FramePath], results: list[np.ndarray | str], usual: np.ndarray) -> None:
    """Save the good ``frames``, and under ``faults`` what is wrong with each file: nothing, for a good one."""
    frames = []
    faults = []
    for path, result in zip(paths, results, strict=True):
        if isinstance(result, str):
            faults.append(result)
        elif result.shape != usual.shape:
            faults.append(f"{path} (its size is {result.shape}, not {usual.shape})")
        else:
            faults.append("")
            frames.append(result)
    stacked = np.array(frames, dtype=usual.dtype).reshape(-1, *usual.shape)  # the shape holds even without a frame
    with atomic_path(part) as scratch:
        np.savez(scratch, frames=stacked, faults=faults)


def _write_blocks(files: FrameFiles, folder: Path) -> list[Path]:
    """Decode the blocks that are not in ``folder`` yet, and list them all."""
    usual = _usual_frame(files)
    length = min(BLOCK, max(1, BLOCK_BYTES // usual.nbytes))
    starts = range(0, len(files.paths), length)
    parts = []
    with ThreadPoolExecutor() as pool:
        for start in track(starts, "Reading frames", len(starts)):
            part = folder / f"{start}.npz"
            if not part.exists():
                paths = files.paths[start : start + length]
                results = list(pool.map(partial(try_decoding, files), paths))
                _write_block(part, paths, results, usual)
            parts.append(part)
    return parts


def _load(parts: list[Path], name: str) -> Iterator[np.ndarray]:
    """The array of this name in each block."""
    for part in parts:
        with np.load(part) as block:
            yield block[name]


def _array_blocks(name: str, arrays: FrameArrays) -> CameraBlocks:
    """Frames that need no decoding. Each block is read when the store asks for it."""
    one_frame = arrays.read(np.arange(1))
    length = max(1, BLOCK_BYTES // one_frame.nbytes)
    count = len(arrays.time)
    runs = np.split(np.arange(count), range(length, count, length))
    return CameraBlocks(arrays.time, map(arrays.read, track(runs, f"Reading {name}", len(runs))))


def decode_frames(name: str, files: FrameFiles | FrameArrays, folder: Path, notes: list[str]) -> CameraBlocks:
    """Decode a camera's frames. Bad ones are skipped.

    Args:
        name: The camera's, for messages.
        files: Its frames.
        folder: Where the blocks are kept. Those that are already there are not decoded again.
        notes: Gains what was skipped.

    Returns:
        The good frames' times, and their blocks, which are loaded one at a time.
    """
    if isinstance(files, FrameArrays):
        return _array_blocks(name, files)
    parts = _write_blocks(files, folder)
    fault_of_file = [fault for faults in _load(parts, "faults") for fault in faults.tolist()]
    faults = [fault for fault in fault_of_file if fault]
    if faults:
        shown = "; ".join(faults[:_FAULTS_SHOWN])
        if len(faults) > _FAULTS_SHOWN:
            shown += "; ..."
        notes.append(f"Skipped {len(faults)} of {len(files.paths)} frames of {name}: {shown}")
    is_good = np.array([not fault for fault in fault_of_file])
    return CameraBlocks(files.time[is_good], _load(parts, "frames"))
