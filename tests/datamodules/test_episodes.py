import torch

from solarnets.datamodules.episodes import Episodes
from tests.fleets import site_record
from tests.support import station_overrides, windows_of


def test_the_last_days_reach_only_the_validation_rows(tmp_path):
    record = site_record((48.0, 11.0), days=12)
    darker = record.assign(ghi=record["ghi"].where(record["time"] < "2024-03-11", record["ghi"] / 2))
    episodes = []
    for name, table in (("a", record), ("b", darker)):
        windows = windows_of(*station_overrides(tmp_path / f"{name}.csv", table), "horizons=[5]")
        episodes.append(Episodes([windows], count=30, seed=0))
    validates = episodes[0].validates
    for rows, are_equal in ((~validates, True), (validates, False)):
        first, second = (each.batch(rows.nonzero()[0]).inputs["present"] for each in episodes)
        assert torch.equal(first, second) == are_equal
