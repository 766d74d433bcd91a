"""What a user brings to the command: models, callbacks, loggers, optimisers and sources."""

import pandas as pd
import pytest
import torch
import yaml

import solarnets
from solarnets.cli import main
from solarnets.datamodules.splits import Blocks
from solarnets.deploy.exported import Exported
from solarnets.deploy.follow import needed_since
from solarnets.deploy.stream import Stream
from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import load_data
from tests import own_models
from tests.support import CASES, built, config_of, metrics_of, station_overrides, station_table


@pytest.fixture
def command(tmp_path):
    """``command(model, *overrides)`` trains a class of ``own_models`` at a station, into ``run``."""
    _, *table = station_overrides(tmp_path / "roof.csv", station_table(days=8))
    (tmp_path / "conf/model").mkdir(parents=True)
    (tmp_path / "conf/experiment").mkdir()
    (tmp_path / "conf/experiment/own.yaml").write_text("# @package _global_\nname: own\ndefault_horizons: [3, 5]\n")

    def arguments(model, *overrides):
        (tmp_path / "conf/model/own.yaml").write_text(f"_target_: tests.own_models.{model}")
        own = ["--config-dir", f"{tmp_path}/conf", "experiment=own", "model=own"]
        return ["train", *own, *table, f"run_dir={tmp_path}/run", *overrides]

    return arguments


def test_a_model_without_a_spread_gets_quantiles_that_cover(command, tmp_path):
    assert main(command("Holding")) == 0
    assert 0.9 < metrics_of(tmp_path / "run")["horizons"]["3"]["picp_95"] < 0.99
    reloaded = load_checkpoint(tmp_path / "run/model.ckpt", trusted=True)
    assert reloaded.predictor._residuals.quantiles.empirical


def test_a_state_is_scored_as_it_runs(command, tmp_path):
    assert main(command("Recalling")) == 0
    tested = pd.read_csv(tmp_path / "run/predictions.csv").query("horizon_min == 3").set_index("issue_time")
    measured = pd.read_csv(tmp_path / "roof.csv").set_index("time")["ghi"]
    first_test_row = tested.index[0][:11]
    mean_so_far = measured[measured.index >= first_test_row].expanding().mean()
    pd.testing.assert_series_equal(tested["forecast"], mean_so_far[tested.index], rtol=1e-3, check_names=False)


def test_a_run_whose_export_differs_stops_and_keeps_only_its_checkpoint(command, refused, tmp_path):
    assert "export differs" in refused(*command("Forgetting"))
    assert [file.name for file in (tmp_path / "run").iterdir()] == ["model.ckpt"]


def test_a_predictor_that_does_not_script_is_refused_before_its_fit(command, refused, tmp_path):
    assert "cannot be exported by TorchScript" in refused(*command("Unscriptable"))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "predictor", "fault"),
    [
        ("Peeking", None, "knows the future"),
        ("Forgetting", None, "steps differ"),
        ("Holding", "OnTheHost", "device"),
        ("Holding", "Crossing", "cross"),
        ("Unscriptable", None, "TorchScript"),
    ],
)
def test_check_model_finds_each_fault(model, predictor, fault):
    _, data = built(*CASES["station"])
    faulty = getattr(own_models, model)(data.layout)
    if predictor:
        faulty.predictor = getattr(own_models, predictor)()
    with pytest.raises(solarnets.ContractError, match=fault):
        solarnets.check_model(faulty, data)


def test_check_model_passes_a_sound_model_with_a_state():
    _, data = built(*CASES["station"])
    assert solarnets.check_model(own_models.Recalling(data.layout), data.test_dataloader()) is None


def test_callbacks_loggers_optimizer_and_scheduler_reach_every_fold(command, tmp_path):
    witness = "{_target_:tests.own_models.Witness,path:%s}"
    given = [
        f"+trainer.callbacks=[{witness % (tmp_path / 'a')}]",
        f"+callbacks.mine={witness % (tmp_path / 'b')}",
        "callbacks=[checkpoint,learning_rate]",
        "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,name:mine}",
        "logger=csv",
        "optimizer._target_=torch.optim.RMSprop",
        "scheduler=one_cycle",
    ]
    assert main(command("Tiny", "split=day_folds", "split.count=3", *given)) == 0
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text() == 4 * "RMSprop OneCycleLR\n"
    for name in ("mine", "logs"):
        logged = pd.read_csv(tmp_path / f"run/{name}/version_0/metrics.csv")
        assert {"fold_0/validation/loss", "fold_2/train/loss", "validation/loss", "test/skill"} <= set(logged)
    assert len(list(tmp_path.glob("run/**/epoch*.ckpt"))) == 4
    assert "optimizer" not in load_checkpoint(tmp_path / "run/model.ckpt", trusted=True).description["model"]


