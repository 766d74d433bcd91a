"""The peer of ``satellite_gp``: ridge regression from all pixels of the last two fields to all pixels ahead."""

from typing import NamedTuple

import numpy as np
from sklearn.linear_model import Ridge

from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows

PENALTIES = np.logspace(0, 4, 13)


class _Rows(NamedTuple):
    """The rows that are scored at one horizon, on the pixels that have values.

    Attributes:
        inputs: The index now and one step before, ``(n, 2 * pixel)``.
        present: The index now, ``(n, pixel)``.
        future: The index at the horizon.
        clear_sky: At the horizon, in W/m2.
    """

    inputs: np.ndarray
    present: np.ndarray
    future: np.ndarray
    clear_sky: np.ndarray

    def squared_error(self, forecast: np.ndarray) -> float:
        """Summed over rows and pixels, in (W/m2)^2."""
        return float(np.square((forecast - self.future) * self.clear_sky).sum())


def _rows_by_horizon(windows: Windows, rows: np.ndarray) -> list[_Rows]:
    batch = windows.batch(rows, frames=True, context=True)
    has_values = batch.inputs["field"].isfinite().any(0)
    present = batch.inputs["field"][:, has_values].double().numpy()
    previous = batch.labels["previous"][:, has_values].double().numpy()
    future = batch.labels["future"][:, :, has_values].double().numpy()
    clear_sky = batch.labels["future_clear_sky"][:, :, has_values].double().numpy()

    elapsed_s = (batch.inputs["time"] - batch.labels["previous_time"]).numpy() / 1e9
    follows = elapsed_s < 1.5 * windows.layout.cameras["field"]["step"]
    # As in the model, the present field stands in for one that is missing before it.
    previous = np.where(follows[:, None] & np.isfinite(previous), previous, present)
    inputs = np.concatenate([present, previous], 1)
    is_scored = np.isfinite(future + present[:, None]).all(2)
    return [
        _Rows(inputs[scored], present[scored], future[scored, horizon], clear_sky[scored, horizon])
        for horizon, scored in enumerate(is_scored.T)
    ]


def _tuned(train: _Rows, validation: _Rows) -> Ridge:
    """The ridge whose penalty is best on the validation rows. Rows are weighted as their errors in W/m2 are."""
    weight = np.square(train.clear_sky).mean(1)
    fits = [Ridge(penalty).fit(train.inputs, train.future, weight / weight.mean()) for penalty in PENALTIES]
    return min(fits, key=lambda ridge: validation.squared_error(ridge.predict(validation.inputs)))


class FieldErrors(NamedTuple):
    """RMS errors over all test rows and pixels in W/m2, each ``(horizon,)``."""

    ridge: np.ndarray
    persistence: np.ndarray


def ridge_errors(windows: Windows, folds: list[Fold]) -> FieldErrors:
    """Fit a ridge for each fold and horizon, and score it and persistence on the fold's test rows."""
    horizons = len(windows.layout.horizons)
    of_ridge = np.zeros(horizons)
    of_persistence = np.zeros(horizons)
    pixels = np.zeros(horizons)
    for fold in folds:
        if not len(fold.test):  # the fit on all data
            continue
        roles = [_rows_by_horizon(windows, rows) for rows in (fold.train, fold.validation, fold.test)]
        for horizon, (train, validation, test) in enumerate(zip(*roles, strict=True)):
            ridge = _tuned(train, validation)
            of_ridge[horizon] += test.squared_error(ridge.predict(test.inputs))
            of_persistence[horizon] += test.squared_error(test.present)
            pixels[horizon] += test.future.size
    return FieldErrors(ridge=np.sqrt(of_ridge / pixels), persistence=np.sqrt(of_persistence / pixels))
