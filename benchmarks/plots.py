"""The two plots of the manual's benchmarks."""

from typing import Any, NamedTuple

from matplotlib.figure import Figure

from solarnets.report.plots import BLUE, GREY, OTHERS, new_figure
from solarnets.report.tables import Table


class _Curve(NamedTuple):
    """Where a line comes from: the first table of a ``case``, and the ``column`` of its skill."""

    case: str
    column: str
    label: str
    colour: str
    is_peer: bool = False


CURVES = (
    _Curve("sensor_networks", "Skill %", "Sensor network (Melpitz)", OTHERS[1]),
    _Curve("sensor_networks", "Without the network", "without the network", OTHERS[1], is_peer=True),
    _Curve("infrared", "Skill %", "Infrared camera (girasol)", OTHERS[2]),
    _Curve("infrared", "Skill %, without images", "without the camera", OTHERS[2], is_peer=True),
    _Curve("nowcaster_dtu", "Skill %", "Pyranometer alone (dtu)", BLUE),
    _Curve("nowcaster_dtu", "LightGBM", "LightGBM", BLUE, is_peer=True),
    _Curve("satellite_gp", "Field skill %", "Satellite fields (negev)", OTHERS[3]),
)
_TICKS = {1 / 6: "10 s", 1: "1 min", 5: "5 min", 15: "15 min", 60: "1 h", 240: "4 h"}


def _points(table: Table, column: str) -> dict[float, float]:
    """The skill by minutes ahead. Of several records in a table, the first is taken."""
    points: dict[float, float] = {}
    for row in table.rows:
        cells = dict(zip(table.headers, row, strict=True))
        number, _, unit = cells["Minutes"].partition(" ")
        if number != "mean":
            points.setdefault(float(number) / (60 if unit == "s" else 1), float(cells[column]))
    return points


def plot_skill(tables: dict[str, list[Table]]) -> Figure:
    """Skill against horizon, from the tables of each case in ``CURVES``."""
    figure = new_figure("Skill against horizon, each on its own data", simulated=False, height=4.5)
    axes = figure.subplots()
    for curve in CURVES:
        points = _points(tables[curve.case][0], curve.column)
        style = ".--" if curve.is_peer else "o-"
        axes.plot(list(points), list(points.values()), style, color=curve.colour, label=curve.label)
    axes.set(xscale="log", xlabel="Horizon", ylabel="RMSE skill over persistence, %")
    axes.set_xticks(list(_TICKS), list(_TICKS.values()))
    axes.minorticks_off()
    axes.axhline(0, color="black", linewidth=0.8)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def plot_speed(results: dict[str, dict[str, Any]]) -> Figure:
    """Each case's ratio, the highest on top."""
    ratios = dict(sorted(((name, result["speedup"]) for name, result in results.items()), key=lambda item: item[1]))
    figure = new_figure("The peer's time over ours", simulated=False, height=1.2 + 0.25 * len(ratios))
    axes = figure.subplots()
    colours = [BLUE if ratio >= 1 else GREY for ratio in ratios.values()]
    bars = axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    axes.bar_label(bars, [three_digits(ratio) for ratio in ratios.values()], padding=3)
    axes.set(xscale="log", xlabel="Ratio; the table names each peer")
    axes.set_xlim(min(ratios.values()) / 5, max(ratios.values()) * 5)
    axes.axvline(1, color="black", linewidth=0.8)
    return figure


def three_digits(value: float) -> str:
    """A number to three digits, and without an exponent unless it is tiny."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"
