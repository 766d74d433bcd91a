"""``solarnets export``."""

from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from solarnets.cli.saved import drop_group_defaults
from solarnets.errors import InputError
from solarnets.runs.settings import plain_settings

if TYPE_CHECKING:
    from torch import nn

    from solarnets.batch import Layout, Operation


def _export(predictor: "nn.Module", layout: "Layout", operation: "Operation", output: Path) -> None:
    from solarnets.cli.output import show
    from solarnets.deploy.export import export_program, export_torchscript

    export_torchscript(predictor, layout, output / "model.pt", operation)
    export_program(predictor, layout, output / "model.pt2", operation)
    show(f"{output} has model.pt, and model.pt2 with its initial_state.pt")


def _free_output(config: DictConfig, default: Path) -> Path:
    from solarnets.runs.folder import check_free

    output = Path(config.output or default).expanduser()
    check_free(output, config.overwrite, "output")
    return output


def _export_pretrained(config: DictConfig) -> None:
    from solarnets.console import say
    from solarnets.deploy.pretrained import pretrained_at_site

    output = _free_output(config, Path("export"))
    drop_group_defaults(config)
    model, _, notes = pretrained_at_site(plain_settings(config), start=None)
    for note in notes:
        say(note)
    _export(model.module, model.layout, model.metadata["operation"], output)


def _export_checkpoint(config: DictConfig) -> None:
    from solarnets.models.checkpoint import checkpoint_path, load_checkpoint

    if config.get("horizons") is not None or config.get("data", {}).get("path"):
        raise InputError(f"{config.model_file} keeps its own data and horizons. Leave those out.")
    path = checkpoint_path(config.model_file)
    model = load_checkpoint(path, config.trusted)
    _export(model.predictor, model.layout, model.operation, _free_output(config, path.parent / "export"))


def run(config: DictConfig) -> None:
    """Write a checkpoint's predictor, or the pretrained one, as TorchScript and as a ``torch.export`` program."""
    from solarnets.deploy.weights import weights_path

    if config.model_file is None:
        raise InputError("No model is named. Add model=RUN/model.ckpt or model=pretrained")
    export = _export_pretrained if weights_path(config.model_file) else _export_checkpoint
    export(config)
