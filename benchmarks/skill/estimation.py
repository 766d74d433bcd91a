"""Irradiance and cloud type from pictures."""

from benchmarks.harness import BACKBONE, real, run, stanford
from solarnets.report.tables import Table, accuracy_table, estimation_table


def multiview_cnn() -> list[Table]:
    table = estimation_table(run("multiview_cnn", "experiment=multiview_cnn", *stanford()))
    return [table._replace(title="PV power from the frame on stanford")]


def cloud_types() -> list[Table]:
    overrides = "experiment=cloud_types", "data=labelled_images", f"data.path='{real('swimcat')}'"
    scores = run("swimcat", *overrides)
    scores["baselines"]["the_twelve_features_alone"] = run(
        "swimcat_12", *overrides, "model.relative=false", "baselines=false"
    )
    return [accuracy_table(scores)._replace(title="Cloud types on swimcat")]


def _backbone_types(name: str, *overrides: str) -> list[Table]:
    data = "data=labelled_images", f"data.path='{real(name)}'", *overrides, "repeats=1", "baselines=false"
    scores = run(f"{name}_backbone", "experiment=cloud_types", *data, "model=type_cnn", BACKBONE)
    return [accuracy_table(scores)._replace(title=f"Cloud types on {name} with DINOv2-small")]


def backbone_swimcat() -> list[Table]:
    return _backbone_types("swimcat", "split=day_folds", "split.count=10")


def backbone_ccsn() -> list[Table]:
    return _backbone_types("ccsn", "split=days")


def simulated_views() -> list[Table]:
    three, one = (
        run(
            f"views_{f}",
            "experiment=multiview_cnn",
            "trainer.max_epochs=6",
            f"model.fusion={f}",
            f"baselines={f == 'max'}",
        )
        for f in ("max", "single")
    )
    three["baselines"] = {"model_one_camera": one, **three["baselines"]}
    return [estimation_table(three)._replace(title="Three cameras and the mean of three sensors (simulated data)")]


def simulated_ceilometer() -> list[Table]:
    runs = {"forest": ["model=type_forest", "repeats=1"], "CNN": ["model=type_cnn", "split=days"]}
    tables = {name: accuracy_table(run(f"types_{name}", "experiment=cloud_types", *runs[name])) for name in runs}
    return [
        table._replace(title=f"Eleven cloud types by the {name} (simulated data)") for name, table in tables.items()
    ]


CASES = [multiview_cnn, cloud_types, backbone_swimcat, backbone_ccsn, simulated_views, simulated_ceilometer]
