"""What runs the benchmarks and writes their tables into the manual."""

import pytest

from benchmarks.cases import Results
from benchmarks.manual import PAGES, write_tables
from benchmarks.skill.__main__ import CASES
from solarnets.report.tables import Table


def test_a_run_that_was_cut_short_goes_on_and_a_named_case_runs_again(tmp_path):
    calls = []

    def call(case):
        calls.append(case)
        if calls == ["first", "second"]:
            raise KeyboardInterrupt
        return len(calls)

    cases = {"first": "first", "second": "second"}
    with pytest.raises(KeyboardInterrupt):
        Results(tmp_path).complete(cases, [], call)
    Results(tmp_path).complete(cases, [], call)
    assert Results(tmp_path).of(list(cases)) == {"first": 1, "second": 3}
    Results(tmp_path).complete(cases, ["first"], call)
    assert Results(tmp_path).of(["first"]) == {"first": 4}


def test_only_the_cases_own_block_is_replaced(tmp_path):
    page = tmp_path / "page.md"
    other = "<!-- b -->\nkept\n<!-- end -->\n"
    page.write_text(f"Text\n<!-- a -->\nold\n<!-- end -->\n{other}")
    write_tables("a", [Table("Title", ["x", "y"], [["1", ""]])], [page])
    assert (
        page.read_text() == f"Text\n<!-- a -->\n\n*Title*\n\n| x | y |\n|---|---|\n| 1 | - |\n\n<!-- end -->\n{other}"
    )


def test_every_case_has_its_tables_in_the_manual():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in [*CASES, "speed"] if f"<!-- {name} -->\n\n*" not in text] == []
