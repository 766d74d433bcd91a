"""The nowcaster on two real networks of pyranometers."""

from benchmarks.harness import real, run
from solarnets.report.tables import Table, percent

RECORDS = {
    "Melpitz": "melpitz-20130908",
    "Varennes, very variable": "varennes-20140717-very-variable",
    "Varennes, variable": "varennes-20150226-variable",
    "Varennes, overcast": "varennes-20141021-overcast",
    "Varennes, clear": "varennes-20141230-clear-sky",
}


def _row(title: str, record: str) -> list[str]:
    folder = real("networks")
    site = record.partition("-")[0]
    files = [f"data.path='{folder / record}.csv.gz'", f"data.positions='{folder / site}-positions.csv'"]
    label = "data.label=end" if site == "varennes" else "data.label=instant"
    settings = ["experiment=nowcaster", "data=network", "split=blocks", "horizons=[10s,30s,60s]"]
    metrics = run(record, *settings, *files, label)
    columns = [(metrics, "skill"), (metrics["baselines"]["without_network"], "skill"), (metrics, "picp_95")]
    cells = [", ".join(percent(row[name]) for row in scores["horizons"].values()) for scores, name in columns]
    return [title, *cells]


def sensor_networks() -> list[Table]:
    rows = [_row(title, record) for title, record in RECORDS.items()]
    return [Table("At 10, 30 and 60 s", ["Record", "Skill %", "Without the network", "95 % covers"], rows)]


CASES = [sensor_networks]
