import os
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from solarnets.datamodules.readers.pictures.frame_times import frame_times
from solarnets.datamodules.readers.pictures.images import decode_picture
from solarnets.errors import InputError
from solarnets.simulation.site import SimulatedSite
from tests.support import windows_of

NOON = pd.Timestamp("2024-06-30 12:05:00", tz="UTC").value
SKY = Image.new("RGB", (40, 30), (80, 120, 200))


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("20240630_140500.jpg", None),
        ("cam2_2024-06-30T14-05-00.png", None),
        ("FE3_20240630_130500_UTCp1.jpg", None),
        ("202406301205Z.jpg", None),
        ("2024-06-30T12-05-00.123Z.jpg", None),
        ("2024-06-30T17-05-00+0500.jpg", None),
        ("2024/06/30/140500.jpg", None),
        ("1719749100.jpg", None),
        ("sky 30.06.2024 14h05.jpg", "%d.%m.%Y %Hh%M"),
    ],
)
def test_times_in_names(tmp_path, name, pattern):
    assert frame_times([tmp_path / name], "auto", pattern, "Europe/Berlin", [])[0].tolist() == [NOON]


def test_times_from_exif_or_the_file_but_never_from_the_file_unasked(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0x9003] = "2024:06:30 14:05:00"
    SKY.save(tmp_path / "a.jpg", exif=exif)
    SKY.save(tmp_path / "b.jpg")
    os.utime(tmp_path / "b.jpg", ns=(NOON, NOON))
    for name, clock in (("a.jpg", "auto"), ("b.jpg", "file")):
        assert frame_times([tmp_path / name], clock, None, "Europe/Berlin", [])[0].tolist() == [NOON]
    with pytest.raises(InputError, match=r"data\.clock=file"):
        frame_times([tmp_path / "b.jpg"], "auto", None, "UTC", [])


@pytest.mark.parametrize(("mode", "kind"), [("RGB", "JPEG"), ("RGBA", "PNG"), ("RGB", "TIFF"), ("P", "PNG")])
def test_image_forms_decode_alike(tmp_path, mode, kind):
    (SKY.quantize() if mode == "P" else SKY.convert(mode)).save(tmp_path / "frame", kind)
    np.testing.assert_allclose(decode_picture(tmp_path / "frame", (20, 15))[7, 9], [80, 120, 200], atol=2)


def test_sixteen_bit_colour_is_scaled(tmp_path):
    import cv2

    cv2.imwrite(str(tmp_path / "a.png"), np.asarray(SKY)[..., ::-1].astype("uint16") * 257)
    assert decode_picture(tmp_path / "a.png")[0, 0].tolist() == [80, 120, 200]


@pytest.fixture
def camera(once, tmp_path):
    site = once("cameras", SimulatedSite(days=6, hours=3, instrument="cameras").write)
    copy = shutil.copytree(site, tmp_path / "Müller's [roof], 2024")
    return copy, [
        "experiment=sky_intervals",
        "data=sky_images",
        f"data.images={copy}/camera1",
        f"data.path={copy}/irradiance.csv",
    ]


def test_bad_frames_are_skipped_and_counted(camera, capsys, monkeypatch):
    from solarnets.cli import main

    monkeypatch.setenv("COLUMNS", "1000")  # so that no phrase is broken across lines
    folder, overrides = camera
    frames = sorted((folder / "camera1").iterdir())[200:]
    for frame, colour in zip(frames, [(3, 3, 4), (255, 255, 255), (120, 120, 120)], strict=False):
        Image.new("RGB", (96, 96), colour).save(frame)
    frames[3].write_bytes(frames[3].read_bytes()[:900])
    SKY.save(frames[4])
    Image.open(frames[5]).resize((192, 192)).save(frames[5])
    frames[6].rename(frames[6].with_suffix(".PNG"))
    frames[7].rename(frames[7].with_suffix(""))
    (folder / "camera1" / "Thumbs.db").write_bytes(b"\0\1")
    assert main(["prepare", *overrides]) == 0
    said = capsys.readouterr().out
    for part in ("Skipped 5 of 1080", "dark", "overexposed", "no colour", "Thumbs.db", "1075 all-sky frames"):
        assert part in said


@pytest.mark.parametrize(("offset", "side"), [(600, "ahead of"), (-180, "behind")])
def test_a_camera_clock_that_is_off_is_refused_with_the_lag_to_two_minutes(camera, refused, offset, side):
    said = refused("train", *camera[1], f"data.clock_offset={offset}")
    assert f"minutes {side} the sensor's" in said
    assert abs(offset + int(said.split("Add about ")[1].split()[0])) <= 120


def test_a_camera_that_shares_no_time_with_the_sensor_is_refused(camera, refused):
    assert "both clocks" in refused("train", *camera[1], f"data.clock_offset={40 * 86400}")


def test_the_two_real_cameras_go_through_the_multi_view_network(real_data):
    from solarnets.nets.multiview import Architecture, MultiViewNetwork
    from solarnets.predictors.estimation import NetworkEstimator, SkyChannels

    site = "site.latitude=54.495", "site.longitude=11.24", "site.altitude=0", "window.all_views=true", "data.size=96"
    cameras = f"data.images=[{real_data}/fehmarn/cam3,{real_data}/fehmarn/cam4]"
    windows = windows_of("experiment=sky_intervals", "data=sky_images", cameras, *site)
    inputs = windows.batch(np.arange(4), frames=True).inputs
    assert (len(windows), inputs["images"].shape) == (61, (4, 2, 96, 96, 3))
    channels = SkyChannels(type(windows.layout)(**{**vars(windows.layout), "horizons": [0]}), 32, "sun")
    network = MultiViewNetwork(Architecture(32, 4, 3, 2, (4, 8), 1, (8,), 8, 0.0, True), 5, 2, "max", 3)
    maps, valid = channels(inputs["images"], inputs["sun"])
    assert NetworkEstimator(channels, network, [0, 1, 2, 3, 4]).index(maps, valid, inputs["sun"]).unique().shape == (4,)
