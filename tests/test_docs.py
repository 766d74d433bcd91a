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
def test_commands_compose_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        single = [re.sub(r"^([\w.]+=\w+),[\w,]+$", r"\1", part) for part in command if part != "-m"]
        assert main([*single, "--cfg", "job", "--resolve"]) == 0, command
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
