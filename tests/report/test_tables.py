import pytest

from solarnets.report.tables import detail_tables, headline_tables, interval, number, percent, skill_table


@pytest.mark.parametrize(
    ("show", "value", "text"),
    [
        (percent, 0.1234, "12.3"),
        (percent, 0.0, "0.0"),
        (percent, None, "-"),
        (number, 12345, "12345"),
        (number, -123.456, "-123.5"),
        (number, 1.234, "1.23"),
        (number, None, "-"),
        (interval, [-0.1, 0.25], "-10.0 to 25.0"),
        (interval, [None, None], "-"),
    ],
)
def test_cells(show, value, text):
    assert show(value) == text


def test_each_score_stands_under_its_own_header(metrics):
    table = skill_table(metrics)
    columns = dict(zip(table.headers, zip(*table.rows, strict=True), strict=True))
    assert columns["Minutes"] == ("3", "8", "mean")
    assert columns["RMSE"] == ("10.0", "30.0", "")
    assert columns["Skill %"] == ("75.0", "25.0", "50.0")
    assert columns["Skill %, without images"] == ("50.0", "50.0", "50.0")


@pytest.mark.parametrize("simulated", [False, True])
def test_every_table_is_rectangular_and_says_whether_it_is_simulated(metrics, simulated):
    metrics["simulated"] = simulated
    tables = headline_tables(metrics) + detail_tables(metrics)
    assert any("overcast" in table.title for table in tables)
    for table in tables:
        assert ("simulated" in table.title) == simulated
        assert {len(row) for row in table.rows} == {len(table.headers)}


def test_the_confusion_table_has_the_truth_down_its_side():
    (table,) = detail_tables({"simulated": False, "classes": ["cirrus", "stratus"], "confusion": [[5, 1], [2, 7]]})
    assert table.rows == [["cirrus", "5", "1"], ["stratus", "2", "7"]]
