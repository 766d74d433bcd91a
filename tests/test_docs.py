"""The manual's commands and snippets. The tutorial's run; the rest name a user's files, and must compose."""

import re
import shlex

import pytest

from solarnets.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", "").replace("python train.py", "solarnets train").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("solarnets")]


def test_the_tutorial_and_every_snippet_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(ROOT / "docs/tutorial.md"):
        assert main(command) == 0, command
    assert (tmp_path / "newest.csv").read_text() == (tmp_path / "live.csv").read_text()
    snippets = [snippet for page in PAGES for snippet in blocks(page, "python")]
    for snippet in snippets:
        exec(snippet, {"__name__": "snippet"})
    assert len(snippets) >= 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_compose(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        single = [re.sub(r"^([\w.]+=\w+),[\w,]+$", r"\1", part) for part in command if part != "-m"]
        assert main([*single, "--cfg", "job", "--resolve"]) == 0, command


def github_anchors(page):
    """GitHub lowers a heading, drops its punctuation and turns its spaces into hyphens."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_on_github(page):
    """``make docs`` checks the same links in the built site."""
    for link in re.findall(r"\]\(([^)]+)\)", page.read_text(encoding="utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            assert anchor in github_anchors(target), link
