"""Feeds that come late, are corrected or run ahead, and followed outputs whose files suffer."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import solarnets
from solarnets.cli import main
from solarnets.datamodules.readers import _watch
from solarnets.deploy import follow
from tests.weather import PLACE, SITE, changing_days

GHI = changing_days(2, minutes=10)["ghi"]
FIRST = 190  # the row from which forecasts are wanted
MODEL = solarnets.load()


class Feed(RuleBasedStateMachine):
    """A row that comes after a later one is history only."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.live = MODEL.live(SITE, horizons=[10], warm_up=0)
        self.next = FIRST + 1
        self.missing = []
        self.issued = []
        self.expected = [GHI.index[FIRST]]
        self.send(GHI[: self.next])

    def send(self, rows):
        table = self.live.update(rows)
        assert np.isfinite(table["forecast"].astype(float)).all()
        self.issued += table["issue_time"].tolist()

    @rule(count=st.integers(1, 4), repeated=st.integers(0, 3))
    def new_rows(self, count, repeated):
        self.send(GHI[self.next - repeated : self.next + count])
        arrived = [row for row in range(self.next - repeated, self.next + count) if GHI.index[row] > self.expected[-1]]
        self.expected += GHI.index[arrived].tolist()
        self.missing = [row for row in self.missing if row < self.next - repeated]
        self.next += count

    @rule()
    def miss_a_row(self):
        self.missing.append(self.next)
        self.next += 1

    @precondition(lambda self: self.missing)
    @rule()
    def late_row(self):
        row = GHI.iloc[[self.missing.pop(0)]]
        self.send(row)
        self.expected += [when for when in row.index if when > self.expected[-1]]

    @rule(back=st.integers(1, 3))
    def correct(self, back):
        self.send(0.9 * GHI[[self.expected[-back:][0]]])

    @rule()
    def stamp_in_the_future(self):
        self.send(GHI[[self.expected[-1]]].shift(40_000, freq="D"))

    @rule()
    def restart(self):
        self.live.save(self.folder / "state")
        self.live = MODEL.live(SITE, horizons=[10], state=self.folder / "state")

    @invariant()
    def each_row_has_one_forecast(self):
        assert self.issued == self.expected

    def teardown(self):
        shutil.rmtree(self.folder)


TestFeed = Feed.TestCase
TestFeed.settings = settings(max_examples=10, stateful_step_count=14, deadline=None, derandomize=True)


@pytest.fixture
def followed(tmp_path):
    """Writes the rows, lets the command catch up with them, and gives its whole output."""

    def catch_up(rows, *overrides):
        rows.to_csv(tmp_path / "roof.csv")
        files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/live.csv", "horizons=[10,20]"]
        following = ["follow=true", "stop_after=0", f"start={GHI.index[FIRST]:%Y-%m-%dT%H:%MZ}"]
        assert main(["forecast", "model=pretrained", *files, *PLACE, *following, *overrides]) == 0
        return pd.read_csv(tmp_path / "live.csv", parse_dates=["issue_time"])

    return catch_up


def has_each_once(table, rows):
    return table["issue_time"].tolist() == rows.index.repeat(2).tolist()


def test_a_future_stamp_a_corrected_row_and_a_clock_set_back_are_told_and_halt_nothing(followed, capsys):
    odd = pd.concat([GHI[:200], GHI[200:201].shift(40_000, freq="D"), 0.9 * GHI[194:200]])
    followed(odd)
    said = " ".join(capsys.readouterr().err.split())
    assert "in the future" in said
    assert "and 5 earlier times. The later one counts" in said
    assert has_each_once(followed(pd.concat([odd, GHI[200:205]])), GHI[FIRST:205])


def test_a_change_of_step_is_told_to_a_running_site():
    live = MODEL.live(SITE, horizons=[10], warm_up=0)
    live.update(GHI[:30].to_frame().assign(note=1.0))
    table = live.update(GHI[30::2].to_frame().assign(note=1.0))
    assert len(table) == len(GHI[30::2])
    assert any("a row every 1200 s" in note for note in table.attrs["notes"])


def test_rows_that_always_come_late_each_get_their_forecast(followed, tmp_path, monkeypatch):
    def portal(poll, *_):
        for rows in range(FIRST + 1, FIRST + 5):
            GHI[:rows].to_csv(tmp_path / "roof.csv")
            for minutes in (45, 50):
                now = (GHI.index[rows - 1] + pd.Timedelta(minutes=minutes)).value
                monkeypatch.setattr(time, "time_ns", lambda now=now: now)
                poll(False)

    monkeypatch.setattr(follow, "keep_polling", portal)
    table = followed(GHI[:FIRST], "wait=0")
    is_stale = table["status"] == "stale"
    assert has_each_once(table[~is_stale], GHI[FIRST : FIRST + 4])
    assert 0 < is_stale.sum() <= 2  # only before it has seen how late they come


@pytest.mark.parametrize("cut", [0, 30, 400])
def test_a_damaged_state_is_rebuilt_and_no_row_is_lost_or_doubled(followed, tmp_path, cut):
    followed(GHI[:200])
    output, state = tmp_path / "live.csv", tmp_path / "live.csv.state"
    content = bytearray(state.read_bytes())
    content[len(content) // 2] ^= 0xFF
    state.write_bytes(content[: len(content) - cut])
    output.write_bytes(output.read_bytes()[: output.stat().st_size - cut])
    assert has_each_once(followed(GHI[:205]), GHI[FIRST:205])


def test_an_output_from_before_the_conditions_keeps_its_columns(followed, tmp_path):
    followed(GHI[:200]).drop(columns=["condition", "possible"]).to_csv(tmp_path / "live.csv", index=False)
    (tmp_path / "live.csv.state").write_bytes(b"")
    table = followed(GHI[:205])
    assert table.columns[-1] == "status"
    assert table["status"].notna().all()
    assert len(table) == 2 * (205 - FIRST)


def test_a_one_off_run_leaves_a_running_followers_output_alone(followed, tmp_path, refused):
    followed(GHI[:200])
    files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/live.csv", "overwrite=true"]
    with FileLock(tmp_path / "live.csv.lock"):
        assert "Another process" in refused("forecast", "model=pretrained", *files, *PLACE)


def test_a_full_disk_is_told_in_a_line(tmp_path, refused, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    GHI.to_csv(tmp_path / "roof.csv")
    monkeypatch.setattr("os.fsync", full)
    files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/live.csv", "follow=true", "stop_after=0"]
    assert "live.csv.state" in refused("forecast", "model=pretrained", *files, *PLACE)


def test_the_watch_outlives_its_root_and_finds_what_no_notice_told(tmp_path, monkeypatch):
    root = tmp_path / "frames"
    watch = _watch.FolderWatch()
    for name in "ab":
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir()
        (root / name).touch()
        assert watch.files(root) == [root / name]
    (root / "remote").touch()
    watch._notices.take()
    (root / "local").touch()
    monkeypatch.setattr(_watch, "_LISTED_AGAIN_NS", 0)
    assert {file.name for file in watch.files(root)} == {"b", "remote", "local"}
