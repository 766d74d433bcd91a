"""Training and scoring with a weather model, and beyond three hours."""

import json

import numpy as np
import pandas as pd
import pytest

import solarnets
from solarnets.cli import main
from solarnets.solar.clear_sky import clear_sky
from tests.support import CASES, metrics_of
from tests.weather import PLACE, ROOF, SITE, changing_days


@pytest.fixture(scope="module")
def run(once):
    """A plant whose nights are left out, with a weather model whose irradiance is poor and whose cloud cover is not."""

    def train(folder):
        days = changing_days(40, minutes=60)
        level = days / clear_sky(days.index.asi8, SITE).clip(min=1)[:, None]
        table = pd.DataFrame({"power": level["ghi"] * clear_sky(days.index.asi8, ROOF, "power")})
        table["nwp_ghi"] = (days["nwp_ghi"] + 2 * changing_days(40, minutes=60, seed=1)["nwp_ghi"]) / 3
        table["nwp_cloud"] = 1 - level["nwp_ghi"]
        folder.mkdir()
        table[table["power"] > 0].to_csv(folder / "roof.csv")
        files = ["data=table", f"data.path={folder}/roof.csv", "weather.columns.ghi=nwp_ghi", f"run_dir={folder}/run"]
        training = ["horizons=[60,24h]", "trainer.max_epochs=12", "model.min_batches=10", "model.width=32"]
        assert main(["train", "experiment=nowcaster", *files, *PLACE, *training, "model.batch_size=64"]) == 0

    return once("weather-run", train) / "run"


def test_training_learns_the_plant_and_further_variables_and_is_set_beside_the_references(run):
    metrics = metrics_of(run)
    own = metrics["horizons"]["1440"]
    assert any("Clear-sky power, learned" in note for note in metrics["notes"])
    for other in (*(scores["horizons"] for scores in metrics["baselines"].values()), *metrics["references"].values()):
        assert other["1440"]["rows"] == own["rows"]
        assert own["rrmse"] < 0.8 * other["1440"]["rrmse"]
    assert list(metrics["references"]) == ["persistence_and_climatology", "scaled_weather_model"]
    rows = pd.read_csv(run / "predictions.csv", parse_dates=["issue_time"])
    assert rows["persistence"].isna().any()
    assert rows["forecast"].notna().all()


def test_the_saved_model_finds_its_weather_and_gives_the_tested_forecasts(run, tmp_path):
    tested = pd.read_csv(run / "predictions.csv").set_index(["issue_time", "horizon_min"])
    span = [f"start={tested.index[0][0]}", "every=1h", f"output={tmp_path}/all.csv"]
    assert main(["forecast", f"model={run}", f"data.path={run.parent}/roof.csv", *span]) == 0
    table = pd.read_csv(tmp_path / "all.csv").set_index(["issue_time", "horizon_min"])
    np.testing.assert_allclose(table.loc[tested.index, "forecast"], tested["forecast"], atol=0.1)


def test_evaluate_and_score_take_every_lit_valid_time(run, tmp_path):
    files = [f"data.path={run.parent}/roof.csv", "weather.columns.ghi=nwp_ghi", *PLACE]
    assert main(["evaluate", "model=pretrained", *files, "horizons=[6h,24h]", f"output={tmp_path}/own"]) == 0
    assert main(["evaluate", f"table={tmp_path}/own/predictions.csv", *files, f"output={tmp_path}/again"]) == 0
    own, again = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("own", "again"))
    assert again["horizons"]["360"]["rrmse"] == pytest.approx(own["horizons"]["360"]["rrmse"], rel=1e-3)
    assert own["horizons"]["360"]["rows"] > 120  # 10 days of 13 lit hours, of which 7 are issued by day


def test_the_references_are_exact_where_they_can_be():
    days = changing_days(12)
    table = solarnets.load().forecast(days["nwp_ghi"].rename("ghi"), SITE, horizons=["24h"], start="2024-05-05")
    scores = solarnets.score(table, days["nwp_ghi"].rename("ghi"), SITE, weather=0.8 * days[["nwp_ghi"]])
    references = scores.attrs["metrics"]["references"]
    assert references["scaled_weather_model"]["1440"]["rrmse"] < 0.01
    assert 0.3 < references["persistence_and_climatology"]["1440"]["rrmse"] < 0.9


def test_a_model_that_cannot_read_weather_or_lacks_it_says_so(run, refused, trained):
    files = [f"data.path={run.parent}/roof.csv", "weather.columns.ghi=nwp_ghi", *PLACE]
    assert "cannot read weather" in refused(
        "train", "experiment=station", "data=table", *files, "horizons=[60]", "cache_dir=c"
    )
    assert "without weather" in refused("forecast", f"model={trained('station', *CASES['station'])}", *files)
    days = changing_days(8, minutes=60)
    model = solarnets.fit(
        days["ghi"], SITE, weather=days[["nwp_ghi"]], horizons=[60], trainer={"max_epochs": 1}, baselines=False
    )
    assert len(model.forecast(days["ghi"], weather=days[["nwp_ghi"]])) == 1
    with pytest.raises(solarnets.InputError, match=r"weather\.path"):
        model.forecast(days["ghi"])


@pytest.mark.slow
def test_a_nowcaster_with_a_camera_reads_a_weather_model_too(site, tmp_path):
    days = solarnets.build(experiment="nowcaster", data={"choice": "girasol", "path": site}, horizons=[3])[
        1
    ].data.series
    weather = pd.Series(days["observed"], pd.to_datetime(days["time"], utc=True), name="nwp_ghi")
    keys = {"data": {"choice": "girasol", "path": site}, "horizons": [3], "weather": weather}
    module, data = solarnets.build(experiment="nowcaster", **keys)
    assert "without_weather_model" in module.baselines()
    batch = data.data.batch(data.fold.train[:8], frames=True)
    module.predictor.linear.data[:] = 0.1
    darker = batch._replace(inputs=batch.inputs | {"weather_model": 0.5 * batch.inputs["weather_model"]})
    assert (module.eval()(darker).mean < module(batch).mean).all()
