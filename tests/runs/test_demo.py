import pandas as pd


def test_the_demos_bands_are_calibrated_and_narrow_under_a_steady_sky(trained):
    table = pd.read_csv(trained("demo", "baselines=false") / "predictions.csv")
    covered = table["observed"].between(table["q2.5"], table["q97.5"])
    assert 0.92 < covered.mean() < 0.98
    width_by_day = (table["q97.5"] - table["q2.5"]).groupby(table["issue_time"].str[:10]).mean()
    assert width_by_day.min() < 0.4 * width_by_day.max()
    assert table["q97.5"].max() < 1550
