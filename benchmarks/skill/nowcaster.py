"""The nowcaster, each time beside its peer."""

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import config_of, dtu, girasol, once, run, stanford
from solarnets.batch import QUANTILE_COLUMNS, QUANTILE_LEVELS
from solarnets.metrics.table import score_table
from solarnets.models.base import observed_index, smart_persistence
from solarnets.predictors.history import index_history
from solarnets.report.tables import Table, number, percent
from solarnets.runs.data import folds_for, load_data
from solarnets.solar.site import utc_index

DTU_HORIZONS = "horizons=[3,8,15,30]"


def _tree_features(inputs: dict[str, torch.Tensor]) -> np.ndarray:
    index = index_history(inputs)
    rolling = [
        values
        for part in (index[:, :size] for size in (5, 15, 30, 60, 180))
        for values in (part.mean(1), part.diff(dim=1).square().mean(1).sqrt(), part.amin(1), part.amax(1))
    ]
    return torch.cat([index[:, :10], torch.stack(rolling, 1), inputs["sun"]], 1).numpy()


def _lightgbm(*overrides: str) -> dict:
    """Gradient boosting on the same rows, for the mean and for every other quantile; the rest are interpolated."""
    import lightgbm

    config = config_of(*overrides)
    windows = load_data(config)
    train, held, test = (windows.batch(rows) for rows in folds_for(config, windows)[0][:3])
    new, now, tables = _tree_features(test.inputs), index_history(test.inputs)[:, 0].numpy(), []
    for column, minutes in enumerate(windows.layout.horizons):

        def fitted(power: int, column: int = column, **objective: object) -> np.ndarray:
            sets = []
            for batch in (train, held):
                change = (observed_index(batch)[:, column] - index_history(batch.inputs)[:, 0]).numpy()
                known, weight = np.isfinite(change), (batch.inputs["clear_sky"][:, column].numpy() / 500) ** power
                sets.append(lightgbm.Dataset(_tree_features(batch.inputs)[known], change[known], weight=weight[known]))
            settings = {"learning_rate": 0.1, "min_data_in_leaf": 100, "max_bin": 127, "verbose": -1, **objective}
            return lightgbm.train(
                settings, sets[0], 200, sets[1:], callbacks=[lightgbm.early_stopping(10, verbose=False)]
            ).predict(new)

        clear, levels = test.inputs["clear_sky"][:, column].numpy(), [0.025, *QUANTILE_LEVELS[2:-1:2], 0.975]
        some = np.sort([fitted(1, objective="quantile", alpha=level) for level in levels], 0)
        spread = np.array([np.interp(QUANTILE_LEVELS, levels, row) for row in np.eye(len(levels))]).T @ some
        values = dict(
            zip(["forecast", *QUANTILE_COLUMNS], ((now + [fitted(2), *spread]) * clear).clip(min=0), strict=True)
        )
        values |= {
            "observed": test.observed[:, column],
            "persistence": smart_persistence(test)[:, column],
            "clear_sky": clear,
        }
        table = pd.DataFrame(
            {"issue_time": utc_index(test.inputs["time"].numpy()), "horizon_min": minutes, **values, "sky": ""}
        )
        tables.append(table.dropna())
    return score_table(pd.concat(tables))


def nowcaster_dtu() -> list[Table]:
    overrides = "experiment=nowcaster", *dtu(), DTU_HORIZONS
    ours, (peer, taken) = run("nowcaster_dtu", *overrides), once(lambda: _lightgbm(*overrides))
    pairs = {h: (row, peer["horizons"][h]) for h, row in ours["horizons"].items()}
    rows = [[h, *(percent(r["skill"]) for r in pair), *(number(r["crps"]) for r in pair)] for h, pair in pairs.items()]
    title = f"The nowcaster on dtu, fitted in {ours['fit_seconds']:.0f} s; LightGBM took {taken:.0f} s"
    coverage = [
        [
            sky,
            *(
                " to ".join(percent(end(r[f"picp_{n}"] for r in found.values())) for end in (min, max))
                for n in (50, 80, 95)
            ),
        ]
        for sky, found in {"all": ours["horizons"], **ours["sky"]}.items()
    ]
    return [
        Table(title, ["Minutes", "Skill %", "LightGBM", "CRPS", "Quantile LightGBM"], rows),
        Table("Its coverage in %, over those horizons", ["Sky", "50 %", "80 %", "95 %"], coverage),
    ]


def nowcaster_cameras() -> list[Table]:
    runs = {"girasol": [*girasol()[1:], "horizons=[3,4,5,6,7,8]"], "stanford": [*stanford(), "horizons=[15]"]}
    found = {f"{name}, nowcaster": run(f"nowcaster_{name}", "experiment=nowcaster", *runs[name]) for name in runs}
    found["girasol, best kernel model on the test rows"] = run("best_kernel", *girasol(), "model=gp")
    rows = [
        [
            name,
            *map(
                percent,
                (s["skill"], list(s["horizons"].values())[-1]["skill"], s["baselines"]["without_images"]["skill"]),
            ),
        ]
        + [percent(scores["crps_skill"]) for scores in (s, s["baselines"]["without_images"])]
        for name, s in sorted(found.items())
    ]
    headers = ["", "Mean skill %", "At the last horizon", "Without images", "CRPS skill %", "Without images"]
    return [Table("The nowcaster with a camera: girasol at 3 to 8 minutes, stanford at 15", headers, rows)]


CASES = [nowcaster_dtu, nowcaster_cameras]
