import numpy as np
import pandas as pd
import pytest

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.predictors.any_site import AnySite
from tests.fleets import PLACES, site_record, write_fleet
from tests.support import metrics_of, station_overrides, station_table

NUMBERS = ["forecast", *QUANTILE_COLUMNS]
SPAN = ["start=2024-03-03T10:00Z", "horizons=[15,60]"]


@pytest.fixture
def sites(tmp_path):
    return write_fleet(tmp_path / "fleet", days=4)


def forecast(sites, output, *overrides):
    assert (
        main(["forecast", "model=pretrained", "data=sites", f"data.path={sites}", f"output={output}", *overrides]) == 0
    )
    return pd.read_csv(output).sort_values(["site", "issue_time", "horizon_min"], ignore_index=True)


def test_each_site_gets_the_forecast_that_it_would_get_alone(sites, tmp_path):
    together = forecast(sites, tmp_path / "all.csv", *SPAN)
    for name, (latitude, longitude) in PLACES.items():
        place = [f"site.latitude={latitude}", f"site.longitude={longitude}", "site.altitude=100"]
        output = tmp_path / f"{name}.csv"
        data = [f"data.path={sites.parent / name}.csv", f"output={output}"]
        assert main(["forecast", "model=pretrained", *data, *place, *SPAN]) == 0
        alone = pd.read_csv(output)
        assert list(together) == ["site", *alone]
        np.testing.assert_allclose(together.loc[together["site"] == name, NUMBERS], alone[NUMBERS], atol=0.1)


def test_a_bad_site_gets_a_status_and_stops_no_other(sites, tmp_path, capsys):
    (sites.parent / "west.csv").write_text("nonsense")
    sites.write_text(sites.read_text() + "=nowhere,north,5,0\n")
    table = forecast(sites, tmp_path / "all.csv", "horizons=[15]", "energy=true")
    assert table["site"].tolist() == ["'=nowhere", "east", "middle", "west"]
    assert (table["status"] == "bad_site").tolist() == [True, False, False, True]
    assert table["energy"].notna().tolist() == [False, True, True, False]
    said = capsys.readouterr().err
    assert "west.csv" in said and "'north' is no number" in said


def test_following_resumes_batches_the_sites_and_takes_up_a_mended_one(sites, tmp_path, monkeypatch):
    whole = forecast(sites, tmp_path / "all.csv", *SPAN)
    records = {name: pd.read_csv(sites.parent / f"{name}.csv") for name in PLACES}

    def deliver(until, names):
        for name in names:
            records[name][records[name]["time"] <= until].to_csv(sites.parent / f"{name}.csv", index=False)
        return forecast(sites, tmp_path / "live.csv", *SPAN, "follow=true", "stop_after=0")

    (sites.parent / "east.csv").unlink()
    assert "bad_site" in set(deliver("2024-03-03T12:00:00Z", ["west", "middle"])["status"])

    batches = []
    step = AnySite.step
    monkeypatch.setattr(AnySite, "step", lambda *given: batches.append(given[1]["time"].shape) or step(*given))
    deliver("2024-03-03T12:05:00Z", ["west", "middle"])
    assert batches == [(2,)]

    live = deliver("2025", PLACES).query("status != 'bad_site'")
    np.testing.assert_allclose(live[NUMBERS], whole[NUMBERS], atol=0.1)


def test_a_fleet_without_a_good_site_is_refused(sites, refused):
    arguments = ["forecast", "data=sites", f"data.path={sites}"]
    for name in PLACES:
        (sites.parent / f"{name}.csv").unlink()
    assert "No site" in refused(*arguments, "model=pretrained")


def test_each_plant_keeps_to_its_own_ac_limit(tmp_path):
    rows = []
    for name, limit in (("large", 9.0), ("small", 4.0)):
        record = site_record(PLACES["middle"], days=4)
        power = (record.pop("ghi") / 100).clip(upper=limit)
        record.assign(power_kw=power).to_csv(tmp_path / f"{name}.csv", index=False)
        rows.append({"id": name, "lat": 48, "lon": 11, "tilt": 0, "azimuth": 180, "capacity": 10, "ac_limit": limit})
    pd.DataFrame(rows).to_csv(tmp_path / "sites.csv", index=False)
    table = forecast(tmp_path / "sites.csv", tmp_path / "all.csv", *SPAN).query("status == 'ok'")
    highest = table.groupby("site")["q97.5"].max()
    assert highest["small"] == 4.0
    assert highest["large"] > 5.0


def test_a_trained_export_serves_each_site_as_it_would_alone(tmp_path, trained):
    sites = write_fleet(tmp_path, minutes=(5, 5, 5), days=4)
    _, *table = station_overrides(tmp_path / "a.csv", station_table(minutes=5, hours=(0, 24)))
    run = trained("five", "experiment=station", *table, "horizons=[5,10]", "model=krr", "conformal.enabled=true")
    command = ["forecast", f"model={run}", SPAN[0]]
    assert main([*command, "data=sites", f"data.path={sites}", f"output={tmp_path}/all.csv"]) == 0
    place = ["site.latitude=-33", "site.longitude=19", "site.altitude=100"]
    assert main([*command, f"data.path={tmp_path}/east.csv", *place, f"output={tmp_path}/one.csv"]) == 0
    together = pd.read_csv(tmp_path / "all.csv").query("site == 'east'")
    np.testing.assert_allclose(together[NUMBERS], pd.read_csv(tmp_path / "one.csv")[NUMBERS], atol=0.1)


def test_a_model_and_its_output_are_scored_at_each_site(sites, tmp_path):
    sites.write_text(sites.read_text() + "lost,50,8,100\n")
    forecast(sites, tmp_path / "all.csv", "start=first", "horizons=[15,60]")
    listed = ["data=sites", f"data.path={sites}"]
    assert main(["evaluate", f"table={tmp_path}/all.csv", *listed, f"output={tmp_path}/table"]) == 0
    assert main(["evaluate", "model=pretrained", "horizons=[15,60]", *listed, f"output={tmp_path}/model"]) == 0
    assert main(["evaluate", f"table={tmp_path}/model/predictions.csv", f"output={tmp_path}/again"]) == 0
    of_table, of_model, again = (metrics_of(tmp_path / name) for name in ("table", "model", "again"))
    assert set(of_table["sites"]) == set(of_model["sites"]) == set(PLACES)
    for name in PLACES:
        assert of_table["sites"][name]["skill"] == pytest.approx(of_model["sites"][name]["skill"], abs=0.02)
        assert again["sites"][name]["skill"] == pytest.approx(of_model["sites"][name]["skill"], abs=1e-4)
    assert any("lost is left out" in note for note in of_model["notes"])
