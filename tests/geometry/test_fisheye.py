import re

import cv2
import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

from solarnets.cli import main
from solarnets.datamodules.readers.pictures._lens_file import read_calibration
from solarnets.datamodules.readers.pictures.frame_times import frame_times
from solarnets.errors import InputError
from solarnets.geometry.fisheye import LENSES, Calibration, direction_of, project, rays
from solarnets.geometry.sun_track import fit_track, sun_pixels
from solarnets.simulation.cameras import NORTHS, RADIUS
from solarnets.simulation.site import SimulatedSite
from solarnets.solar.site import Site, sun_angles


def camera(lens="equidistant", **options):
    return Calibration([200, 180], [101.0, 88.0], 55.0, lens, [-0.03, 0.004], **options)


def test_lenses_have_their_closed_forms_and_east_is_left():
    east = np.array([[10.0, 90.0]])
    angle = np.radians(80)
    for lens, radius in (("equidistant", angle), ("equal_area", 2 * np.sin(angle / 2))):
        np.testing.assert_allclose(sun_pixels(camera(lens), east), [[101 - 55 * radius, 88]], atol=1e-5)
    np.testing.assert_allclose(sun_pixels(camera(north=90.0), east), [[101, 88 - 55 * angle]], atol=1e-5)


def test_kannala_brandt_is_opencvs():
    optics, points = camera("kannala_brandt").optics(), direction_of(20 + torch.rand(30, 2).double() * 65)
    matrix = np.array([[55.0, 0, 101], [0, 55, 88], [0, 0, 1]])
    seen = (points @ optics.rotation.T).numpy()[None]
    expected, _ = cv2.fisheye.projectPoints(seen, np.zeros(3), np.zeros(3), matrix, optics.distortion.numpy())
    np.testing.assert_allclose(project(optics, points), expected[0], atol=1e-6)


@given(st.sampled_from(list(LENSES)), st.floats(0, 360), st.floats(-5, 5), st.booleans(), st.floats(0, 89))
def test_rays_invert_the_projection(lens, north, tilt, mirrored, elevation):
    optics = camera(lens, north=north, tilt=[tilt, 1.0], mirrored=mirrored).optics((90, 100))
    direction = direction_of(torch.tensor([elevation, 3 * north], dtype=torch.float64))
    torch.testing.assert_close(rays(optics, project(optics, direction)), direction, atol=1e-6, rtol=0)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_track_gives_the_camera_despite_false_sightings(mirrored):
    truth = camera("kannala_brandt", north=230.0, tilt=[2.0, -1.0], mirrored=mirrored)
    sun = np.c_[55 * np.sin(np.linspace(0.3, 2.8, 40)), np.linspace(80, 280, 40)]
    seen = sun_pixels(truth, sun)
    seen[::10] += 25
    fit = fit_track(Calibration([200, 180], [100.0, 89.0], 57.0), sun, seen)
    assert (fit.trusted.sum(), fit.calibration.mirrored) == (36, mirrored)
    assert np.abs(sun_pixels(fit.calibration, sun) - sun_pixels(truth, sun)).max() < 0.3


def test_calibrate_finds_the_simulated_camera(tmp_path, refused):
    SimulatedSite(days=1, hours=6, instrument="cameras").write(tmp_path / "site")
    command = ["calibrate", f"data.images={tmp_path}/site/camera1", f"output={tmp_path}/a.yaml"]
    assert main(command) == 0
    found = read_calibration(tmp_path / "a.yaml")
    assert (found.north, found.focal) == pytest.approx((NORTHS[0], RADIUS / (np.pi / 2)), abs=1.5)
    assert "overwrite=true" in refused(*command)
    (tmp_path / "a.yaml").write_text((tmp_path / "a.yaml").read_text().replace("version: 1", "version: 2"))
    with pytest.raises(InputError, match="Upgrade"):
        read_calibration(tmp_path / "a.yaml")


def test_the_real_sun_is_within_four_pixels_on_frames_left_out(real_data, tmp_path):
    frames = sorted((real_data / "sun-track").iterdir())
    (tmp_path / "half").mkdir()
    for frame in frames[::2]:
        (tmp_path / "half" / frame.name).symlink_to(frame)
    site = "site.latitude=53.99777", "site.longitude=9.56673", "site.altitude=0"
    assert main(["calibrate", f"data.images={tmp_path}/half", *site, f"output={tmp_path}/a.yaml"]) == 0
    time, _ = frame_times(frames[1::2], "name", None, None, [])
    labelled = [[int(number) for number in re.findall(r"sun\w{3}(\d+)", frame.name)[::-1]] for frame in frames[1::2]]
    found = sun_pixels(read_calibration(tmp_path / "a.yaml"), sun_angles(time, Site(53.99777, 9.56673, 0.0)))
    assert np.sqrt(((found - labelled) ** 2).sum(1).mean()) < 4


def test_the_real_chessboard_fits_to_half_a_pixel(real_data, tmp_path):
    assert (
        main(["calibrate", "method=chessboard", f"data.images={real_data}/chessboard", f"output={tmp_path}/a.yaml"])
        == 0
    )
    content = yaml.safe_load((tmp_path / "a.yaml").read_text())
    assert content["quality"]["views"] >= 12 and content["quality"]["rms_pixels"] < 0.5
    assert content["camera"]["centre"] == pytest.approx([544.0, 377.6], abs=1.5)  # py-OCamCalib's


def test_an_hour_of_real_sun_is_said_to_be_too_little(real_data, tmp_path, capsys):
    site = "site.latitude=54.4947", "site.longitude=11.240817", "site.altitude=0"
    main(["calibrate", f"data.images={real_data}/fehmarn/cam3", *site, f"output={tmp_path}/a.yaml"])
    assert "too little" in "".join(capsys.readouterr())
