"""Gradient boosting, the nowcaster's peer: a LightGBM model for the mean and for each quantile at each horizon."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch

from solarnets.batch import QUANTILE_COLUMNS, QUANTILE_LEVELS, Batch
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows
from solarnets.models.base import observed_index, smart_persistence
from solarnets.predictors.history import index_history
from solarnets.solar.site import utc_index

if TYPE_CHECKING:
    import lightgbm

LAGS = 10
WINDOWS = (5, 15, 30, 60, 180)  # rows of the rolling statistics
SETTINGS = {"learning_rate": 0.1, "min_data_in_leaf": 100, "max_bin": 127, "verbose": -1}
MOST_TREES = 200
PATIENCE = 10  # trees without a gain on the validation rows
_USUAL_CLEAR_SKY = 500.0  # W/m2, at which a row has the weight 1


class _Rows(NamedTuple):
    """The ``features`` ``(row, n)``, and the index's ``change`` and the ``clear_sky``, each ``(row, horizon)``."""

    features: np.ndarray
    change: np.ndarray
    clear_sky: np.ndarray


def _rows(batch: Batch) -> _Rows:
    index = index_history(batch.inputs)
    rolling = []
    for size in WINDOWS:
        part = index[:, :size]
        roughness = part.diff(dim=1).square().mean(1).sqrt()
        rolling += [part.mean(1), roughness, part.amin(1), part.amax(1)]
    features = torch.cat([index[:, :LAGS], torch.stack(rolling, 1), batch.inputs["sun"]], 1)
    change = observed_index(batch) - index[:, :1]
    return _Rows(features.numpy(), change.numpy(), batch.inputs["clear_sky"].numpy())


def _dataset(rows: _Rows, horizon: int, power: int) -> "lightgbm.Dataset":
    """Errors are scored in W/m2, so a row weighs as its clear sky to the loss's ``power``."""
    import lightgbm

    known = np.isfinite(rows.change[:, horizon])
    weight = (rows.clear_sky[known, horizon] / _USUAL_CLEAR_SKY) ** power
    return lightgbm.Dataset(rows.features[known], rows.change[known, horizon], weight=weight)


def _boosters(train: _Rows, held: _Rows, horizon: int) -> list["lightgbm.Booster"]:
    """The mean's, and then each quantile's. The quantiles share their binned rows."""
    import lightgbm

    def fitted(sets: list[lightgbm.Dataset], **objective: object) -> lightgbm.Booster:
        stopping = lightgbm.early_stopping(PATIENCE, verbose=False)
        return lightgbm.train({**SETTINGS, **objective}, sets[0], MOST_TREES, sets[1:], callbacks=[stopping])

    for_mean = [_dataset(rows, horizon, power=2) for rows in (train, held)]
    for_quantiles = [_dataset(rows, horizon, power=1) for rows in (train, held)]
    return [fitted(for_mean), *(fitted(for_quantiles, objective="quantile", alpha=level) for level in QUANTILE_LEVELS)]


class Boosting:
    """Fits to a fold's training rows, and stops early on its validation rows."""

    def __init__(self, windows: Windows, fold: Fold) -> None:
        self.windows = windows
        train = _rows(windows.batch(fold.train))
        held = _rows(windows.batch(fold.validation))
        self.boosters = [_boosters(train, held, horizon) for horizon in range(len(windows.leads))]

    def table(self, rows: np.ndarray) -> pd.DataFrame:
        """The forecasts at these issue times, with the columns that ``score_table`` reads."""
        batch = self.windows.batch(rows)
        features, _, clear_sky = _rows(batch)
        now = index_history(batch.inputs)[:, 0].numpy()
        parts = []
        for horizon, boosters in enumerate(self.boosters):
            changes = np.array([booster.predict(features) for booster in boosters])
            mean, *quantiles = ((now + changes) * clear_sky[:, horizon]).clip(min=0)
            columns = {
                "issue_time": utc_index(batch.inputs["time"].numpy()),
                "horizon_min": self.windows.layout.horizons[horizon],
                "observed": batch.observed[:, horizon],
                "forecast": mean,
                "persistence": smart_persistence(batch)[:, horizon],
                "clear_sky": clear_sky[:, horizon],
                **dict(zip(QUANTILE_COLUMNS, np.sort(quantiles, 0), strict=True)),
                "sky": "",
            }
            parts.append(pd.DataFrame(columns).dropna())
        return pd.concat(parts)
