from dataclasses import asdict

import numpy as np
import pytest

from solarnets.batch import Layout
from solarnets.datamodules.readers.description import describe_reader
from solarnets.datamodules.readers.table import TableReader
from solarnets.deploy.export import export_torchscript
from tests.probes import Counting
from tests.support import STATION


@pytest.fixture(scope="session")
def counting_export(tmp_path_factory):
    """The ``model.pt`` of ``Counting``. Its training indices had a mean of 0.6, and quantiles from 0.1 to 1.1."""
    path = tmp_path_factory.mktemp("export") / "model.pt"
    layout = Layout("ghi", "W/m2", [2.0, 5.0], step=60.0, history=4, site=asdict(STATION), clear_sky="ineichen")
    operation = {
        "data": describe_reader(TableReader("a.csv")),
        "quality": "possible",
        "window": {"history": 4, "min_history": 1, "max_gap": 3},
        "climate": [0.6, *np.linspace(0.1, 1.1, 21)],
    }
    export_torchscript(Counting(), layout, path, operation)
    return path
