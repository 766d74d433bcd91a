"""``solarnets export``."""

from pathlib import Path

from omegaconf import DictConfig

from solarnets.cli.saved import drop_group_defaults
from solarnets.errors import InputError
from solarnets.runs.settings import plain_settings


def run(config: DictConfig) -> None:
    """Write a checkpoint's predictor, or the pretrained one, as TorchScript, a ``torch.export`` program and ONNX."""
    from solarnets.cli.output import show
    from solarnets.console import say
    from solarnets.deploy._files import trainable_file
    from solarnets.deploy._loader import Trained, Wishes, check_wishes, load_model
    from solarnets.deploy._onnx import INITIAL_STATE, export_onnx
    from solarnets.deploy.export import export_program, export_torchscript
    from solarnets.deploy.fleet import _minutes, _weather_of
    from solarnets.deploy.pretrained import stated_site
    from solarnets.runs.folder import check_free

    if config.model_file is None:
        raise InputError("No model is named. Add model=RUN/model.ckpt or model=pretrained")
    loaded = load_model(trainable_file(config.model_file), trusted=config.trusted)
    is_trained = isinstance(loaded, Trained)
    if is_trained and (config.get("horizons") is not None or config.get("until") or config.get("data", {}).get("path")):
        raise InputError(f"{config.model_file} keeps its own data and horizons. Leave those out.")
    output = Path(config.output or (loaded.path.parent / "export" if is_trained else "export")).expanduser()
    check_free(output, config.overwrite, "output")

    if isinstance(loaded, Trained):
        model = loaded.model
    else:
        drop_group_defaults(config)
        settings = plain_settings(config)
        site = stated_site(settings["site"])
        has_weather = _weather_of(settings, loaded.operation) is not None  # only its inputs are added; it is not read
        wishes = Wishes(
            settings["horizons"], None, settings["sun_check"], True, _minutes(settings, "until"), has_weather
        )
        check_wishes(loaded, wishes)
        placed = loaded.at_site(site, loaded.reader(site, settings["data"]), wishes)
        model = placed.model
        for note in placed.notes:
            say(note)
    export_torchscript(model.module, model.layout, output / "model.pt", model.operation)
    export_program(model.module, model.layout, output / "model.pt2", model.operation)
    show(f"{output} has model.pt, and model.pt2 with its initial_state.pt")
    for name in ("model.onnx", INITIAL_STATE):  # another model's would be taken for this one's
        (output / name).unlink(missing_ok=True)
    if config.onnx is False:
        return
    try:
        export_onnx(model.module, model.layout, output / "model.onnx", model.operation)
        show(f"It also has model.onnx, with its {INITIAL_STATE}")
    except InputError as error:
        if config.onnx:
            raise
        say(f"It has no model.onnx. {error}")
