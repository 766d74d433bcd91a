"""The nowcaster, each time beside its peer."""

from benchmarks.boosting import Boosting
from benchmarks.harness import config_of, dtu, girasol, run, stanford
from solarnets.metrics.table import score_table
from solarnets.report.tables import Scores, Table, interval, percent
from solarnets.runs.data import folds_for, load_data

DTU_HORIZONS = "horizons=[3,8,15,30]"
_COVERAGES = ("picp_50", "picp_80", "picp_95")


def _lightgbm(*overrides: str) -> Scores:
    config = config_of(*overrides)
    windows = load_data(config)
    (fold,) = folds_for(config, windows)
    return score_table(Boosting(windows, fold).table(fold.test))


def _beside_peers(name: str, ours: Scores, peer: Scores, pretrained: Scores) -> list[str]:
    skills = [percent(ours["skill"]), interval(ours["skill_interval"]), percent(peer["skill"])]
    return [name, *skills, percent(pretrained["skill"]), percent(ours["crps_skill"]), percent(peer["crps_skill"])]


def _coverage_table(title: str, metrics: Scores) -> Table:
    """Of each interval and sky condition, from the lowest to the highest of the horizons."""
    rows = []
    for sky, by_horizon in {"all": metrics["horizons"], **metrics["sky"]}.items():
        coverages = [[scores[name] for scores in by_horizon.values()] for name in _COVERAGES]
        rows.append([sky, *(interval([min(shares), max(shares)]) for shares in coverages)])
    return Table(title, ["Sky", "50 %", "80 %", "95 %"], rows)


def nowcaster_dtu() -> list[Table]:
    overrides = ["experiment=nowcaster", *dtu(), DTU_HORIZONS]
    ours = run("nowcaster_dtu", *overrides)
    models = [ours, _lightgbm(*overrides), ours["baselines"]["pretrained"]]
    rows = []
    for minutes in ours["horizons"]:
        rows.append(_beside_peers(minutes, *(scores["horizons"][minutes] for scores in models)))
    rows.append(_beside_peers("mean", *models))
    headers = ["Minutes", "Skill %", "95 % interval", "LightGBM", "Pretrained", "CRPS skill %", "LightGBM's"]
    return [
        Table("The nowcaster on dtu", headers, rows),
        _coverage_table("The coverage of its intervals in %, from the lowest to the highest horizon's", ours),
    ]


def nowcaster_cameras() -> list[Table]:
    sites = {"girasol": [*girasol()[1:], "horizons=[3,4,5,6,7,8]"], "stanford": [*stanford(), "horizons=[15]"]}
    rows = []
    for name, overrides in sites.items():
        ours = run(f"nowcaster_{name}", "experiment=nowcaster", *overrides)
        blind = ours["baselines"]["without_images"]
        skills = [percent(scores[score]) for score in ("skill", "crps_skill") for scores in (ours, blind)]
        coverages = [scores["picp_95"] for scores in ours["horizons"].values()]
        rows.append([name, *skills, percent(sum(coverages) / len(coverages))])
    headers = ["Data", "Skill %", "Without images", "CRPS skill %", "Without images", "95 % covers"]
    return [Table("The nowcaster with a camera: girasol at 3 to 8 minutes, stanford at 15", headers, rows)]


CASES = [nowcaster_dtu, nowcaster_cameras]
