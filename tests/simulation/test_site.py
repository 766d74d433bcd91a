import json

import numpy as np
import pytest

from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.errors import InputError
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.site import TRUTH_FILE, WRITERS, SimulatedSite


def written(folder, **settings):
    SimulatedSite(**settings).write(folder)
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("instrument", [name for name in WRITERS if name != "members"])
def test_the_seed_alone_decides_the_files(tmp_path, instrument):
    settings = {"days": 2, "hours": 0.5 if instrument in ("types", "satellite") else 0.2, "instrument": instrument}
    first = written(tmp_path / "first", **settings)
    assert written(tmp_path / "again", **settings) == first
    other = written(tmp_path / "other", seed=1, **settings)
    assert any(other.get(name) != content for name, content in first.items() if name != TRUTH_FILE)


def test_the_truth_is_written_beside_the_files_and_nothing_is_replaced(tmp_path):
    site = SimulatedSite(days=2, hours=0.2, instrument="masks")
    site.write(tmp_path / "site")
    truth = json.loads((tmp_path / "site" / TRUTH_FILE).read_text())
    assert [tuple(layer["wind"]) for layer in truth["layers"]] == [site.layer(day).wind for day in range(2)]
    assert [path.name for path in tmp_path.iterdir()] == ["site"]
    with pytest.raises(InputError, match="not empty"):
        site.write(tmp_path / "site")


def test_the_clock_covers_the_stated_hours_around_noon_of_each_day():
    scenario = Scenario(hours=2)
    time, _, sun = scenario.clock(0, 60)
    assert np.diff(time).tolist() == [MINUTE] * 119
    assert (scenario.clock(3, 60)[0] == time + 3 * DAY).all()
    assert sun[0, 1] < 180 < sun[-1, 1]


@pytest.mark.parametrize("settings", [{"days": 0}, {"days": 1.5}, {"hours": 30}, {"seed": -1}, {"cameras": [[0]]}])
def test_an_impossible_scenario_is_refused(settings):
    with pytest.raises(InputError, match="cannot be"):
        Scenario(**settings)


@pytest.mark.parametrize(("instrument", "hours"), [("types", 0.4), ("masks", 0.1), ("satellite", 0.2)])
def test_a_day_too_short_for_the_instrument_is_refused(tmp_path, instrument, hours):
    with pytest.raises(InputError, match="records nothing"):
        SimulatedSite(days=1, hours=hours, instrument=instrument).write(tmp_path / "site")
