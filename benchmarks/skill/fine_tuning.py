"""Skill against days of local history: pretrained, fine-tuned and from scratch."""

import tempfile
from pathlib import Path

import numpy as np
from omegaconf import DictConfig

from benchmarks.harness import config_of, dtu
from benchmarks.skill.nowcaster import DTU_HORIZONS
from solarnets.datamodules.splits import Days, Fold, Rows, solar_day
from solarnets.datamodules.windows import Windows
from solarnets.metrics.table import score_table
from solarnets.models.any_site import pretrained_config
from solarnets.models.base import ModelConfig
from solarnets.models.checkpoint import build_model
from solarnets.report.tables import Table, percent
from solarnets.runs.data import folds_for, load_data
from solarnets.runs.fitting import Fitter, quiet_lightning
from solarnets.runs.scoring import table_of
from solarnets.runs.settings import plain_settings
from solarnets.runs.start import start_of
from solarnets.solar.site import utc_index

DAYS = (1, 7, 30, None)  # of local history; None is all of it
HEADERS = ["Days", "Model", "Validation: skill %", "CRPS skill %", "Test: skill %", "CRPS skill %"]


def _short_fold(windows: Windows, whole: Fold, days: int | None) -> Fold:
    """Fits on the last ``days`` training days alone, and scores the whole record's validation and test days."""
    day = solar_day(windows.time, windows.layout.site["longitude"])
    kept_days = np.unique(day[whole.train])[-days if days else 0 :]
    local = whole.train[np.isin(day[whole.train], kept_days)]
    rows = Rows(windows.time, windows.time + windows.leads.max(), day)
    validation, margin = Days().validation(rows, local, fold=0)
    train = np.setdiff1d(local, validation)
    if margin:  # a single day is validated on its last fifth
        train = train[rows.end[train] + margin < rows.issue[validation[0]]]
    return Fold(train, validation, test=np.union1d(whole.validation, whole.test))


def _skills(config: DictConfig, model: ModelConfig, windows: Windows, whole: Fold, days: int | None) -> list[str]:
    """The skill and the CRPS skill on the validation days, and then on the test days."""
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        outcome = Fitter(config, windows, Path(folder)).over_folds("model", model, [_short_fold(windows, whole, days)])
    table = table_of(outcome.columns, build_model(model, windows.layout), windows)
    is_test = table["issue_time"] >= utc_index(windows.time[whole.test])[0]
    scores = [score_table(table[~is_test]), score_table(table[is_test])]
    return [percent(part[name]) for part in scores for name in ("skill", "crps_skill")]


def fine_tuning_dtu() -> list[Table]:
    config = config_of("experiment=nowcaster", *dtu(), DTU_HORIZONS)
    windows = load_data(config)
    (whole,) = folds_for(config, windows)
    conformal = plain_settings(config.conformal)
    scratch = {**plain_settings(config.model), "calibrate_quantiles": True, "conformal": conformal}
    models = {"fine-tuned": start_of("pretrained", scratch, windows.layout).model, "from scratch": scratch}

    pretrained = pretrained_config(conformal=conformal)
    rows = [["0", "pretrained", *_skills(config, pretrained, windows, whole, days=1)]]  # it fits nothing on that day
    for days in DAYS:
        for name, model in models.items():
            rows.append([str(days or "all"), name, *_skills(config, model, windows, whole, days)])
    return [Table("Mean skill on dtu at 3 to 30 minutes, by days of local history", HEADERS, rows)]


CASES = [fine_tuning_dtu]
