"""The models under a researcher's own Trainer."""

from functools import partial

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader

import solarnets
from solarnets.models.base import Model
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.kernel import KernelForecaster
from tests.own_models import Recalling, Tiny
from tests.support import CASES, built, metrics_of, quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|returned `None`|logging interval|no logger)")


def first_tensor(answer):
    return answer if isinstance(answer, torch.Tensor) else answer[0]


@pytest.mark.parametrize("name", CASES)
def test_a_default_trainer_fits_scores_predicts_and_reloads_what_the_command_does(name, trained, tmp_path):
    model, data = built(*CASES[name])
    epochs = {"cloud_mask": 1, "satellite_motion": 1}.get(name, 2)
    trainer = Trainer(max_epochs=epochs, default_root_dir=tmp_path, enable_progress_bar=False)
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data, verbose=False)
    expected = metrics_of(trained(name, *CASES[name]))
    key = "accuracy" if "accuracy" in expected else "rmae"
    is_random = name in ("cloud_types", "satellite_gp", "variational")  # these draw from the global generator
    assert scores[f"test/{key}"] == pytest.approx(expected[key], rel=0.3 if is_random else 1e-4)

    predicted = trainer.predict(model, data)
    assert sum(len(first_tensor(answer)) for answer in predicted) >= len(data.fold.test)
    again = type(model).load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    inputs = {key: value[:3] for key, value in next(iter(data.test_dataloader())).inputs.items()}
    torch.testing.assert_close(again(inputs), model.eval()(inputs), equal_nan=True)


@pytest.mark.parametrize("name", CASES)
def test_lists_of_batches_serve_as_loaders(name):
    model, data = built(*CASES[name])
    loaders = [data.train_dataloader(), data.val_dataloader(), data.test_dataloader()]
    train, held, test = (DataLoader(list(loader), batch_size=None) for loader in loaders)
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(model, train, held)
    (scores,) = trainer.test(model, test, verbose=False)
    assert scores["test/rows"] > 0
    assert 0 < scores.get("test/rmae", scores.get("test/accuracy")) <= 1


def test_the_data_modules_own_loaders_give_its_numbers():
    scores = []
    for as_loaders in (False, True):
        model, data = built(*CASES["nowcaster"])
        trainer = quiet_trainer(max_epochs=1)
        trainer.fit(model, *([data.train_dataloader(), data.val_dataloader()] if as_loaders else [data]))
        scores += trainer.test(model, data.test_dataloader() if as_loaders else data, verbose=False)
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


def test_predict_gives_the_forecasts_that_are_scored_and_validate_scores_too():
    model, data = built(*CASES["station"])
    trainer = quiet_trainer()
    trainer.fit(model, data)
    trainer.test(model, data, verbose=False)
    tested = model.tested[0]["forecast"].clone()
    predicted = torch.cat([forecast.mean for forecast in trainer.predict(model, data)])
    torch.testing.assert_close(predicted.flatten(), tested, equal_nan=True)
    (scores,) = trainer.validate(model, data, verbose=False)
    assert scores["validation/rows"] == 2 * len(data.fold.validation)


def test_without_validation_rows_the_user_is_warned():
    model, data = built(*CASES["station"])
    with pytest.warns(UserWarning, match="too narrow"):
        quiet_trainer().fit(model, DataLoader(list(data.train_dataloader()), batch_size=None))
    assert model.validation["objective"] > 0


@pytest.fixture
def station():
    _, data = built(*CASES["station"])
    return data


class Worsening(Tiny):
    """Its second epoch is the best, whatever it learns."""

    def validation_loss(self, batch):
        self.weights_by_epoch[self.current_epoch] = self.predictor.head.linear.bias.clone()
        return torch.tensor([3.0, 1.0, 2.0, 2.0, 2.0, 2.0, 2.0][self.current_epoch]), torch.tensor(1.0)


@pytest.mark.parametrize(
    ("callbacks", "epochs", "kept"),
    [([], 4, 1), ([EarlyStopping("validation/loss", patience=3)], 5, 1), ([solarnets.BestEpoch(None)], 4, 3)],
)
def test_early_stopping_and_the_best_epoch_are_callbacks_that_can_be_swapped(station, callbacks, epochs, kept):
    model = Worsening(station.layout, patience=2)
    model.weights_by_epoch = {}
    quiet_trainer(max_epochs=7, callbacks=callbacks).fit(model, station)
    assert len(model.curve) == epochs
    assert torch.equal(model.predictor.head.linear.bias, model.weights_by_epoch[kept])


def test_a_model_built_by_hand_is_calibrated_and_reloads_with_its_arguments(station, tmp_path):
    model = Tiny(station.layout, 5, learning_rate=0.01)
    every_epoch = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, save_last=True)
    quiet_trainer(max_epochs=2, callbacks=[every_epoch], enable_checkpointing=True).fit(model, station)
    again = Tiny.load_from_checkpoint(tmp_path / "last.ckpt")
    assert again.predictor.lags == 5
    assert (again.predictor.calibration.stretch != 1).any()
    with pytest.warns(UserWarning, match="not calibrated"):
        Tiny.load_from_checkpoint(tmp_path / "epoch=0.ckpt")
    with pytest.raises(solarnets.InputError, match="no part of solarnets"):
        Recalling.load_from_checkpoint(tmp_path / "last.ckpt")


def test_a_runs_checkpoint_loads_by_its_class_or_the_base_but_not_by_another(trained):
    path = trained("station", *CASES["station"]) / "model.ckpt"
    for kind in (KernelForecaster, Model):
        torch.testing.assert_close(kind.load_from_checkpoint(path).state_dict(), load_checkpoint(path).state_dict())
    with pytest.raises(solarnets.InputError, match="holds a KernelForecaster"):
        Tiny.load_from_checkpoint(path)


def test_a_subclass_with_its_own_callbacks_still_gets_its_data(station):
    class WithCallbacks(Tiny):
        def configure_callbacks(self):
            return []

    model = WithCallbacks(station.layout)
    quiet_trainer(max_epochs=1).fit(model, station)
    assert model.validation["objective"] > 0


def test_python_objects_serve_as_optimizer_and_scheduler():
    optimizer = partial(torch.optim.SGD, momentum=0.5)
    scheduler = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.1)
    model, data = built(*CASES["station"], model=Tiny, optimizer=optimizer, scheduler=scheduler)
    trainer = quiet_trainer(max_epochs=2)
    trainer.fit(model, data)
    group = trainer.optimizers[0].param_groups[0]
    assert group["momentum"] == 0.5
    assert group["lr"] == pytest.approx(0.01 * model.learning_rate)


def test_build_leaves_no_file_prints_nothing_and_names_a_wrong_key(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SOLARNETS_CACHE")
    solarnets.build(experiment="station", data={"days": 4, "hours": 0.3}, horizons=[3])
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr() == ("", "")
    with pytest.raises(solarnets.InputError, match="Did you mean 'horizons'"):
        solarnets.build(horizon=[3])
