"""The nowcaster on two real networks of pyranometers."""

from benchmarks.harness import real, run
from solarnets.report.tables import Table, percent, spoken_horizon

RECORDS = {
    "Melpitz": "melpitz-20130908",
    "Varennes, very variable": "varennes-20140717-very-variable",
    "Varennes, variable": "varennes-20150226-variable",
    "Varennes, overcast": "varennes-20141021-overcast",
    "Varennes, clear": "varennes-20141230-clear-sky",
}


def _rows(title: str, record: str) -> list[list[str]]:
    folder = real("networks")
    site = record.partition("-")[0]
    files = [f"data.path='{folder / record}.csv.gz'", f"data.positions='{folder / site}-positions.csv'"]
    label = "data.label=end" if site == "varennes" else "data.label=instant"
    settings = ["experiment=nowcaster", "data=network", "split=blocks", "horizons=[10s,30s,60s]"]
    metrics = run(record, *settings, *files, label)
    alone = metrics["baselines"]["without_network"]["horizons"]
    rows = []
    for minutes, scores in metrics["horizons"].items():
        shares = [scores["skill"], alone[minutes]["skill"], scores["picp_95"]]
        rows.append([title, spoken_horizon(minutes), *map(percent, shares)])
    return rows


def sensor_networks() -> list[Table]:
    rows = [row for title, record in RECORDS.items() for row in _rows(title, record)]
    headers = ["Record", "Minutes", "Skill %", "Without the network", "95 % covers"]
    return [Table("The mean of all sensors", headers, rows)]


CASES = [sensor_networks]
