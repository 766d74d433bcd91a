import numpy as np

from solarnets.batch import Layout
from solarnets.report.plots import plot_calibration, plot_day, plot_skill
from tests.predictions import known_predictions


def curves(axes):
    return {line.get_label(): np.asarray(line.get_ydata()).tolist() for line in axes.lines}


def test_skill_is_drawn_in_percent_for_the_model_and_its_baseline(metrics):
    drawn = curves(plot_skill(metrics).axes[0])
    assert drawn["model"] == [75, 25]
    assert drawn["without images"] == [50, 50]


def test_the_reliability_curve_is_the_share_of_observations_under_each_quantile(metrics):
    # Half of the observations lie 3 deviations under their forecast, and half lie 1 under it, at the level 0.159.
    assert curves(plot_calibration(metrics).axes[0])["model"] == [0.5] * 4 + [1.0] * 17


def test_the_most_changeable_day_is_drawn():
    table = known_predictions(days=3)
    table.loc[20:21, "observed"] = 50.0
    figure = plot_day(table, Layout("ghi", "W/m2", site={"longitude": 11.0}))
    assert "2024-06-04" in figure.get_suptitle()
    assert curves(figure.axes[0])["observed"] == [800, 800, 50, 800, 800, 800, 200, 200]
    assert [axes.get_title().split(",")[0] for axes in figure.axes[1:]] == ["A middling day", "The steadiest day"]
