"""``report.html``: one self-contained page."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.files import write_text
from solarnets.metrics.table import LONG_RECORD
from solarnets.report.fields import plot_members
from solarnets.report.plots import forecast_figures
from solarnets.report.tables import Table, detail_tables, headline_tables, reference_name, titled


def _image(figure: Figure) -> dict[str, str]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return {"png": base64.b64encode(buffer.getvalue()).decode(), "alt": figure.get_suptitle()}


def write_page(
    path: Path,
    title: str,
    lead: Sequence[str],
    parts: Sequence[Table | Figure],
    notes: Sequence[str] = (),
    config: str = "",
) -> None:
    """Write a page of tables and figures. All text is escaped."""
    source = files("solarnets.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
        source
    )
    shown = [_image(part) if isinstance(part, Figure) else part._asdict() for part in parts]
    write_text(path, template.render(title=title, lead=lead, parts=shown, notes=notes, config=config))


def _lead(metrics: dict[str, Any], predictions: pd.DataFrame) -> list[str]:
    lead = [f"{metrics['rows']} test rows of {metrics['target']} from {metrics['source']}."]
    if "issue_time" in predictions:
        first, last = predictions["issue_time"].iloc[[0, -1]]
        lead[0] += f" They were issued from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC."
    if bootstrap := metrics.get("bootstrap"):
        lead[0] += (
            f" Skill is 1 - RMSE / RMSE of {reference_name(metrics)}; its interval resamples {bootstrap['blocks']} "
            f"blocks of {bootstrap['block_minutes']:g} minutes."
        )
    if metrics["simulated"]:
        lead.append("The data is simulated. These scores show that the chain works, and say nothing of a real sky.")
    elif bootstrap and bootstrap["block_minutes"] < 1440:
        lead.append(
            f"The test has fewer than {LONG_RECORD} days, so other weather may score far outside the intervals."
        )
    return lead


def write_report(
    path: Path, metrics: dict[str, Any], predictions: pd.DataFrame, layout: Layout, shown: list[Figure], config: str
) -> list[Figure]:
    """Write the report of one run, with the figures ``shown`` after the usual ones. Returns all its figures."""
    figures = [*(forecast_figures(metrics, predictions, layout) if "horizons" in metrics else []), *shown]
    figures += [plot_members(metrics)] if "members" in metrics else []
    parts: list[Table | Figure] = [*headline_tables(metrics), *figures, *detail_tables(metrics)]
    title = titled(f"solarnets: {metrics['experiment']}", layout.simulated)
    write_page(path, title, _lead(metrics, predictions), parts, metrics["notes"], config)
    return figures
