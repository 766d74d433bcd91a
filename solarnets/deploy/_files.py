"""What kind of model a file holds, told by its content."""

import pickle
import zipfile
from pathlib import Path
from typing import Literal, NamedTuple

import torch

import solarnets
from solarnets.errors import InputError

PRETRAINED = "pretrained"  # what users call the weights that come with the package
WEIGHTS_FILE = "weights.pt"  # in the folder of a run on many sites
WEIGHTS_FORMAT = "solarnets-weights"
DAMAGE = (OSError, RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError, ValueError)

_SHIPPED = Path("checkpoints", "pretrained.pt")
_IN_A_RUN = (WEIGHTS_FILE, "model.pt", "model.ckpt")  # the first that a folder has stands for it

Kind = Literal["weights", "export", "checkpoint"]


class ModelFile(NamedTuple):
    """A file and its kind. One that is missing or damaged has the kind that its name suggests."""

    path: Path
    kind: Kind


def _kind_by_content(path: Path) -> Kind | None:
    try:
        with zipfile.ZipFile(path) as archive:
            if any("/extra/" in name for name in archive.namelist()):
                return "export"
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        suits_any_site = saved.get("format") == WEIGHTS_FORMAT or "places" in saved["solarnets"]["operation"]
    except (*DAMAGE, zipfile.BadZipFile, AttributeError):
        return None
    return "weights" if suits_any_site else "checkpoint"


def model_file(name: object) -> ModelFile:
    """The file that ``pretrained``, a run folder or a file's name stands for."""
    if name == PRETRAINED:  # in a checkout, checkpoints/ lies beside the package, and in the wheel inside it
        candidates = [Path(folder) / _SHIPPED for folder in solarnets.__path__]
        return ModelFile(next(filter(Path.exists, candidates), candidates[0]), "weights")
    path = Path(str(name)).expanduser()
    if path.is_dir():
        path = next(filter(Path.is_file, (path / file for file in _IN_A_RUN)), path / "model.pt")
    by_name: Kind = "checkpoint" if path.suffix == ".ckpt" else "export"
    if path.name.endswith((WEIGHTS_FILE, _SHIPPED.name)):
        by_name = "weights"
    return ModelFile(path, _kind_by_content(path) or by_name)


def trainable_file(name: object) -> Path:
    """As :func:`model_file`, but an export stands for the checkpoint beside it, which holds the whole model."""
    path, kind = model_file(name)
    if kind != "export":
        return path
    checkpoint = path.with_suffix(".ckpt")
    if path.exists() and not checkpoint.exists():
        raise InputError(f"{path} is an export or damaged, and has no {checkpoint.name} beside it. Name a checkpoint.")
    return checkpoint
