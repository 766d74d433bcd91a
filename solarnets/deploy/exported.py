"""Opening ``model.pt``."""

import hashlib
import json
import warnings
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from solarnets.batch import Layout
from solarnets.deploy.export import FORMAT, METADATA_FILE, VERSION
from solarnets.errors import InputError


class Exported:
    """A TorchScript export. It is a program, so open only those that you trust.

    Attributes:
        module: With ``initial_state`` and ``step``.
        metadata: Its ``metadata.json``.
        layout: The data that it was built for.
        digest: Of the file.
    """

    def __init__(self, path: Path | str) -> None:
        path = Path(path).expanduser()
        path = path / "model.pt" if path.is_dir() else path
        if not path.exists():
            raise InputError(f"{path} does not exist. Name the model.pt of a run folder.")
        try:
            with zipfile.ZipFile(path) as archive:
                (name,) = (name for name in archive.namelist() if name.endswith(f"extra/{METADATA_FILE}"))
                self.metadata: dict[str, Any] = json.loads(archive.read(name))
                if self.metadata["format"] != FORMAT or archive.testzip():
                    raise KeyError("format")
            if (version := self.metadata["version"]) > VERSION:
                raise InputError(f"{path} has export format {version}, newer than {VERSION}. Upgrade solarnets.")
            self.metadata.setdefault("plant", {})
            self.layout = Layout(**{field.name: self.metadata[field.name] for field in fields(Layout)})
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                self.module = torch.jit.load(file, map_location="cpu")
        except InputError:
            raise
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is damaged or no solarnets export. Name the model.pt of a run folder.") from error
        self.digest = hashlib.sha256(path.read_bytes()).hexdigest()
