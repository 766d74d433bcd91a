"""Finding recurring shade: the skyline that best explains the dips in otherwise sunny hours.

An obstacle stands on the ground, so it also shades every lower Sun at its azimuth. That carries the shade into
seasons which the record lacks.
"""

import numpy as np

from solarnets.solar._survey import BRIGHT, Survey, evenly
from solarnets.solar.array import SKYLINE_STEP, Array, Skyline, shaded_share

LEAST_DAYS = 10  # in fewer, a cloud at the same hour passes for a tree
SURROUNDING_HOURS = 7.0  # longer than most shadows last
LEAST_SUNNY_SHARE = 0.4  # of the surrounding hours, for a row to count
MOST_ROWS = 8000
HEIGHTS = np.arange(7.0, 60.0, 1.5)  # degrees
LOSSES = np.arange(0.2, 0.95, 0.1)
POINTS = round(360 / SKYLINE_STEP)

# A row's cost is 0 where the model meets it, and levels off where it does not.
TOLERANCE = 0.12  # of the unshaded power
COST_OF_DARKER = 1.0  # a cloud explains a row that is darker than the model
COST_OF_BRIGHTER = 3.0  # nothing explains sunshine inside a shadow

# What a skyline must save, in hours of rows that it explains.
PRICE_OF_SHADE = 0.08  # at each point
PRICE_OF_HEIGHT = 0.002  # per degree at each point, so that no obstacle is taller than the rows show
PRICE_OF_HEIGHT_CHANGE = 0.02  # per degree between neighbours
PRICE_OF_LOSS_CHANGE = 0.8  # per whole loss between neighbours

# The obstacles that a point of the skyline may hold. The first is none.
_HEIGHT = np.append(0.0, np.repeat(HEIGHTS, len(LOSSES)))
_LOSS = np.append(0.0, np.tile(LOSSES, len(HEIGHTS)))


def _sunny_share(survey: Survey, array: Array) -> np.ndarray:
    """For each row, the share of the hours around it that are bright."""
    bright = survey.as_grid(survey.power > BRIGHT * array.power(survey.light))
    slots = 2 * round(SURROUNDING_HOURS / 2 / survey.slot_hours) + 1
    return survey.as_rows(bright.T.rolling(slots, center=True, min_periods=1).mean().T)


def _row_costs(survey: Survey, rows: np.ndarray, array: Array) -> np.ndarray:
    """How badly each obstacle explains each row, ``(row, obstacle)``."""
    light = survey.light.at(rows)
    unshaded = array.unshaded_power(light)[:, None]
    transmission = 1.0 - _LOSS * shaded_share(light.elevation[:, None], _HEIGHT)
    expected = (unshaded * transmission).clip(max=array.ac_limit or np.inf)
    error = (survey.power[rows, None] - expected) / (TOLERANCE * unshaded)
    most = np.where(error > 0, COST_OF_BRIGHTER, COST_OF_DARKER)
    return np.minimum(error**2, most)


def _cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Each point's obstacle for ``costs`` ``(point, obstacle)``, when changes have a price (Viterbi 1967)."""
    change = PRICE_OF_HEIGHT_CHANGE * np.abs(_HEIGHT[:, None] - _HEIGHT)
    change += PRICE_OF_LOSS_CHANGE * np.abs(_LOSS[:, None] - _LOSS)
    total = costs[0]
    came_from = []
    for cost in costs[1:]:
        arrivals = total + change  # (to, from)
        came_from.append(arrivals.argmin(1))
        total = arrivals.min(1) + cost
    path = [total.argmin()]
    for origins in reversed(came_from):
        path.append(origins[path[-1]])
    return np.array(path[::-1])


def fit_skyline(survey: Survey, array: Array) -> Skyline | None:
    """The shade on an array whose modules are known, or ``None`` if the record shows none."""
    sunny_share = _sunny_share(survey, array)
    rows = evenly(np.flatnonzero(sunny_share >= LEAST_SUNNY_SHARE), MOST_ROWS)
    if len(np.unique(survey.day[rows])) < LEAST_DAYS:
        return None
    hours = survey.slot_hours * sunny_share[rows] ** 2
    point = np.round(survey.light.azimuth[rows] / SKYLINE_STEP).astype(int) % POINTS
    hours_at_point = (point == np.arange(POINTS)[:, None]) * hours  # (point, row)
    costs = hours_at_point @ _row_costs(survey, rows, array)
    costs += PRICE_OF_SHADE * (_LOSS > 0) + PRICE_OF_HEIGHT * _HEIGHT
    path = _cheapest_path(costs)
    return Skyline(_HEIGHT[path].tolist(), _LOSS[path].round(2).tolist()) if path.any() else None
