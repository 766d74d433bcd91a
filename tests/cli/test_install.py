"""The package outside its checkout. Its dependencies are those of the tests."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.fleets import site_record
from tests.support import ROOT

PARTS = ("pyproject.toml", "README.md", "solarnets", "conf", "datamodules")


def run(*command, **options):
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_installed_command_trains(tmp_path, source):
    copy, target = tmp_path / "copy", tmp_path / "installed"
    copy.mkdir()
    for part in PARTS:
        (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, copy / part)
    shutil.copy(ROOT / ".gitignore", copy)
    (copy / "checkpoints").mkdir()
    for name in ("README.md", "pretrained.pt"):
        shutil.copy(ROOT / "checkpoints" / name, copy / "checkpoints")
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--message", "test"]):
            run("git", *identity, *step, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, requirement)
    assert {path.name.split("-")[0] for path in target.iterdir()} == {"bin", "solarnets"}

    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(target)}}
    assert str(target) in run(sys.executable, "-c", "import solarnets.conf as c; print(c.__file__)", **outside)
    command = target / "bin" / "solarnets"
    if source == "git":  # the same files as the wheel's, so here it need only forecast
        site_record((48, 11), days=1)[:140].to_csv(tmp_path / "roof.csv", index=False)
        place = ["site.latitude=48", "site.longitude=11"]
        assert ",ok,normal," in run(command, "forecast", "model=pretrained", "data.path=roof.csv", *place, **outside)
        return
    assert (target / "solarnets" / "checkpoints" / "pretrained.pt").stat().st_size < 2e6
    run(command, "train", "data.days=4", "data.hours=0.5", "horizons=[3]", "baselines=false", **outside)
    assert len(list(tmp_path.glob("checkpoints/infrared/*/report.html"))) == 1
