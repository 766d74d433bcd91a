import shutil

import numpy as np
import pytest
from PIL import Image

from solarnets.datamodules.readers.girasol import GirasolReader
from tests.support import windows_of

START = 1515434400  # 2018-01-08 18:00 UTC


def test_fast_samples_are_averaged_over_the_interval_before_each_frame(tmp_path):
    day = tmp_path / "2018_01_08"
    for part in ("infrared", "pyranometer", "weather_station"):
        (day / part).mkdir(parents=True)
    for frame in range(1, 61):
        (day / "infrared" / f"{START + 15 * frame}IR.png").touch()
    seconds = np.arange(0.1, 900, 1 / 3.6)
    np.savetxt(day / "pyranometer" / "2018_01_08.csv", np.c_[START + seconds, seconds], delimiter=",")
    weather = np.c_[START + seconds, seconds, np.tile([-4, 760, 1, 2, 40], (len(seconds), 1))]
    np.savetxt(day / "weather_station" / "2018_01_08.csv", weather, delimiter=",")
    table = GirasolReader(str(tmp_path)).read().table
    np.testing.assert_allclose(table["observed"], 15 * np.arange(1, 61) - 7.5, atol=0.2)
    # Interpolated weather is known only 10 minutes later, and its pressure is at sea level.
    assert table.iloc[-1][["temp_air", "sea_level_pressure"]].tolist() == pytest.approx([300, 1013], abs=1)


@pytest.fixture
def copy(site, tmp_path):
    return shutil.copytree(site, tmp_path / "site")


def test_bad_frames_are_skipped_and_counted(copy):
    frames = sorted(copy.glob("*/infrared/*.png"))
    frames[5].write_bytes(frames[5].read_bytes()[:300])
    Image.fromarray(np.arange(100, dtype="uint16").reshape(10, 10)).save(frames[9])
    windows = windows_of("data=girasol", f"data.path={copy}")
    (note,) = (note for note in windows.notes if note.startswith("Skipped"))
    assert len(windows) == len(frames) - 2
    assert all(part in note for part in (f"2 of {len(frames)}", frames[5].name, "size is (10, 10)"))


def test_a_day_without_tables_is_reported_and_keeps_its_frames(copy):
    shutil.rmtree(copy / "2024_04_01" / "pyranometer")
    windows = windows_of("data=girasol", f"data.path={copy}")
    assert any("2024_04_01 has no pyranometer" in note for note in windows.notes)
    assert len(windows) == 480
    assert not windows.scored[:120].any()


def test_labels_reach_the_batch(site, tmp_path):
    times = [int(file.name[:10]) for file in sorted(site.glob("*/infrared/*.png"))]
    (tmp_path / "sky.csv").write_text(f"time,sky\n{times[1]},Stratus\n{times[2]},clear\n")
    Image.fromarray(255 * np.eye(60, 80, dtype="uint8")).save(tmp_path / f"{times[2]}.png")
    labels = [f"data.sky_labels={tmp_path}/sky.csv", f"data.mask_labels={tmp_path}"]
    batch = windows_of("data=girasol", f"data.path={site}", *labels).batch(np.arange(3), frames=True)
    assert batch.labels["sky"].tolist() == [-1, 2, 0]
    assert batch.labels["cloud_mask"].sum((1, 2)).tolist() == [-4800, -4800, 60]


def test_the_real_day_has_the_published_persistence_error(real_data):
    windows = windows_of("data=girasol", f"data.path={real_data}/girasol", "horizons=[3,5,8]")
    batch = windows.batch(np.flatnonzero(windows.scored.all(1)))
    held = (batch.inputs["history"] / batch.inputs["history_clear_sky"])[:, -1:] * batch.inputs["clear_sky"]
    np.testing.assert_allclose((held - batch.observed).square().mean(0).sqrt(), [55.5, 67.0, 83.0], rtol=0.015)
