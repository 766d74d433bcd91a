import numpy as np
import pandas as pd

from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.influence import influence_figures
from solarnets.report import tested
from tests.support import CASES, windows_of


def test_the_maps_show_pixels_even_where_a_horizon_lies_beyond_the_record(trained, tmp_path):
    predictor = load_checkpoint(trained("nowcaster", *CASES["nowcaster"]) / "model.ckpt").predictor
    data = windows_of(*CASES["nowcaster"])
    last = np.flatnonzero(data.scored[:, 0] & ~data.scored[:, 1])[-1]
    table = pd.DataFrame({"issue_time": pd.to_datetime(data.time[[last]], utc=True), "observed": 1.0})
    shown = tested.Tested(data, table.assign(forecast=2.0, persistence=2.0), {}, tmp_path)
    (figure,) = influence_figures(predictor, shown, ["infrared"])
    _, *maps = (np.ma.filled(axes.images[0].get_array(), np.nan) for axes in figure.axes if axes.images)
    assert len(maps) == 2
    for sizes in maps:
        assert np.isfinite(sizes).all()
        assert (sizes > 0).mean() > 0.5
