"""The twelve kernel learners and the variational GP."""

from itertools import product
from statistics import fmean

from benchmarks.harness import dtu, girasol, isolated, run
from solarnets.kernels.learner import STRATEGIES
from solarnets.report.tables import Table, number, percent

LEARNERS = [*product(("krr", "gp", "svr", "rvm"), STRATEGIES), ("variational_gp", "multitask")]


def _coverage(by_horizon: dict[str, dict]) -> str:
    """Of the 95 % interval, as the mean over the horizons."""
    return percent(fmean(scores["picp_95"] for scores in by_horizon.values()))


def _compare(name: str, title: str, *overrides: str) -> list[Table]:
    rows = []
    for model, strategy in LEARNERS:
        choice = f"model={model}", f"model.strategy={strategy}", "baselines=false"
        scores = run(f"{name}/{model}-{strategy}", *overrides, *choice)
        shares = scores["validation"]["skill"], scores["skill"], scores["crps_skill"]
        by_sky = "; ".join(f"{sky} {_coverage(by_horizon)}" for sky, by_horizon in scores["sky"].items())
        coverages = [_coverage(scores["horizons"]), by_sky]
        rows.append([model, strategy, *map(percent, shares), *coverages, number(scores["fit_seconds"])])
    skills = ["Validation skill %", "Test skill %", "CRPS skill %"]
    return [Table(title, ["Learner", "Form", *skills, "95 % covers", "By sky condition", "Fit, s"], rows)]


def kernels_girasol() -> list[Table]:
    return _compare("kernels_girasol", "Kernel learners on girasol, 3 to 8 minutes, linear kernel", *girasol())


def kernels_dtu() -> list[Table]:
    station = "experiment=station", *dtu(), "horizons=[3,8,15,30]", "kernel=rbf"
    return _compare("kernels_dtu", "Kernel learners on dtu, 3 to 30 minutes, RBF kernel", *station)


def _variational(months: str) -> dict:
    data = [item.replace("/dtu'", f"/dtu/dtu_2016_{months}.csv.gz'") for item in dtu()]
    model = "model=variational_gp", "kernel=rbf", "model.min_batches=0"
    return run("variational", "experiment=station", *data, "horizons=[3,8,15,30]", *model)


def variational_scaling() -> list[Table]:
    dtu()
    rows = []
    for count, months in ((2, "0[56]"), (4, "0[4-7]"), (8, "*")):
        scores, peak = isolated(_variational, months)
        rows.append([str(count), str(scores["training_rows"]), number(scores["fit_seconds"]), f"{peak:.2f}"])
    return [Table("The variational GP on dtu", ["Months", "Training rows", "Fit, s", "Peak GB"], rows)]


CASES = [kernels_girasol, kernels_dtu, variational_scaling]
