"""Finding recurring shade: the skyline that best explains the dips in otherwise sunny hours.

An obstacle stands on the ground, so it also shades every lower Sun at its azimuth. That carries the shade into
seasons which the record lacks.
"""

from dataclasses import replace

import numpy as np

from solarnets.solar._survey import BRIGHT, Survey, evenly
from solarnets.solar.array import SKYLINE_STEP, Array, Skyline, shaded_share

LEAST_DAYS = 10  # in fewer, a cloud at the same hour passes for a tree
SURROUNDING_HOURS = 7.0  # longer than most shadows last
LEAST_SUNNY_SHARE = 0.4  # of the surrounding hours, for a row to count
MOST_ROWS = 8000
HEIGHTS = np.arange(7.0, 60.0, 1.5)  # degrees
LOSSES = np.arange(0.4, 0.85, 0.1)  # of the direct light; haze passes for less, and more makes the index erratic
POINTS = round(360 / SKYLINE_STEP)

# A row's cost is 0 where the model meets it, and levels off where it does not.
TOLERANCE = 0.12  # of the unshaded power
COST_OF_CLOUD = 1.0  # a cloud can darken sunshine, and brighten a shadow
COST_OF_SUNSHINE = 3.0  # nothing explains full sunshine inside a shadow

# What a skyline must save, in hours of rows that it explains.
PRICE_OF_SHADE = 0.04  # at each point
PRICE_OF_HEIGHT = 0.001  # per degree at each point, so that no obstacle is taller than the rows show
PRICE_OF_HEIGHT_CHANGE = 0.01  # per degree between neighbours
PRICE_OF_LOSS_CHANGE = 0.4  # per whole loss between neighbours

# The obstacles that a point of the skyline may hold. The first is none.
_HEIGHT = np.append(0.0, np.repeat(HEIGHTS, len(LOSSES)))
_LOSS = np.append(0.0, np.tile(LOSSES, len(HEIGHTS)))


def _sunny_share(survey: Survey, array: Array) -> np.ndarray:
    """For each row, the share of the hours around it that are bright.

    Shade is ignored here. Otherwise a hazy winter would count as sunshine in a shadow, and so confirm that shadow.
    """
    unshaded = replace(array, skyline=None).power(survey.light)
    bright = survey.as_grid(survey.power > BRIGHT * unshaded)
    slots = 2 * round(SURROUNDING_HOURS / 2 / survey.slot_hours) + 1
    return survey.as_rows(bright.T.rolling(slots, center=True, min_periods=1).mean().T)


def _row_costs(survey: Survey, rows: np.ndarray, array: Array) -> np.ndarray:
    """How badly each obstacle explains each row, ``(row, obstacle)``."""
    light = survey.light.at(rows)
    unshaded = array.unshaded_power(light)[:, None]
    diffuse = array.unshaded_power(light._replace(dni=0 * light.dni))[:, None]
    transmission = 1.0 - _LOSS * shaded_share(light.elevation[:, None], _HEIGHT)
    limit = array.ac_limit or np.inf
    expected = (diffuse + (unshaded - diffuse) * transmission).clip(max=limit)
    measured = survey.power[rows, None]
    error = (measured - expected) / (TOLERANCE * unshaded)
    sunshine_in_shadow = (error > 0) & (measured > BRIGHT * unshaded.clip(max=limit))
    return np.minimum(error**2, np.where(sunshine_in_shadow, COST_OF_SUNSHINE, COST_OF_CLOUD))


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
