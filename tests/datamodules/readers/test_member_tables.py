import numpy as np
import pandas as pd
import pytest

from solarnets.datamodules.readers.members import MemberReader
from solarnets.errors import InputError

SITE = {"latitude": 48.0, "longitude": 11.0}
TIME = pd.date_range("2024-06-20 09:00", periods=4, freq="h")
RUNS = """reftime,valtime,{name},temperature
6.20.2024 0:00:00,6.20.2024 9:59:59,110,280
6.20.2024 0:00:00,6.20.2024 11:00:00,111,280
6.20.2024 0:00:00,6.20.2024 12:00:00,112,280
6.20.2024 9:00:00,6.20.2024 10:00:00,210,280
6.20.2024 9:00:00,6.20.2024 11:00:00,211,280
6.20.2024 9:00:00,6.20.2024 12:00:00,212,280
"""


@pytest.mark.parametrize("name", ["dwsw", "ghi"])
@pytest.mark.parametrize(("delay", "expected"), [(0, [210, 211, 212]), (90, [110, 111, 212])])
def test_a_table_of_runs_beside_the_measurements(tmp_path, name, delay, expected):
    (tmp_path / "a_nam.csv").write_text(RUNS.format(name=name))
    pd.DataFrame({"time": TIME, "ghi": 500.0}).to_csv(tmp_path / "measured.csv", index=False)
    recording = MemberReader(str(tmp_path), "UTC", site=SITE, delay=delay).read()
    assert recording.details["members"]["names"] == [name]
    assert recording.cameras["members"].read(np.arange(3))[:, 0, 1, 0].tolist() == expected
    assert (recording.table["observed"] == 500).all() and recording.site.altitude > 300


@pytest.mark.parametrize(("header", "unit"), [("ghi (J/cm2)", None), ("ghi", "J/cm2")])
def test_energies_become_mean_irradiance_in_measurement_and_members(tmp_path, header, unit):
    pd.DataFrame({"time_utc": TIME, header: 180.0, "gfs": 144.0}).to_csv(tmp_path / "a.csv", index=False)
    recording = MemberReader(str(tmp_path), site=SITE, unit=unit, label="end").read()
    with pytest.raises(InputError, match=r"data\.label=start"):
        MemberReader(str(tmp_path), site=SITE, unit=unit).read()
    np.testing.assert_allclose(recording.cameras["members"].read(np.arange(1))[0, 0, 0, [0, -1]], [400, 500])
