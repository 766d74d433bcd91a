"""Drops and energy in a test: their truth, the copula and the climatology that a fit learns, and their scores."""

import math
from itertools import product
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS, Layout, Operation
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.metrics.decisions import drop_scores, energy_scores
from solarnets.metrics.probabilistic import Crps
from solarnets.predictors.copula import Copula
from solarnets.predictors.decisions import Drop, Request, decide, requested
from solarnets.predictors.paths import Leads, Outcomes, Outlook, Paths, path_quantiles
from solarnets.report.tables import Scores

COPULA_ROWS = 2000  # the most validation rows that each candidate is tried on; enough for two parameters
CLIMATOLOGY_ROWS = 20_000  # the most training rows from which the climatology is taken

_REACHES = (0.6, 0.85, 1.2, 1.7, 2.4, 3.4)
_SMOOTHNESSES = (0.7, 1.0, 1.4)
_FEWEST_ROWS = 50  # for a copula, or for a sky condition's own climatology
_DEPTH_LEVELS = 200  # quantiles that are stored of the depth of drops, so the climatology is good to 0.25 %
_DEPTH_DECIMALS = 4
_ANY_SKY = "all"
_ROWS_AT_ONCE = 2**21  # of the table, over all issue times, which bounds the memory
_MINUTES_PER_HOUR = 60

_Columns = dict[str, Tensor]  # of a test, with a row for each issue time and horizon, as ``Model.long_rows`` gives
_Depths = dict[str, list[list[float]]]  # by the number of the sky condition, ``(horizon, level)``


class _Cases(NamedTuple):
    """Forecasts, what came of them, and the sky condition of each. The truth is NaN where it is not scored."""

    outlook: Outlook
    truth: Outcomes
    sky: Tensor


def request_of(config: DictConfig, layout: Layout) -> Request | None:
    """What a command's ``drop`` and ``energy`` ask for, if anything."""
    return requested(config.get("drop"), config.get("energy"), layout)


def _check_scorable(config: DictConfig, data: object) -> None:
    """Stop before a fit or a test if the request is wrong, or cannot be scored."""
    if request_of(config, cast(Windows, data).layout) and getattr(data, "any_hour", False):
        raise InputError(
            "drop and energy are scored only by day, up to three hours and without weather. Leave them out here, and "
            "give them to forecast."
        )


