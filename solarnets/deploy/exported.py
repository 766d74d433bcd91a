"""Opening ``model.pt``."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import torch

from solarnets.batch import Layout, Operation
from solarnets.deploy.export import FORMAT, METADATA_FILE, VERSION
from solarnets.devices import CPU
from solarnets.errors import InputError

# What reading a file that is damaged, or no export, can raise.
_DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, TypeError, RuntimeError)


def _read_metadata(path: Path) -> dict[str, Any]:
    """The export's ``metadata.json``, read without running any of its code."""
    with zipfile.ZipFile(path) as archive:
        (entry,) = [name for name in archive.namelist() if name.endswith(f"extra/{METADATA_FILE}")]
        metadata = json.loads(archive.read(entry))
        if metadata["format"] != FORMAT or archive.testzip():
            raise KeyError("format")
    version = metadata["version"]
    if version > VERSION:
        raise InputError(f"{path} has export format {version}, newer than {VERSION}. Upgrade solarnets.")
    return {
        "plant": {},
        "frames": 0,
        "stride": 1,
        "weather_model": {},
    } | metadata  # an export need not have these entries


class _Brief(NamedTuple):
    """A module that builds up the same state as another from only a few of its horizons."""

    module: Any
    horizons: list[float]


class Deployed:
    """A model as ``forecast`` runs it.

    Attributes:
        module: The predictor, with ``initial_state`` and ``step``.
        metadata: What an export's ``metadata.json`` holds, of which running it needs only ``operation``.
        layout: The data that it was built for.
        digest: A SHA-256 that tells it from other models.
        device: Where the module is, and where its inputs and its state must be.
        brief: Gives the module for the steps whose forecasts nobody wants, if it has one.
    """

    module: Any  # TorchScript has no type that knows a module's methods
    metadata: dict[str, Any]
    layout: Layout
    digest: str
    device: torch.device = CPU
    brief: Callable[[], _Brief] | None = None

    @property
    def operation(self) -> Operation:
        """How it reads data, and what it falls back on."""
        return self.metadata["operation"]


class Exported(Deployed):
    """A TorchScript export. It is a program, so open only those that you trust.

    Args:
        path: A ``model.pt``, or the run folder that holds it.
        device: Where to run it.
    """

    def __init__(self, path: Path | str, device: torch.device = CPU) -> None:
        self.device = device
        path = Path(path).expanduser()
        if path.is_dir():
            path = path / "model.pt"
        if not path.exists():
            raise InputError(f"{path} does not exist. Name the model.pt of a run folder.")
        try:
            self.metadata = _read_metadata(path)
            described = {field.name: self.metadata[field.name] for field in fields(Layout)}
            self.layout = Layout(**described)
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                self.module = torch.jit.load(file, map_location=device)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged or no solarnets export. Name the model.pt of a run folder.") from error
        self.digest = hashlib.sha256(path.read_bytes()).hexdigest()
