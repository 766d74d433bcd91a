"""The default infrared model on the real day."""

from benchmarks.harness import girasol, run
from solarnets.report.tables import Table, skill_table


def infrared() -> list[Table]:
    return [skill_table(run("infrared", *girasol()))]


CASES = [infrared]
