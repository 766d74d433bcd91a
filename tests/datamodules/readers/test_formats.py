"""Each format on a tiny file in its layout, and the checks against the Sun."""

import datetime
import os
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from solarnets.datamodules.readers._public_stations import BsrnReader, MidcReader, SurfradReader
from solarnets.datamodules.readers.archives import FolsomReader, SkippdReader, SrrlReader
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError
from tests.support import station_overrides, station_table, windows_of

SKY = Image.new("RGB", (32, 32), (80, 120, 200))
MIDC = """DATE (MM/DD/YYYY),MST,Global CMP22 (vent/cor) [W/m^2],Direct CHP1-1 [W/m^2]
06/01/2020,12:00,900,-7999
06/01/2020,12:01,901,5
"""


def stamps(times):
    return [f"{time:%m-%d %H:%M:%S}" for time in pd.to_datetime(np.asarray(times))]


def test_parquet_xlsx_and_stamps_a_second_off_give_the_clean_table(tmp_path):
    table = station_table(1).assign(time=lambda t: pd.to_datetime(t["time"]))
    table.to_csv(tmp_path / "clean.csv", index=False)
    table.set_index("time").to_parquet(tmp_path / "a.parquet")
    split = pd.DataFrame({"Date": table["time"].dt.date, "Time (UTC)": table["time"].dt.time, "GHI": table["ghi"]})
    split.to_excel(tmp_path / "b.xlsx", index=False, startrow=2)
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-1, 2, len(table)), "s")
    table.assign(time=table["time"] + jitter).to_csv(tmp_path / "c.csv", index=False)
    for name in ("a.parquet", "b.xlsx", "c.csv"):
        pd.testing.assert_frame_equal(*(TableReader(str(tmp_path / n)).read().table for n in (name, "clean.csv")))


def test_bsrn(tmp_path):
    station = [
        "*U0004",
        " -1 -1 -1",
        " 13  2",
        "XXX",
        *[f"{'XXX':20} XXX"] * 2,
        f"{136.815:8.3f}{186.944:8.3f}{491:5} 06610",
        " -1 -1 -1",
    ]
    rows = [
        f"{1:3}{minute:5}{value:7}{0.5:6}{1:5}{2:5}{800:7}{0.5:6}{1:5}{2:5}\n{'':8}"
        + f"{9:7}{0.5:6}{1:5}{2:5}" * 2
        + f"{9.0:9}{50.0:6}{950:5}"
        for minute, value in ((600, 700), (601, -999))
    ]
    (tmp_path / "pay0616.dat").write_text(
        "\n".join(["*U0001", " 21  6 2016  1", *station, "  -1 -1", "*U0100", *rows, ""])
    )
    found = BsrnReader(str(tmp_path)).read()
    assert (found.site.latitude, found.site.longitude, found.label) == (
        pytest.approx(46.815),
        pytest.approx(6.944),
        "start",
    )
    np.testing.assert_array_equal(found.table["observed"], [700, np.nan])
    assert stamps(found.table.index) == ["06-01 10:00:00", "06-01 10:01:00"]


def test_surfrad(real_data):
    found = SurfradReader(str(real_data / "surfrad/bon17346.dat")).read()
    assert (found.site.longitude, len(found.table), found.table["observed"].iloc[0]) == (-88.37, 1440, -1.6)
    with pytest.raises(InputError, match="different stations"):
        SurfradReader(str(real_data / "surfrad")).read()


@pytest.mark.parametrize("reader", [BsrnReader, SurfradReader, MidcReader])
def test_a_foreign_file_is_named(tmp_path, reader):
    station_table(1).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"a\.csv"):
        reader(str(tmp_path)).read()


def test_srrl_from_zip_files_and_folders(tmp_path):
    (tmp_path / "a.csv").write_text(MIDC)
    (tmp_path / "20200601").mkdir()
    for suffix in ("11", "12", "11_NE"):
        SKY.save(tmp_path / "20200601" / f"20200601120000_{suffix}.jpg")
    with zipfile.ZipFile(tmp_path / "20200602.zip", "w") as archive:
        archive.write(tmp_path / "20200601/20200601120000_11.jpg", "20200602120000_11.jpg")
    found = SrrlReader(str(tmp_path / "a.csv"), images=str(tmp_path)).read()
    frames = found.cameras["images.0"]
    assert stamps([*frames.time, found.table.index[0]]) == ["06-01 19:00:00", "06-02 19:00:00", "06-01 19:00:00"]
    assert (frames.decode(frames.paths[1]).shape, found.table["observed"].tolist()) == ((32, 32, 3), [900, 901])