def evenly_spaced(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows."""
    return rows[:: max(1, math.ceil(len(rows) / most))]


def _at_leads(windows: Windows, values: np.ndarray, issue: Tensor, leads: Leads) -> Tensor:
    """A series at the current row, and then at the row nearest each lead or NaN, ``(issue, lead)``."""
    time = windows.series["time"]
    valid = issue[:, None] + leads.steps * windows.step
    rows = nearest_within(time, valid.numpy(), windows.step // 2)
    rows[:, 0] = np.searchsorted(time, issue.numpy(), "right") - 1
    return torch.tensor(np.where(rows >= 0, values[rows], np.nan), dtype=torch.float32)


def _truth(windows: Windows, issue: Tensor) -> Outcomes:
    """From every row of the table, ``(issue, horizon)``. It is NaN from a missing row or a plant's fault on."""
    series = windows.series
    sound = np.where(series.get("fault", 0) == 0, series["observed"], np.nan)
    every_row = Leads(windows.layout, most=None)
    parts = []
    for some in issue.split(max(1, _ROWS_AT_ONCE // len(every_row.steps))):
        parts.append(every_row.outcomes(_at_leads(windows, sound, some, every_row).T))
    return Outcomes(*map(torch.cat, zip(*parts, strict=True)))


def _cases(columns: _Columns, windows: Windows) -> _Cases:
    horizons = len(windows.layout.horizons)
    wide = {name: values.unflatten(0, (-1, horizons)) for name, values in columns.items()}
    issue = wide["issue_time"][:, 0].contiguous()
    leads = Leads(windows.layout)
    quantiles = torch.stack([wide[name] for name in QUANTILE_COLUMNS], 2)
    outlook = Outlook(
        present=_at_leads(windows, windows.series["observed"], issue, leads)[:, 0],
        clear_sky=_at_leads(windows, windows.series["clear_sky"], issue, leads),
        mean=(wide["forecast"] / wide["clear_sky"]).float(),
        quantiles=(quantiles / wide["clear_sky"][..., None]).float(),
    )
    truth = Outcomes(*(torch.where(wide["_scored"], values, torch.nan) for values in _truth(windows, issue)))
    return _Cases(outlook, truth, wide["sky"][:, 0])


def _with_truth(columns: _Columns, windows: Windows, most: int) -> _Columns:
    """At most so many of the issue times that have a scored forecast."""
    horizons = len(windows.layout.horizons)
    is_scored = columns["_scored"].view(-1, horizons).any(1)
    kept = evenly_spaced(np.flatnonzero(is_scored), most)
    return {name: values.unflatten(0, (-1, horizons))[kept].flatten(0, 1) for name, values in columns.items()}


def _crps(drawn: Tensor, truth: Tensor) -> Tensor:
    """At each horizon, of the quantiles ``(issue, horizon, level)`` against the truth ``(issue, horizon)``."""
    issues, horizons = truth.shape
    horizon = torch.arange(horizons).repeat(issues)
    scores = Crps(horizons)(drawn.flatten(0, 1), truth.flatten(), truth.flatten(), horizon)
    return scores["crps"]


def _loss(copula: Copula, cases: _Cases, layout: Layout) -> float:
    """The CRPS of the lowest value plus that of the mean value within a horizon, summed over the horizons."""
    lowest = []
    energy = []
    for outcomes in Paths(layout, copula).outcomes(cases.outlook):
        lowest.append(path_quantiles(outcomes.lowest))
        energy.append(path_quantiles(outcomes.energy))
    hours = torch.tensor(layout.horizons) / _MINUTES_PER_HOUR
    of_lowest = _crps(torch.cat(lowest), cases.truth.lowest)
    of_mean = _crps(torch.cat(energy), cases.truth.energy) / hours
    return float((of_lowest + of_mean).nansum())


def fit_copula(validation: _Columns, windows: Windows) -> Copula:
    """The copula whose paths best forecast the lowest value and the energy, or the default if rows are too few.

    It is not fitted to the correlation of the errors. Clouds come in jumps, which weaken that correlation, and a
    Gaussian copula that matches it draws paths that are too rough.

    Args:
        validation: The columns of a test on validation rows.
        windows: The data.
    """
    cases = _cases(_with_truth(validation, windows, COPULA_ROWS), windows)
    if cases.truth.lowest[:, 0].isfinite().sum() < _FEWEST_ROWS:
        return Copula()
    others = [Copula(*parameters) for parameters in product(_REACHES, _SMOOTHNESSES)]
    candidates = dict.fromkeys([Copula(), *others])  # the default wins a tie
    return min(candidates, key=lambda copula: _loss(copula, cases, windows.layout))


def _depths_by_sky(depth: Tensor, sky: Tensor) -> _Depths:
    """Evenly spaced quantiles of the depths ``(issue, horizon)``, over all rows and under each common sky."""
    levels = (torch.arange(_DEPTH_LEVELS) + 0.5) / _DEPTH_LEVELS
    groups = {_ANY_SKY: depth}
    for number in sky.unique().tolist():
        own = depth[sky == number]
        if own.isfinite().sum(0).min() >= _FEWEST_ROWS:
            groups[str(number)] = own
    depths = {}
    for name, own in groups.items():
        quantiles = own.nanquantile(levels, dim=0).T.nan_to_num()
        depths[name] = quantiles.double().round(decimals=_DEPTH_DECIMALS).tolist()
    return depths


def _kind(drop: Drop) -> str:
    return "relative" if drop.relative else "absolute"


def drop_climatology(training: _Columns, windows: Windows) -> dict[str, _Depths]:
    """How deep the drops within each horizon were under each sky, from which any ``drop`` gets its reference.

    Args:
        training: The columns of a test on training rows, which tells their sky conditions.
        windows: The data.

    Returns:
        Plain values, for ``absolute`` and for ``relative`` drops.
    """
    cases = _cases(_with_truth(training, windows, CLIMATOLOGY_ROWS), windows)
    climatology = {}
    for relative in (False, True):
        drop = Drop(0.0, relative)
        depth = drop.depth(cases.outlook.present[:, None], cases.truth.lowest)
        climatology[_kind(drop)] = _depths_by_sky(depth, cases.sky)
    return climatology


def _usual_frequency(drop: Drop, depths: _Depths, sky: Tensor) -> Tensor:
    """How often the drop came under each row's sky, ``(issue, horizon)``."""
    skies, sky_of_row = sky.unique(return_inverse=True)
    by_sky = torch.tensor([depths.get(str(number), depths[_ANY_SKY]) for number in skies.tolist()])
    return (by_sky > drop.size).float().mean(2)[sky_of_row]


def with_decisions(tested: _Columns, windows: Windows, request: Request, operation: Operation) -> _Columns:
    """A test's columns, with the forecast, the truth and the reference of what is requested.

    Args:
        tested: The columns of the test, on the CPU.
        windows: The data.
        request: What is wanted.
        operation: The model's. Without a ``copula`` the default serves, and without a ``drop_climatology`` that of
            the tested rows themselves.
    """
    outlook, truth, sky = _cases(tested, windows)
    paths = Paths(windows.layout, Copula(**operation.get("copula", {})))
    added = decide(request, paths, outlook)
    if drop := request.drop:
        climatology = operation.get("drop_climatology") or drop_climatology(tested, windows)
        added["drop_observed"] = drop.happens(outlook.present[:, None], truth.lowest)
        added["drop_climatology"] = _usual_frequency(drop, climatology[_kind(drop)], sky)
    if request.energy:
        index_now = outlook.present / outlook.clear_sky[:, 0]
        held = outlook._replace(mean=index_now[:, None].expand_as(outlook.mean))
        added["energy_observed"] = truth.energy
        added["energy_persistence"] = paths.mean_energy(held)
    return tested | {name: values.flatten() for name, values in added.items()}


def decision_scores(table: pd.DataFrame, request: Request | None) -> Scores:
    """The entries ``drop`` and ``energy`` of ``metrics.json``, as far as they are requested."""
    scores: Scores = {}
    if request and request.drop:
        by_sky = {str(sky): drop_scores(rows) for sky, rows in table.groupby("sky")}
        scores["drop"] = {**request.drop._asdict(), "horizons": drop_scores(table), "sky": by_sky}
    if request and request.energy:
        energy_by_sky = {str(sky): energy_scores(rows) for sky, rows in table.groupby("sky")}
        scores["energy"] = {"horizons": energy_scores(table), "sky": energy_by_sky}
    return scores
