import numpy as np
import pytest
import torch
from scipy.stats import skew
from skimage.feature import graycomatrix, graycoprops

from solarnets.clouds.ceilometer import layer_features
from solarnets.clouds.texture import image_features
from solarnets.datamodules.readers.ceilometer import read_ceilometer, samples_before


def test_image_features_over_the_valid_pixels_match_scikit_image():
    image, valid = torch.randint(100, 120, (1, 3, 30, 40)).double(), (torch.arange(40) < 25).expand(1, 30, 40)
    red, green, blue = image[0, :, :, :25].numpy()
    matrix = graycomatrix(blue.astype("uint8"), [1], [0], normed=True)
    share, step = matrix[..., 0, 0], np.abs(np.subtract(*np.indices((256, 256))))
    expected = [red.mean(), blue.mean(), blue.std(), skew(blue.ravel())]
    expected += [(red - green).mean(), (red - blue).mean(), (blue - green).mean(), graycoprops(matrix, "ASM").item()]
    expected += [graycoprops(matrix, "entropy").item() / np.log(2), graycoprops(matrix, "contrast").item()]
    expected += [(share / (1 + step)).sum(), (red > 110).mean()]
    np.testing.assert_allclose(image_features(image, valid, image[:, 0] - 110)[0], expected, atol=1e-6)


def profile(*layers):
    samples = torch.full((1, 20, 3, 2), -1.0)
    for number, (rows, base, depth) in enumerate(layers):
        samples[0, rows, number] = torch.tensor([base, depth])
    return samples


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        (profile(), [20000] * 6 + [0]),
        (profile((slice(5), 900.0, 100.0), (slice(10, 11), 5000.0, 9.0)), [900] * 3 + [100] * 3 + [1]),
        (profile((slice(12), 7000.0, 800.0), (slice(8, 20), 1000.0, 200.0)), [1000, 7000, 7000, 200, 800, 800, 2]),
        (profile((slice(19), 1000.0, 50.0), (slice(1), 1250.0, 50.0)), [1000] * 3 + [50] * 3 + [1]),
        (
            profile((slice(9), 500.0, 1.0), (slice(9), 3000.0, 2.0), (slice(9), 9000.0, 3.0)),
            [500, 3000, 9000, 1, 2, 3, 3],
        ),
    ],
)
def test_ceilometer_layers(samples, expected):
    assert layer_features(samples)[0].tolist() == pytest.approx(expected)


def test_a_ceilometer_table_gives_the_five_minutes_before(tmp_path):
    rows = [f"2024-06-01T12:{minute:02}:00Z;{1000 + minute},5;80;;" for minute in range(10)]
    (tmp_path / "a.csv").write_text("\n".join(["Time;CBH 1 [m];CDP 1;cbh2;cdp2", *rows]))
    time, samples = read_ceilometer(str(tmp_path / "a.csv"))
    assert layer_features(torch.tensor(samples_before(time, samples, time[7:8])))[0, [0, 3, 6]].tolist() == [
        1005.5,
        80,
        1,
    ]


def test_the_real_ceilometer_files(real_data):
    for file in (real_data / "chm15k").iterdir():
        time, samples = read_ceilometer(str(file))
        features = layer_features(torch.tensor(samples_before(time, samples, time)))
        cloudy = features[features[:, 6] > 0]
        assert len(cloudy) and (cloudy[:, :3].diff() >= 0).all() and cloudy[:, :3].max() < 15000
        if "20161113" in file.name:  # the file has 694 m with an offset of 490 m
            assert (features[0, 0], str(time[0].astype("datetime64[ns]"))[:16]) == (204, "2016-11-13T19:20")
