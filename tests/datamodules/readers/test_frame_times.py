import pandas as pd
import pytest
from PIL import Image

from solarnets.datamodules.readers.pictures.frame_times import frame_times


@pytest.mark.parametrize(
    ("offset", "utc"), [("   :  ", "10:00"), ("\0" * 6, "10:00"), ("", "10:00"), ("-03:00", "15:00")]
)
def test_a_blank_exif_offset_leaves_the_zone_to_the_user(tmp_path, offset, utc):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({0x9003: "2024:06:01 12:00:00", 0x9011: offset})
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg", exif=exif)
    time, _ = frame_times([tmp_path / "a.jpg"], "auto", None, "Europe/Berlin", [])
    assert time.tolist() == [pd.Timestamp(f"2024-06-01 {utc}").value]