@pytest.mark.parametrize(
    ("model", "override", "message"),
    [
        ("Holding", "optimizer=sgd", "closed form"),
        ("Tiny", "+optimizer.momentum=0.9", "optimizer._target_"),
        ("Tiny", "scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("Tiny", "+callbacks.mine={patience:3}", "_target_"),
        ("Tiny", "callbacks=learning_rate", "no logger"),
        ("Tiny", "augment=[{_target_:kornia.augmentation.RandomBrightness}]", "hold none"),
    ],
)
def test_a_setting_that_would_go_unused_is_refused(command, refused, model, override, message):
    assert message in refused(*command(model, override))


@pytest.mark.parametrize("model", ["Tiny", "Holding"])
def test_a_fast_dev_run_writes_nothing(command, tmp_path, capsys, model):
    assert main(command(model, "+trainer.fast_dev_run=true")) == 0
    assert "nothing is scored or written" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_overfit_batches_repeats_a_batch_and_says_so(command, tmp_path):
    logged = ["logger=csv", "trainer.log_every_n_steps=1", "trainer.max_epochs=12", "+model.learning_rate=0.02"]
    assert main(command("Tiny", "+trainer.overfit_batches=1", *logged)) == 0
    losses = pd.read_csv(tmp_path / "run/logs/version_0/metrics.csv")["train/loss"].dropna()
    assert len(losses) == 12
    assert losses.iloc[-1] < losses.iloc[0]
    assert "no model to use" in " ".join(metrics_of(tmp_path / "run")["notes"])


def test_init_takes_a_checkpoint_of_the_runs_own_class(command, tmp_path):
    assert main(command("Tiny")) == 0
    first = (tmp_path / "run").rename(tmp_path / "first")
    assert main(command("Tiny", f"init={first}", "+model.learning_rate=1e-9")) == 0
    before, after = (load_checkpoint(run / "model.ckpt", trusted=True) for run in (first, tmp_path / "run"))
    assert before.predictor.head.linear.weight.any()
    torch.testing.assert_close(after.predictor.head.linear.weight, before.predictor.head.linear.weight)


def test_a_new_source_is_one_class(tmp_path):
    station_table(days=8).to_csv(tmp_path / "roof.csv", index=False)
    reader = {"_target_": "tests.own_models.LidarReader", "path": str(tmp_path / "roof.csv")}
    (tmp_path / "data").mkdir()
    (tmp_path / "data/lidar.yaml").write_text(yaml.safe_dump(reader))
    settings = ["experiment=nowcaster", "horizons=[3]", "trainer.max_epochs=1"]
    assert main(["train", "--config-dir", str(tmp_path), "data=lidar", *settings, f"run_dir={tmp_path}/run"]) == 0
    metrics = metrics_of(tmp_path / "run")
    assert metrics["skill"] > 0.8 > 0.3 > metrics["baselines"]["without_lidar"]["skill"]

    config = config_of(*settings)
    config.data = reader
    assert Blocks(purge=None).suited_to(load_data(config)).purge == 17
    stream = Stream(Exported(tmp_path / "run"))
    stream.cursor = 10**18
    assert (stream.cursor - needed_since(stream)) / 60e9 == 180 + 8 + 9 + 97  # the last are for the condition
    with pytest.raises(solarnets.InputError, match="LidarEncoder"):
        load_checkpoint(tmp_path / "run/model.ckpt")


def test_a_missing_weather_model_is_named_as_such():
    model, _ = built("experiment=nowcaster", "data.instrument=members", "data.days=6", "data.hours=6", "horizons=[15]")
    assert model.baselines()["without_weather_model"] == {"without": ["members"]}
    assert "without_images" not in model.baselines()
