import os
import shutil
import sys

import pandas as pd
import pytest
from PIL import Image

from solarnets.datamodules.readers import _watch
from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.datamodules.readers.interface import Live
from solarnets.datamodules.readers.sky_images import SkyImageReader


@pytest.fixture(params=["with notices", "as on a network drive"])
def watch(request, monkeypatch):
    if request.param != "with notices":
        monkeypatch.setattr(_watch._Notices, "take", lambda self: {})
    return FolderWatch()


def on_disk(root):
    return {path for path in root.rglob("*") if path.is_file()}


def test_it_knows_what_a_listing_would_show_after_every_kind_of_change(watch, tmp_path):
    root = tmp_path / "frames"
    (root / "day1").mkdir(parents=True)
    (tmp_path / "day3").mkdir()
    (tmp_path / "day3" / "old").touch()
    os.utime(tmp_path / "day3" / "old", (0, 0))
    changes = [
        lambda: (root / "a").touch(),
        lambda: (root / "day1" / "b").touch(),
        lambda: shutil.copytree(root / "day1", root / "day2" / "hour"),
        lambda: (root / "day2" / "hour" / "c").touch(),
        lambda: shutil.copy2(tmp_path / "day3" / "old", root),
        lambda: (tmp_path / "day3").rename(root / "day3"),
        lambda: (root / "a").rename(root / "d"),
        lambda: (root / "day2").rename(root / "day4"),
        lambda: (root / "day4" / "hour" / "e").touch(),
        lambda: shutil.rmtree(root / "day1"),
        lambda: (root.rename(tmp_path / "archive"), root.mkdir(), (root / "f").touch()),
    ]
    assert watch.files(root) == []
    for change in changes:
        change()
        assert set(watch.files(root)) == on_disk(root)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives notices")
def test_a_look_lists_no_folder_and_opens_no_old_frame(tmp_path, monkeypatch):
    times = pd.date_range("2024-06-01", periods=300, freq="min", tz="UTC")
    paths = [tmp_path / f"{time:%Y%m%d_%H%M%S}Z.png" for time in times]
    for path in paths[:-1]:
        Image.new("RGB", (24, 24)).save(path)
    os.utime(tmp_path, (0, 0))
    reader = SkyImageReader(images=str(tmp_path), live=Live(times[-2].value, watch=FolderWatch()))
    assert len(reader.read().cameras["images.0"].paths) == 299

    monkeypatch.setattr(os, "scandir", lambda folder: pytest.fail(f"{folder} was listed"))
    shutil.copy(paths[0], paths[-1])
    assert reader.sources() == paths[-66:]
    assert reader.read().cameras["images.0"].paths == paths[-66:]
