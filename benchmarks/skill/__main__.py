import sys

from benchmarks.cases import Results, cases_of
from benchmarks.manual import publish, write_figure
from benchmarks.plots import CURVES, plot_skill
from benchmarks.skill import (
    conditions,
    day_ahead,
    decisions,
    end_to_end,
    estimation,
    fine_tuning,
    hours_ahead,
    infrared,
    kernels,
    memory,
    networks,
    nowcaster,
    plants,
    pretrained,
    sky,
    yardsticks,
)
from solarnets.report.tables import Table

CASES = cases_of(
    [nowcaster, pretrained, fine_tuning, decisions, plants, networks, infrared, kernels, hours_ahead]
    + [day_ahead, yardsticks, conditions, sky, estimation, end_to_end, memory]
)


def main(named: list[str]) -> None:
    results = Results()
    results.complete(CASES, named)
    tables = {name: [Table(*table) for table in found] for name, found in results.of(list(CASES)).items()}
    for name in named or CASES:
        if name in tables:
            publish(name, tables[name])
    if all(curve.case in tables for curve in CURVES):
        write_figure("skill", plot_skill(tables))


if __name__ == "__main__":
    main(sys.argv[1:])
