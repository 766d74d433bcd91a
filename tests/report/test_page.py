import base64
import re

from matplotlib.figure import Figure

from solarnets.report.page import write_page
from solarnets.report.tables import Table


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
