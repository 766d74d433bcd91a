import sys
from typing import Any

from benchmarks.cases import Results, cases_of
from benchmarks.manual import markdown, publish, write_figure
from benchmarks.plots import plot_speed, three_digits
from benchmarks.speed import commands, fleet, hours_ahead, infrared, kernels, networks, reading, shadows, sites, sky
from benchmarks.speed.remarks import remarks
from solarnets.report.tables import Table

CASES = cases_of([commands, fleet, sites, reading, infrared, kernels, sky, networks, hours_ahead, shadows])
_COLUMNS = ("ours_s", "peer_s", "speedup", "peer")


def _row(name: str, result: dict[str, Any]) -> list[str]:
    what = " ".join(str(CASES[name].__doc__).split("\n\n")[0].split())
    details = {key: value for key, value in result.items() if key not in _COLUMNS}
    figures = [three_digits(result[key]) for key in ("ours_s", "speedup")]
    return [f"`{name}`", what, *figures, result["peer"], remarks(name, details)]


def main(named: list[str]) -> None:
    results = Results()
    results.complete(CASES, named)
    found = results.of(list(CASES))
    rows = [_row(name, result) for name, result in found.items()]
    table = Table("Speed", ["Case", "What is timed", "Ours, s", "Ratio", "Peer", "Agreement and more"], rows)
    if len(found) < len(CASES):  # the manual's table comes from one version of the code
        print(markdown(table))
        return
    publish("speed", [table])
    write_figure("speed", plot_speed(found))


if __name__ == "__main__":
    main(sys.argv[1:])
