"""Cloud masks, cloud maps and intervals from all-sky cameras."""

from benchmarks.harness import BACKBONE, dtu, fehmarn, real, run, stanford
from solarnets.report.tables import Table, interval_table, map_table, number, percent


def cloud_masks() -> list[Table]:
    rows = []
    for name, mask, split in (("hyta", "hyta", "blocks"), ("wsiseg", "network", "days")):
        data = "data=masks", f"data.path='{real(name)}'", f"split={split}"
        scores = run(name, "experiment=cloud_mask", *data, f"mask={mask}")
        for label, found in {mask: scores, **scores["baselines"]}.items():
            rows.append([name, str(found["rows"]), label, percent(found["accuracy"]), number(found["fit_seconds"])])
    return [Table("Cloud masks", ["Data", "Test pictures", "Mask", "Accuracy %", "Fit, s"], rows)]


def backbone_mask() -> list[Table]:
    data = "data=masks", f"data.path='{real('wsiseg')}'", "split=days"
    scores = run("wsiseg_backbone", "experiment=cloud_mask", *data, BACKBONE, "baselines=false")
    row = ["wsiseg", str(scores["rows"]), percent(scores["validation"]["accuracy"]), percent(scores["accuracy"])]
    return [Table("Cloud mask with DINOv2-small", ["Data", "Test pictures", "Validation %", "Accuracy %"], [row])]


def cloud_maps() -> list[Table]:
    tables = {name: map_table(run(f"fehmarn_{name}", *fehmarn(name))) for name in ("cam3", "cam4")}
    return [table._replace(title=f"Cloud maps on fehmarn, {name}") for name, table in tables.items()]


def sky_intervals() -> list[Table]:
    runs = {"stanford": [*stanford(), "horizons=[15]"], "dtu": dtu()}
    tables = {name: interval_table(run(f"intervals_{name}", "experiment=sky_intervals", *runs[name])) for name in runs}
    return [table._replace(title=f"95 % intervals on {name}") for name, table in tables.items()]


CASES = [cloud_masks, backbone_mask, cloud_maps, sky_intervals]
