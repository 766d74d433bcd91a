"""``solarnets export``."""

from pathlib import Path

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Write a checkpoint's predictor as TorchScript and as a ``torch.export`` program."""
    from solarnets.cli.output import show
    from solarnets.deploy.export import export_program, export_torchscript
    from solarnets.errors import InputError
    from solarnets.models.checkpoint import checkpoint_path, load_checkpoint
    from solarnets.runs.folder import check_free

    if config.model_file is None:
        raise InputError("No model is named. Add model=RUN/model.ckpt")
    path = checkpoint_path(config.model_file)
    model = load_checkpoint(path, config.trusted)
    output = Path(config.output or path.parent / "export").expanduser()
    check_free(output, config.overwrite, "output")

    export_torchscript(model.predictor, model.layout, output / "model.pt", model.operation)
    export_program(model.predictor, model.layout, output / "model.pt2", model.operation)
    show(f"{output} has model.pt, and model.pt2 with its initial_state.pt")
