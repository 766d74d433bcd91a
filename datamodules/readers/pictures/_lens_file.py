"""The calibration file."""

from dataclasses import asdict
from pathlib import Path

import yaml

from solarnets.datamodules.readers.interface import Plain
from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.geometry.fisheye import Calibration

FORMAT = "solarnets-calibration"
VERSION = 1

CalibrationSource = str | Path | Plain  # a file, or the fields of a calibration as a site preset gives them


def plain_calibration(calibration: Calibration) -> Plain:
    """The fields of a calibration, with lists for its tuples, as YAML and JSON hold them."""
    return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(calibration).items()}


def write_calibration(path: Path, calibration: Calibration, quality: Plain) -> None:
    """Write a calibration file.

    Args:
        path: The YAML file.
        calibration: The camera.
        quality: How well it was fitted, for the user to read.
    """
    content = {"format": FORMAT, "version": VERSION, "camera": plain_calibration(calibration), "quality": quality}
    write_text(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))


def read_calibration(source: CalibrationSource) -> Calibration:
    """The calibration in a file, or the one with the given fields."""
    mend = "Write it again with `solarnets calibrate`."
    try:
        if isinstance(source, dict):
            return Calibration(**source)
        path = Path(str(source)).expanduser()
        content = yaml.safe_load(read_text(path))
        if content["format"] != FORMAT:
            raise KeyError("format")
        if content["version"] <= VERSION:
            return Calibration(**content["camera"])
    except (yaml.YAMLError, LookupError, TypeError, InputError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{source} is damaged or no calibration ({cause}). {mend}") from error
    raise InputError(f"{source} has calibration format {content['version']}, newer than {VERSION}. Upgrade solarnets.")
