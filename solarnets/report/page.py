"""``report.html``: one self-contained page."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.files import write_text
from solarnets.metrics.table import FEWEST_BLOCKS, LONG_RECORD
from solarnets.report.decisions import plot_reliability
from solarnets.report.fields import plot_members
from solarnets.report.plots import forecast_figures
from solarnets.report.tables import (
    TOO_FEW_BLOCKS,
    Scores,
    Table,
    detail_tables,
    has_too_few_blocks,
    headline_tables,
    reference_name,
    titled,
)

_DPI = 130
_MINUTES_PER_DAY = 1440


def _image(figure: Figure) -> dict[str, str]:
    """A figure as the template embeds it."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    return {"png": base64.b64encode(png.getvalue()).decode(), "alt": figure.get_suptitle()}


def _template() -> jinja2.Template:
    source = files("solarnets.report").joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(source)


def write_page(
    path: Path,
    title: str,
    lead: Sequence[str],
    parts: Sequence[Table | Figure],
    notes: Sequence[str] = (),
    config: str = "",
) -> None:
    """Write a page of tables and figures. All text is escaped.

    Args:
        path: The HTML file.
        title: The page's heading.
        lead: Paragraphs that follow the heading.
        parts: Tables and figures, in their order on the page.
        notes: Sentences on the data and the fit.
        config: The settings as YAML, if they are to be shown.
    """
    shown = [_image(part) if isinstance(part, Figure) else part._asdict() for part in parts]
    page = _template().render(title=title, lead=lead, parts=shown, notes=notes, config=config)
    write_text(path, page)


def _how_sure(metrics: Scores) -> str:
    """Where the skill's interval comes from, or why there is none."""
    count = metrics["bootstrap"]["blocks"]
    minutes = metrics["bootstrap"]["block_minutes"]
    if has_too_few_blocks(metrics):
        needed = f"{FEWEST_BLOCKS} well-filled blocks of {minutes:g} minutes"
        return f"The test has {TOO_FEW_BLOCKS}: that takes {needed}, and its rows fall into {count}."
    return f"Its interval resamples {count} blocks of {minutes:g} minutes."


def _what_was_tested(metrics: Scores, predictions: pd.DataFrame) -> str:
    sentences = [f"{metrics['rows']} test rows of {metrics['target']} from {metrics['source']}."]
    if "issue_time" in predictions:
        first = predictions["issue_time"].iloc[0]
        last = predictions["issue_time"].iloc[-1]
        sentences.append(f"They were issued from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC.")
    if "bootstrap" in metrics:
        sentences.append(f"Skill is 1 - RMSE / RMSE of {reference_name(metrics)}.")
        sentences.append(_how_sure(metrics))
    return " ".join(sentences)


def _caveats(metrics: Scores) -> list[str]:
    """Why the scores may not hold elsewhere."""
    if metrics["simulated"]:
        return ["The data is simulated. These scores show that the chain works, and say nothing of a real sky."]
    if has_too_few_blocks(metrics):
        return ["Other weather may score very differently."]
    bootstrap = metrics.get("bootstrap")
    if bootstrap and bootstrap["block_minutes"] < _MINUTES_PER_DAY:  # a long record is resampled by whole days
        return [f"The test has fewer than {LONG_RECORD} days, so other weather may score far outside the intervals."]
    return []


def write_report(
    path: Path, metrics: Scores, predictions: pd.DataFrame, layout: Layout, shown: list[Figure], config: str
) -> list[Figure]:
    """Write the report of one run.

    Args:
        path: The HTML file.
        metrics: What ``metrics.json`` holds.
        predictions: The test rows.
        layout: The data.
        shown: Figures to follow those that are drawn from the scores and the test rows.
        config: The settings as YAML.

    Returns:
        Every figure on the page.
    """
    figures = forecast_figures(metrics, predictions, layout) if "horizons" in metrics else []
    if "drop" in metrics:
        figures.append(plot_reliability(metrics))
    figures += shown
    if "members" in metrics:
        figures.append(plot_members(metrics))

    title = titled(f"solarnets: {metrics['experiment']}", layout.simulated)
    lead = [_what_was_tested(metrics, predictions), *_caveats(metrics)]
    parts: list[Table | Figure] = [*headline_tables(metrics), *figures, *detail_tables(metrics)]
    write_page(path, title, lead, parts, metrics["notes"], config)
    return figures
