"""Fitting a camera's encoder, and running it once over a data set."""

import hashlib
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor

import solarnets
from solarnets.batch import FrameSource
from solarnets.files import atomic_path
from solarnets.predictors.infrared import InfraredEncoder

CHAIN_SOURCES = ("clouds/*.py", "geometry/*.py", "motion/*.py", "predictors/*.py", "tensors.py")


@cache
def _code_digest() -> bytes:
    """Changes with the chain's code, so that a user who edits it never gets old features."""
    root = Path(solarnets.__file__).parent
    files = sorted(file for pattern in CHAIN_SOURCES for file in root.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def fit_camera(encoder: InfraredEncoder, source: FrameSource) -> int:
    """Fit the encoder on the training frames. Returns how many of them were clear."""
    batches = source.stream(2 * encoder.run_length, "Fitting the clear sky", training=True)
    moved = (move_data_to_device(batch, encoder.horizons.device) for batch in batches)
    return encoder.clouds.fit((batch.inputs, batch.labels.get("cloud_mask")) for batch in moved)


@torch.no_grad()
def encode(encoder: InfraredEncoder, source: FrameSource) -> Tensor:
    """The features of every issue time, ``(n, column)``, from one pass in time order."""
    state, features = encoder.initial_state(1), []
    for batch in source.stream(encoder.run_length, "Following the clouds"):
        inputs = {name: value[None].to(encoder.horizons.device) for name, value in batch.inputs.items()}
        run, state = encoder(inputs, state)
        features.append(run[0])
    return torch.cat(features)


def cached_features(encoder: InfraredEncoder, source: FrameSource) -> Tensor:
    """:func:`encode`, kept on disk for other folds and trials whose encoder is the same."""
    digest = hashlib.sha256(_code_digest() + encoder.settings.encode())
    for tensor in encoder.state_dict().values():
        digest.update(tensor.cpu().numpy().tobytes())
    path = source.cache_path(digest.hexdigest())
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            with atomic_path(path) as scratch:
                torch.save(encode(encoder, source).cpu(), scratch)
    return torch.load(path, weights_only=True).to(encoder.horizons.device)
