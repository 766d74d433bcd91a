"""The calibration file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.geometry.fisheye import Calibration

FORMAT = "solarnets-calibration"
VERSION = 1


def plain_calibration(calibration: Calibration) -> dict[str, Any]:
    """With lists for its tuples."""
    return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(calibration).items()}


def write_calibration(path: Path, calibration: Calibration, quality: dict[str, Any]) -> None:
    """Write the camera, and under ``quality`` how well it was fitted."""
    content = {"format": FORMAT, "version": VERSION, "camera": plain_calibration(calibration), "quality": quality}
    write_text(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))


def read_calibration(source: Any) -> Calibration:
    """From a file, or from the fields of :class:`Calibration` as a site preset gives them."""
    mend = "Write it again with `solarnets calibrate`."
    try:
        if isinstance(source, dict):
            return Calibration(**source)
        content = yaml.safe_load(read_text(Path(str(source)).expanduser()))
        if content["format"] != FORMAT:
            raise KeyError("format")
        if content["version"] <= VERSION:
            return Calibration(**content["camera"])
    except (yaml.YAMLError, LookupError, TypeError, InputError) as error:
        raise InputError(f"{source} is damaged or no calibration ({' '.join(str(error).split())}). {mend}") from error
    raise InputError(f"{source} has calibration format {content['version']}, newer than {VERSION}. Upgrade solarnets.")
