"""The manual's commands and snippets. The tutorial's run; the rest name a user's files, and must compose."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

from solarnets.cli import main
from tests.support import ROOT, metrics_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FILE_NAME = re.compile(r"# ([\w/]+\.(?:py|yaml))\n")  # the first line of a block that the reader is to save


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", "").replace("python train.py", "solarnets train").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("solarnets")]


@pytest.mark.slow
def test_the_tutorial_and_every_snippet_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands(ROOT / "docs/tutorial.md"):
        assert main(command) == 0, command
    assert (tmp_path / "newest.csv").read_text() == (tmp_path / "live.csv").read_text()
    for page in PAGES:
        snippets = [snippet for snippet in blocks(page, "python") if not FILE_NAME.match(snippet)]
        exec("\n".join(snippets), {"__name__": "snippet"})
    assert (tmp_path / "forecast.png").exists()


@pytest.mark.slow
def test_the_notebook_runs_shows_its_plots_and_leaves_no_file(tmp_path):
    notebook = nbformat.read(ROOT / "docs/example.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.output_type for output in outputs] == ["execute_result"] * 5
    assert sum("image/png" in output.data for output in outputs) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_manuals_cnn_trains_and_forecasts_outside_the_checkout(tmp_path):
    page = ROOT / "docs/own-model.md"
    for text in blocks(page, "python") + blocks(page, "yaml"):
        if name := FILE_NAME.match(text):
            (tmp_path / name[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name[1]).write_text(text)
    assert len((tmp_path / "sky_cnn.py").read_text().splitlines()) <= 40
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    shell = ["bash", "-ec", "python train_sky_cnn.py\n" + blocks(page, "sh")[0]]
    result = subprocess.run(shell, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert metrics_of(tmp_path / "sky_run")["skill"] > 0

    tested = pd.read_csv(tmp_path / "sky_run/predictions.csv")[40:60]
    span = [f"start={tested['issue_time'].min()}", f"end={tested['issue_time'].max()}"]
    assert main(["forecast", f"model={tmp_path}/sky_run", *span, f"output={tmp_path}/live.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "live.csv")["forecast"], tested["forecast"], rtol=1e-3)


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
