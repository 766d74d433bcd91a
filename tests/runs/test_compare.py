import json

import pandas as pd
import pytest

from solarnets.errors import InputError
from solarnets.runs.compare import FAILURE_FILE, compare, find_runs


def write_run(folder, objective, skill, rows=100):
    overrides = ["experiment=station", f"model={folder.name}", f"run_dir={folder}"]
    scores = {"validation": {"objective": objective}, "skill": skill, "rows": rows}
    folder.mkdir()
    (folder / "metrics.json").write_text(
        json.dumps({"overrides": overrides, "source": "a", "simulated": False, **scores})
    )
    (folder / "config.yaml").write_text(folder.name)


def test_runs_are_ranked_by_validation_and_never_by_the_test(tmp_path):
    write_run(tmp_path / "gp", objective=50.0, skill=0.3)
    write_run(tmp_path / "svr", objective=40.0, skill=0.1)
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad" / FAILURE_FILE).write_text('["experiment=station", "model=bad"]\nIt diverged.')
    _, notes = compare(find_runs(str(tmp_path)), tmp_path)
    assert pd.read_csv(tmp_path / "leaderboard.csv")["settings"].tolist() == ["model=svr", "model=gp", "model=bad"]
    assert (tmp_path / "best.yaml").read_text() == "svr"
    assert notes == ["model=bad failed: It diverged."]


def test_runs_on_different_rows_come_with_a_warning(tmp_path):
    write_run(tmp_path / "gp", objective=50.0, skill=0.3)
    write_run(tmp_path / "svr", objective=40.0, skill=0.1, rows=99)
    _, notes = compare(find_runs(str(tmp_path)), tmp_path)
    assert "different rows" in notes[0]


def test_an_empty_or_damaged_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="no finished run"):
        find_runs(str(tmp_path))
    (tmp_path / "metrics.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        compare([tmp_path], tmp_path)
