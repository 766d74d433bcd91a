"""The files in which training and evaluation give their scores."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from solarnets import __version__
from solarnets.batch import Layout
from solarnets.files import write_csv, write_text
from solarnets.models.base import Model
from solarnets.report.page import write_report
from solarnets.report.tables import MODEL_TABLES, Scores
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site

METRICS_VERSION = 1


def heading(name: str, layout: Layout, source: str, notes: list[str]) -> dict[str, Any]:
    """What every ``metrics.json`` starts with."""
    return {
        "version": METRICS_VERSION,
        "solarnets": __version__,
        "experiment": name,
        "source": source,
        "simulated": layout.simulated,
        "target": layout.target,
        "unit": layout.unit,
        "notes": notes,
    }


def plant_notes(layout: Layout) -> list[str]:
    """What was learned of the plant, if anything."""
    return [Plant.from_plain(layout.plant).describe()] if layout.plant else []


def overlap_notes(model: Model, data: Any, tested: np.ndarray) -> list[str]:
    """A warning if a saved model may have been fitted on some of the tested rows."""
    if "fitted" not in model.operation or Site(**model.layout.site) != Site(**data.layout.site):
        return []
    first, last = model.operation["fitted"]
    count = int(((data.time[tested] >= first) & (data.time[tested] <= last)).sum())
    return [f"{count} tested issue times lie within the checkpoint's own training data, which flatters it."] * bool(
        count
    )


def with_model_tables(metrics: Scores, model: Model) -> Scores:
    """The scores with the model's own tables among them, so that they can be shown without the model."""
    return {**metrics, MODEL_TABLES: [table._asdict() for table in model.tables(metrics)]}


def write_results(
    folder: Path, metrics: dict[str, Any], table: pd.DataFrame, layout: Layout, shown: list[Figure], settings: str
) -> list[Figure]:
    """Write the config, the predictions, the report and, last, the scores. Returns the report's figures."""
    write_text(folder / "config.yaml", settings)
    write_csv(folder / "predictions.csv", table[[name for name in table if not name.startswith("_")]])
    figures = write_report(folder / "report.html", metrics, table, layout, shown, settings)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    return figures
