import base64
import re

import pytest
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.metrics.table import score_table
from solarnets.report.page import write_page, write_report
from solarnets.report.tables import Table, skill_table
from tests.predictions import known_predictions


def test_every_text_is_escaped(tmp_path):
    text = "<b>north & south</b>"
    write_page(tmp_path / "a.html", text, [text], [Table(text, [text], [[text]])], [text], text)
    page = (tmp_path / "a.html").read_text()
    assert "<b>" not in page
    assert page.count("&lt;b&gt;north &amp; south") >= 7


def test_the_page_holds_its_figures_and_links_to_nothing(tmp_path):
    write_page(tmp_path / "a.html", "Title", [], [Figure(figsize=(1, 1))])
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', (tmp_path / "a.html").read_text())
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


@pytest.mark.parametrize(("days", "too_few"), [(1, True), (12, False)])
def test_the_text_the_table_and_the_plot_say_when_blocks_are_too_few(metrics, tmp_path, days, too_few):
    table = known_predictions(days)
    metrics |= {**score_table(table), "baselines": {}}
    layout = Layout("ghi", "W/m2", site={"longitude": 11.0})
    skill, *_ = write_report(tmp_path / "a.html", metrics, table, layout, [], "")
    assert ("The test has too few independent blocks" in (tmp_path / "a.html").read_text()) == too_few
    assert ("too few" in skill_table(metrics).title) == too_few
    assert ("95 % interval" in skill_table(metrics).headers) != too_few
    assert ("Too few" in skill.axes[0].get_title()) == too_few
    assert bool(skill.axes[0].collections) != too_few
