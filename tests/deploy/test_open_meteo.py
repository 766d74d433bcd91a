"""``weather=open_meteo``, against a server on loopback that answers as its documentation says."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest

import solarnets
from solarnets.cli import main
from solarnets.datamodules.weather import _open_meteo
from solarnets.datamodules.weather._rows import Asked
from solarnets.deploy import _engine
from solarnets.solar.clear_sky import clear_sky
from tests.weather import HOUR, PLACE, SITE, changing_days

NOW = pd.Timestamp("2024-05-10T09:10Z").value
LEVELS = {"": 0.9, "_previous_day1": 0.6, "_previous_day2": 0.4, "_previous_day3": 0.2}


@pytest.fixture
def service(monkeypatch):
    """Its ``refusal`` is a status and a body, and its ``now`` is the clock of the client too."""
    state = SimpleNamespace(queries=[], refusal=None, now=NOW)
    for module in (_open_meteo, _engine):
        monkeypatch.setattr(module, "clock", SimpleNamespace(time_ns=lambda: state.now))
    for name in ("http_proxy", "HTTP_PROXY", _open_meteo.KEY_VARIABLE):
        monkeypatch.delenv(name, raising=False)

    def answer(query, latitude, longitude):
        hours = np.arange(-24 * int(query.get("past_days", 0)), 24 * int(query["forecast_days"]))
        time = state.now // (24 * HOUR) * 24 * HOUR + hours * HOUR
        clear = clear_sky(time, solarnets.Site(float(latitude), float(longitude), 100), interval=HOUR)
        hourly = {"time": (time // 10**9).tolist()}
        for name in query["hourly"].split(","):
            level = LEVELS.get(name.removeprefix("shortwave_radiation"))
            hourly[name] = [*((level * clear).tolist() if level else [15.0] * len(time))[:-1], None]
        return {"latitude": float(latitude), "utc_offset_seconds": 0, "hourly": hourly}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            query = dict(parse_qsl(urlsplit(self.path).query))
            state.queries.append(query)
            places = zip(query["latitude"].split(","), query["longitude"].split(","), strict=True)
            answers = [answer(query, *place) for place in places]
            status, body = state.refusal or (200, json.dumps(answers if answers[1:] else answers[0]))
            self.send_response(status)
            self.send_header("Location", f"{state.url}/elsewhere?{urlsplit(self.path).query}")
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        state.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield state
        server.shutdown()


@pytest.fixture
def forecast(service, tmp_path, capsys):
    changing_days()["ghi"][:"2024-05-10T09:00Z"].to_csv(tmp_path / "roof.csv")

    def run():
        files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/now.csv", f"cache_dir={tmp_path}/cache"]
        weather = ["weather=open_meteo", f"weather.url={service.url}", "horizons=[25h]", "overwrite=true"]
        assert main(["forecast", "model=pretrained", *PLACE, *files, *weather]) == 0
        return pd.read_csv(tmp_path / "now.csv").iloc[0], " ".join(capsys.readouterr().err.split())

    return run


def test_the_past_comes_from_runs_that_were_public_then_and_the_latest_is_kept_with_its_time(service):
    source = _open_meteo.OpenMeteo(service.url, None, None)
    (rows,) = source.rows([Asked("", SITE)])
    table = rows.table[rows.table["ghi"] > 50]
    level = (table["ghi"] / clear_sky(table["end"].to_numpy(), SITE, interval=HOUR)).round(1)
    ahead = (table["end"] - table["known"]) / HOUR
    assert set(table["known"][level == 0.9]) == {NOW}
    assert ahead[level == 0.9].min() > -1
    assert [ahead[level == share].max() for share in (0.6, 0.4, 0.2)] == [18, 42, 66]
    assert set(table["end"] - table["start"]) == {HOUR}
    assert "past_days" not in service.queries[0]
    assert rows.table["ghi"].notna().all()

    service.now += HOUR // 2
    assert source.rows([Asked("", SITE)])[0] is rows
    assert len(service.queries) == 2
    service.now += 20 * HOUR
    assert set(source.rows([Asked("", SITE)])[0].table["known"]) >= {NOW, service.now}
    assert len(service.queries) == 3


def test_many_sites_take_few_calls(service, monkeypatch):
    monkeypatch.setattr(_open_meteo, "_PLACES_IN_A_CALL", 4)
    monkeypatch.setattr(_open_meteo, "_PAST_DAYS", 2)
    sites = [solarnets.Site(40 + number // 2, 10.0001 + number / 1e4) for number in range(12)]
    found = _open_meteo.OpenMeteo(service.url, None, None).rows([Asked(str(site), site) for site in sites])
    assert [query["longitude"] for query in service.queries] == ["10,10,10,10", "10,10"] * 2
    assert found[0] is found[1]
    assert found[0].table["ghi"].max() > found[-1].table["ghi"].max()


@pytest.mark.parametrize(
    "refusal",
    [
        (429, '{"error": true, "reason": "Minutely API request limit exceeded for secret-key."}'),
        (200, '{"error": true, "reason": "No data"}'),
        (502, "<html>"),
        (200, '{"hourly": {}}'),
        (302, ""),
    ],
)
def test_while_the_service_fails_the_last_run_serves_and_the_key_is_never_shown(
    service, forecast, refusal, tmp_path, monkeypatch
):
    monkeypatch.setenv(_open_meteo.KEY_VARIABLE, "secret-key")
    fresh, said = forecast()
    assert fresh["status"] == "ok"
    assert "CC BY 4.0" in said
    assert service.queries[0]["apikey"] == "secret-key"
    service.refusal = refusal
    service.now += 3 * HOUR
    kept, complaint = forecast()
    assert kept["forecast"] == fresh["forecast"]
    assert "3.0 h old" in complaint
    assert len(service.queries) == 3
    assert "secret-key" not in said + complaint
    assert not any(b"secret-key" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def test_without_any_run_the_forecast_says_that_it_has_no_weather(service, forecast):
    service.refusal = (500, "")
    row, said = forecast()
    assert row["status"] == "no_weather"
    assert "no earlier run" in said


def test_the_run_that_was_fetched_after_the_last_row_is_the_one_that_serves(service, forecast, monkeypatch):
    bright, _ = forecast()
    monkeypatch.setitem(LEVELS, "", 0.1)
    service.now += 2 * HOUR
    dull, _ = forecast()
    assert dull["forecast"] < 0.9 * bright["forecast"]
