"""``solarnets train``."""

from omegaconf import DictConfig


def run(config: DictConfig) -> float | None:
    """Train, and return the validation RMSE for a sweep to minimise."""
    from solarnets.cli.output import show
    from solarnets.report.tables import skill_table
    from solarnets.runs.train import train

    folder, metrics = train(config)
    show(skill_table(metrics), f"The run is in {folder}; open {folder / 'report.html'}")
    return metrics["validation"]["rmse"]
