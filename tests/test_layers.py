import cv2
import kornia.augmentation as kornia
import numpy as np
import pytest
import torch

import solarnets
from solarnets import Layout, layers
from solarnets.batch import Camera
from solarnets.geometry.fisheye import Fisheye
from solarnets.models.base import smart_persistence
from tests.own_models import Tiny
from tests.support import CASES, built, quiet_trainer, warped_pair

SKY = Layout("ghi", horizons=[1.0, 2.0], cameras={"images": Camera(shape=[1, 96, 96, 3], details={})}, frames=2)
SECOND = 10**9


def moving_clip(right, down):
    flow = np.stack([np.full((48, 48), right), np.full((48, 48), down)])
    return torch.stack(warped_pair((48, 48), flow), 1)[:, :, None]


def test_the_flow_is_in_pixels_a_second_and_a_gap_gives_none():
    flow = layers.Flow((48, 48))
    found = flow(moving_clip(2.0, -1.0), torch.tensor([[10, 30]]) * SECOND)
    torch.testing.assert_close(found[0, :, 12:36, 12:36].mean((1, 2)), torch.tensor([0.1, -0.05]), atol=0.005, rtol=0)
    assert not flow(moving_clip(2.0, -1.0), torch.tensor([[0, 30]]) * SECOND).any()


def test_the_streamline_carries_the_latest_frame_to_each_horizon():
    maps = moving_clip(0.0, 0.0)
    three_pixels_a_minute = torch.tensor([0.05, 0.0])[None, :, None, None].expand(1, 2, 48, 48)
    ahead = layers.Streamline(SKY)(maps, three_pixels_a_minute)
    for horizon, pixels in enumerate((3, 6)):
        torch.testing.assert_close(ahead[0, horizon, 0, :, pixels:], maps[0, -1, 0, :, :-pixels], atol=1e-4, rtol=0)


@pytest.mark.parametrize("projection", ["sun", "dome", "plane"])
def test_the_projected_sun_lies_where_its_distance_is_least(projection):
    sun = torch.tensor([[55.0, 130.0]])
    frame = np.zeros((96, 96, 3), "uint8")
    cv2.circle(frame, Fisheye([96, 96]).sun_pixel(sun)[0].round().int().tolist(), 2, (255, 255, 255), -1)
    project = layers.FisheyeProjection(SKY, 33, projection)
    maps = project(torch.tensor(frame).expand(1, 2, 1, -1, -1, -1), sun)
    distance = layers.SunDistance()(project.directions(sun), sun)
    assert maps.shape == (1, 2, 3, 33, 33)
    assert maps[0, 1, 0].flatten()[distance.argmin()] > 0.5
    assert not maps[0, 1, 0][distance[0, 0] > 0.5].any()


def test_hyta_tells_grey_from_blue_and_leaves_black_out():
    maps = torch.zeros(1, 1, 3, 8, 9)
    maps[..., :3] = torch.tensor([0.2, 0.4, 0.9])[:, None, None]
    maps[..., 3:6] = 0.8
    cloud = layers.HytaChannel()(maps)[0, 0, 0, 0]
    assert cloud[0] < 0.5
    assert cloud[4] > 0.5
    assert cloud[8] == 0


def test_pixels_are_scaled_and_a_missing_frame_is_zero():
    layout = Layout("ghi", cameras={"infrared": Camera(shape=[4, 6], details={})}, frames=2)
    clip = torch.stack([torch.full((4, 6), torch.nan), torch.full((4, 6), 26000.0)])[None]
    maps = torch.jit.script(layers.Pixels(layout, "infrared", size=(2, 3)))(clip)
    torch.testing.assert_close(maps, torch.tensor([0.0, 0.5]).view(1, 2, 1, 1, 1).expand(1, 2, 1, 2, 3))
    with pytest.raises(solarnets.InputError, match=r"window\.frames"):
        layers.Pixels(Layout("ghi", cameras=layout.cameras), "infrared")


def test_an_untrained_head_is_smart_persistence():
    _, data = built(*CASES["station"])
    batch = next(iter(data.val_dataloader()))
    torch.testing.assert_close(Tiny(data.layout)(batch).mean, smart_persistence(batch), equal_nan=True)


def test_all_frames_of_a_clip_get_one_draw_and_a_gap_stays_blank():
    augment = solarnets.Augment([kornia.RandomAffine(90.0, p=1.0), kornia.RandomBrightness((1.1, 1.3), p=1.0)])
    clips = torch.rand(1, 1, 3, 16, 16).repeat(2, 3, 1, 1, 1)
    clips[:, 0] = 0.0
    changed = augment.forward(clips)
    assert not changed[:, 0].any()
    assert torch.equal(changed[:, 1], changed[:, 2])
    assert not torch.equal(changed[0], changed[1])


class Watching(Tiny):
    def loss(self, batch):
        self.seen[self.trainer.training] = batch
        return super().loss(batch)


@pytest.mark.parametrize(("case", "source"), [("sky_intervals", "images"), ("infrared", "infrared")])
def test_training_frames_are_augmented_and_validation_frames_are_not(case, source):
    flip = {"_target_": "kornia.augmentation.RandomVerticalFlip", "p": 1.0}
    settings = [override for override in CASES[case] if not override.startswith("camera.")]
    model, data = built(*settings, "window.frames=2", model=Watching, augment=[flip])
    model.seen = {}
    quiet_trainer(max_epochs=1, limit_train_batches=1, limit_val_batches=1).fit(model, data)
    rows_axis = -3 if source == "images" else -2
    for is_training, batch in model.seen.items():
        stored = data.data.batch(batch.row.numpy(), frames=True).inputs
        for name in (source, f"{source}_clip"):
            expected = stored[name].flip(rows_axis) if is_training else stored[name]
            torch.testing.assert_close(batch.inputs[name], expected, equal_nan=True)
    assert len(model.seen) == 2


def test_moving_pixels_from_under_a_models_geometry_is_refused():
    with pytest.raises(solarnets.InputError, match="moves pixels"):
        built(*CASES["multiview_cnn"], augment=[kornia.RandomHorizontalFlip()])
