"""The probability of a drop, and the energy up to each horizon."""

from benchmarks.harness import dtu, run
from benchmarks.skill.nowcaster import DTU_HORIZONS
from solarnets.report.tables import Table, headline_tables


def decisions_dtu() -> list[Table]:
    nowcaster = ["experiment=nowcaster", *dtu(), DTU_HORIZONS]
    absolute = run("decisions_dtu", *nowcaster, "drop=200", "energy=true")
    relative = run("decisions_dtu_relative", *nowcaster, "drop=30%")
    _, absolute_drop, energy, *_ = headline_tables(absolute)
    _, relative_drop, *_ = headline_tables(relative)
    return [absolute_drop, relative_drop, energy]


CASES = [decisions_dtu]
