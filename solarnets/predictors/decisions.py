"""What an operator decides on: the probability of a drop within each horizon, and the energy up to it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import ENERGY_COLUMNS, TARGETS, Layout
from solarnets.errors import InputError
from solarnets.predictors.paths import Outlook, Paths, path_quantiles


class Drop(NamedTuple):
    """A fall below the present value by more than ``size``: a fraction of it if ``relative``, or else in its unit."""

    size: float
    relative: bool

    def depth(self, present: Tensor, lowest: Tensor) -> Tensor:
        """How far ``lowest`` lies below ``present``, measured as ``size`` is. Nothing falls from 0."""
        fall = present - lowest
        if not self.relative:
            return fall
        return fall / torch.where(present > 0, present, torch.inf)

    def happens(self, present: Tensor, lowest: Tensor) -> Tensor:
        """1 where it does and 0 where not, or NaN where either value is unknown."""
        depth = self.depth(present, lowest)
        return torch.where(depth.isnan(), torch.nan, (depth > self.size).to(depth))

    def __str__(self) -> str:
        return f"{100 * self.size:g}%" if self.relative else f"{self.size:g}"


class Request(NamedTuple):
    """What the keys ``drop`` and ``energy`` ask for."""

    drop: Drop | None
    energy: bool

    def __str__(self) -> str:
        return f"drop={self.drop or 'null'} energy={str(self.energy).lower()}"

    def columns(self) -> list[str]:
        """The names that :func:`decide` gives for it."""
        of_drop = ["drop_probability"] if self.drop else []
        of_energy = ["energy", *ENERGY_COLUMNS] if self.energy else []
        return of_drop + of_energy


NO_REQUEST = Request(drop=None, energy=False)


def _parsed_drop(setting: object) -> Drop:
    text = str(setting).strip()
    relative = text.endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = math.nan
    if not 0 < number < (100 if relative else math.inf):
        raise InputError(
            f"drop={setting} cannot be used. Give a size above 0 in the target's unit, as in drop=200, "
            "or a share of the present value under 100%, as in drop=30%"
        )
    return Drop(number / 100 if relative else number, relative)


def requested(drop: object, energy: object, layout: Layout | None = None) -> Request | None:
    """Check the keys ``drop`` and ``energy``.

    Args:
        drop: ``None``, a number in the target's unit, or text such as ``"30%"``.
        energy: Whether it is wanted.
        layout: The data that the model is built for, if it may be unfit for them.

    Returns:
        What they ask for, or ``None`` if that is nothing.
    """
    if energy is not None and not isinstance(energy, bool):
        raise InputError(f"energy={energy} cannot be used. Give true or false.")
    if drop is None and not energy:
        return None
    if layout and (layout.target not in TARGETS or not layout.history or 0 in layout.horizons):
        raise InputError("drop and energy need a model that forecasts measured irradiance or power. Leave them out.")
    return Request(None if drop is None else _parsed_drop(drop), bool(energy))


def decide(request: Request, paths: Paths, outlook: Outlook) -> dict[str, Tensor]:
    """Answer a request for some forecasts.

    Args:
        request: What is wanted.
        paths: Of the model.
        outlook: The forecasts.

    Returns:
        Columns of ``(issue, horizon)``: ``drop_probability``, which is NaN without a present value, and the mean
        ``energy`` with its quantiles, in the target's unit times hours.
    """
    probabilities = []
    energy_quantiles = []
    done = 0
    for lowest, energy in paths.outcomes(outlook):
        present = outlook.present[done : done + len(lowest), None, None]
        done += len(lowest)
        if request.drop:
            probabilities.append(request.drop.happens(present, lowest).mean(2))
        if request.energy:
            energy_quantiles.append(path_quantiles(energy))

    columns = {}
    if request.drop:
        columns["drop_probability"] = torch.cat(probabilities)
    if request.energy:
        columns["energy"] = paths.mean_energy(outlook)
        columns.update(zip(ENERGY_COLUMNS, torch.cat(energy_quantiles).unbind(2), strict=True))
    return columns
