import json

import pandas as pd
import pytest
import torch

import solarnets
from solarnets.cli import main
from solarnets.deploy.weights import load_weights
from solarnets.errors import InputError
from solarnets.models._curve_fleet import CurveFleetModel
from tests.fleets import PLACES, site_record, write_fleet

QUICK = ["experiment=fleet", "fleet.episodes=40", "model.batch_size=128", "model.width=32", "trainer.max_epochs=3"]


def trained_on(table, folder, *more):
    assert main(["train", *QUICK, f"data.path={table}", f"run_dir={folder}", *more]) == 0
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    table = write_fleet(folder)
    with table.open("a") as file:
        file.write("lost,50,8,100\n")
    trained_on(table, folder / "run", "fleet.refit=false")
    return folder / "run"


def test_a_held_out_site_beats_persistence_and_a_bad_one_is_noted(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert list(metrics["sites"]) == ["east"]
    assert metrics["skill"] > 0.03
    assert "lost" in metrics["notes"][0]
    assert set(pd.read_csv(run / "predictions.csv")["site"]) == {"east"}
    assert load_weights(run).places == [list(PLACES["west"]), list(PLACES["middle"])]


def test_the_tested_weights_never_see_a_held_out_site_and_the_kept_ones_do(run, tmp_path):
    table = write_fleet(tmp_path)
    site_record(PLACES["east"], 15, seed=9).to_csv(tmp_path / "east.csv", index=False)
    trained_on(table, tmp_path / "trial", "fleet.refit=false")
    torch.testing.assert_close(
        *(load_weights(f).network.state_dict() for f in (run, tmp_path / "trial")), atol=0, rtol=0
    )
    trained_on(table, tmp_path / "all", "fleet.episodes=10", "trainer.max_epochs=1")
    assert len(load_weights(tmp_path / "all").places) == 3


@pytest.mark.slow
def test_a_fleets_weights_score_at_one_site_as_in_its_run_and_are_kept_in_the_checkpoint(run, tmp_path):
    site = ["data=table", f"data.path={run.parent}/east.csv", "site.latitude=-33", "site.longitude=19"]
    model = ["experiment=nowcaster", "model=pretrained", f"model.weights={run}", "horizons=[15,30,60,120,180]"]
    assert main(["train", *model, *site, "site.altitude=100", f"run_dir={tmp_path}/one"]) == 0
    own, fleets = (pd.read_csv(folder / "predictions.csv") for folder in (tmp_path / "one", run))
    pd.testing.assert_frame_equal(own, fleets.drop(columns="site"), atol=0.01)
    assert main(["export", "onnx=false", f"model={tmp_path}/one", f"output={tmp_path}/again"]) == 0


def test_one_place_is_too_few(tmp_path, refused):
    table = write_fleet(tmp_path, days=4)
    pd.read_csv(table)[:1].to_csv(table, index=False)
    assert "held out" in refused("train", *QUICK, f"data.path={table}", "cache_dir=cache")


@pytest.mark.parametrize(("change", "message"), [({"version": 99}, "Upgrade"), ({"tensors": {}}, "damaged")])
def test_newer_or_damaged_weights_are_refused(run, tmp_path, change, message):
    torch.save({**torch.load(run / "weights.pt", weights_only=True), **change}, tmp_path / "weights.pt")
    with pytest.raises(InputError, match=message):
        load_weights(tmp_path)


def test_the_run_folder_is_an_ordinary_one_whose_models_agree(run):
    names = {"config.yaml", "model.ckpt", "model.pt", "predictions.csv", "metrics.json", "report.html", "weights.pt"}
    assert {file.name for file in run.iterdir()} == names
    measured = solarnets.read(run.parent / "west.csv", solarnets.Site(*PLACES["west"], 100))
    horizons = [5, 10, 15, 30, 60, 120, 180]
    models = [solarnets.load(run / name) for name in ("weights.pt", "model.ckpt", "model.pt")]
    tables = [model.forecast(measured[:3000], horizons=horizons) for model in models]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], atol=0.01)
    assert CurveFleetModel.load_from_checkpoint(run / "model.ckpt").predictor.width == 64