def test_folsom_offers_both_clocks(tmp_path):
    (tmp_path / "a.csv").write_text("timeStamp,ghi,dni,dhi\n2016-11-01 23:59:00,NAN,1,1\n2016-11-02 00:00:00,80,1,1\n")
    frame = tmp_path / "2016/11/01/20161101_235912.jpg"
    frame.parent.mkdir(parents=True)
    SKY.save(frame)
    os.utime(frame, ns=2 * (pd.Timestamp("2016-11-02 00:05").value,))
    found = [
        FolsomReader(str(tmp_path / "a.csv"), images=str(tmp_path / "2016"), clock=c).read() for c in ("name", "file")
    ]
    assert stamps([part.cameras["images.0"].time[0] for part in found]) == ["11-01 23:59:12", "11-02 00:05:00"]


def test_skippd_with_its_pickled_times(tmp_path):
    days = {"trainval": [(1, 1), (7, 2)], "test": [(7, 3), (3, 4)]}
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        for group, rows in days.items():
            file[f"{group}/images_log"] = np.stack([np.asarray(SKY)[..., ::-1] + np.uint8(day) for _, day in rows])
            file[f"{group}/pv_log"] = [float(day) for _, day in rows]
            np.save(tmp_path / f"times_{group}.npy", np.array([datetime.datetime(2018, *row, 12) for row in rows]))
    found = SkippdReader(str(tmp_path)).read()
    assert stamps(found.table.index) == ["01-01 20:00:00", "03-04 20:00:00", "07-02 19:00:00", "07-03 19:00:00"]
    assert (found.cameras["images.0"].read(np.arange(4))[:, 0, 0, 0] - found.table["observed"] == 80).all()
    np.save(tmp_path / "times_test.npy", np.array([print, print]))
    with pytest.raises(InputError, match=r"builtins\.print"):
        SkippdReader(str(tmp_path)).read()


def shifted(table, hours):
    return table.assign(time=pd.to_datetime(table["time"]) + pd.Timedelta(hours=hours))


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        (lambda t: shifted(t, 1), [], "1 h after"),
        (lambda t: shifted(t, -7), [], "data.timezone"),
        (lambda t: t, ["site.longitude=-11"], "try 11"),
        (lambda t: t.assign(ghi=t["ghi"] / 1000), [], "kW/m2"),
        (lambda t: t.assign(ghi=t["ghi"] * 300), [], "J/m2"),
    ],
)
def test_data_that_disagrees_with_the_sun_is_refused(refused, tmp_path, change, overrides, message):
    command = [
        *station_overrides(tmp_path / "a.csv", change(station_table(12, hours=(0, 24), minutes=5))),
        "horizons=[5]",
    ]
    error = refused("train", *command, *overrides)
    assert message in error and "sun_check=false" in error


def test_cloudy_but_correct_data_passes(real_data):
    def at(*place):
        return [
            f"site.{name}={value}" for name, value in zip(("latitude", "longitude", "altitude"), place, strict=True)
        ]

    station = "experiment=station", "data=table"
    sets = [
        [*station, f"data.path={real_data}/dtu/dtu_2016_10.csv.gz", *at(55.79, 12.53, 50)],
        [*station, f"data.path={real_data}/dtu/dtu_2016_03.csv.gz", *at(55.79, 12.53, 50), "data.target=dni"],
        [*station, f"data.path={real_data}/girasol-15s", *at(35.08, -106.63, 1620)],
        [*station, f"data.path={real_data}/ecmwf/psu.csv.gz", *at(40.72, -77.93, 376), "horizons=[60]"],
        *(["experiment=station", "data=surfrad", f"data.path={file}"] for file in (real_data / "surfrad").iterdir()),
        ["data=girasol", f"data.path={real_data}/girasol"],
        [
            "experiment=blend",
            "data=members",
            f"data.path={real_data}/members/tbl_dni.csv.gz",
            "data.target=dni",
            *at(40.12, -105.24, 1689),
        ],
        [
            "experiment=multiview_cnn",
            "data=sky_images",
            "site=stanford",
            f"data.images={real_data}/stanford/images",
            f"data.path={real_data}/stanford/pv_1min.csv",
        ],
        ["experiment=satellite_gp", "data=field", f"data.path={real_data}/satellite/negev-2018.nc"],
    ]
    assert all(windows_of(*overrides).scored.any() for overrides in sets)
