"""The files in which training and evaluation give their scores."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from solarnets import __version__
from solarnets.batch import Layout
from solarnets.datamodules.module import Data
from solarnets.files import write_csv, write_text
from solarnets.models.base import Model
from solarnets.report.fleet import plot_site_skills, site_table
from solarnets.report.page import write_page, write_report
from solarnets.report.plant import plant_notes as plant_notes
from solarnets.report.tables import MODEL_TABLES, Scores, titled
from solarnets.solar.site import Site

METRICS_VERSION = 1


def heading(name: str, layout: Layout, source: str, notes: list[str]) -> Scores:
    """What every ``metrics.json`` starts with, for the experiment ``name`` on data from ``source``."""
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


def overlap_notes(model: Model, data: Data, tested: np.ndarray) -> list[str]:
    """A warning if a saved model may have been fitted on some of the rows at the positions ``tested``."""
    if "fitted" not in model.operation or Site(**model.layout.site) != Site(**data.layout.site):
        return []
    first, last = model.operation["fitted"]
    time = data.time[tested]
    count = np.count_nonzero((time >= first) & (time <= last))
    if not count:
        return []
    return [f"{count} tested issue times lie within the checkpoint's own training data, which flatters it."]


def with_model_tables(metrics: Scores, model: Model) -> Scores:
    """The scores with the model's own tables among them, so that they can be shown without the model."""
    tables = [table._asdict() for table in model.tables(metrics)]
    return {**metrics, MODEL_TABLES: tables}


def _of_sites(by_site: dict[str, Scores], simulated: bool) -> Scores:
    """The scores of several sites. They differ in unit and step, so only their skills are averaged."""
    metrics: Scores = {"simulated": simulated, "rows": sum(scores["rows"] for scores in by_site.values())}
    for name in ("skill", "crps_skill"):
        metrics[name] = float(np.mean([scores[name] or 0.0 for scores in by_site.values()]))
    metrics["sites"] = by_site
    return {**metrics, "baselines": {}, MODEL_TABLES: [site_table(metrics)._asdict()]}


def write_results(
    folder: Path, metrics: Scores, table: pd.DataFrame, layout: Layout, shown: list[Figure], settings: str
) -> list[Figure]:
    """Write the config, the predictions, the report and, last of all, the scores.

    Args:
        folder: Where the four files go.
        metrics: For ``metrics.json``.
        table: The test rows. Columns whose names start with an underscore stay out of ``predictions.csv``.
        layout: The data.
        shown: Further figures for the report.
        settings: The text of ``config.yaml``.

    Returns:
        Every figure of the report.
    """
    public_columns = [name for name in table if not name.startswith("_")]
    write_text(folder / "config.yaml", settings)
    write_csv(folder / "predictions.csv", table[public_columns])
    if "sites" in metrics:
        figures = [plot_site_skills(metrics)]
        title = titled(f"solarnets: {metrics['experiment']}", metrics["simulated"])
        write_page(folder / "report.html", title, [], [site_table(metrics), *figures], metrics["notes"], settings)
    else:
        figures = write_report(folder / "report.html", metrics, table, layout, shown, settings)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    return figures
