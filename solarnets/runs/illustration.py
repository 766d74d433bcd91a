"""The figures of a run that follow the usual ones in its report."""

from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from solarnets.datamodules.module import Data
from solarnets.datamodules.windows import Windows
from solarnets.models.base import Model
from solarnets.models.illustrations import WARM_UP as WARM_UP  # released under this module's name
from solarnets.report.plant import plot_plant
from solarnets.report.tested import Tested


def plant_figures(data: Data) -> list[Figure]:
    """The figure of the clear-sky power, if that was learned from the data."""
    if isinstance(data, Windows) and data.layout.plant:
        return [plot_plant(data.series, data.layout)]
    return []


def illustrate(model: Model, data: Data, table: pd.DataFrame, folder: Path) -> list[Figure]:
    """Draw the figures that show a model at work.

    Args:
        model: A fitted model. It is moved to the CPU and put into evaluation mode.
        data: The data that it was tested on.
        table: Its test rows.
        folder: Where it may write further files, such as a satellite model's ``maps.nc``.

    Returns:
        The figure of a learned plant, if there is one, and then the model's own.
    """
    tested = Tested(data, table, data.store.grids, folder)
    with torch.no_grad():
        return plant_figures(data) + model.cpu().eval().illustrations(tested)
