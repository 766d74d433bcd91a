"""``solarnets calibrate``."""

from pathlib import Path

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Calibrate an all-sky camera."""
    from solarnets.cli.output import show
    from solarnets.runs.calibrate import calibrate

    result = calibrate(config)
    picture = Path(config.output).with_suffix(".png")
    show(*result.notes, f"Check {picture}, then train with data.calibration={config.output}")
