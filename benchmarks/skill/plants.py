"""The nowcaster on PV plants whose clear-sky power it learns, beside runs that are told more."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from benchmarks import modelled_plants
from benchmarks.harness import RESULTS, real, run
from benchmarks.modelled_plants import DTU, as_means, dtu_sky, modelled
from solarnets.files import write_text
from solarnets.report.tables import Table, number, percent

STEP = 15  # minutes, of the modelled plants' means
COMMON = ["experiment=nowcaster", "data=table", "quality=plant"]  # with that quality, all runs score the same rows


def _run_modelled(name: str, table: pd.DataFrame) -> dict[str, Any]:
    path = RESULTS / "plants" / f"{name}.csv"
    write_text(path, table.round(4).to_csv())
    site = [f"site.{key}={getattr(DTU, key)}" for key in ("latitude", "longitude", "altitude")]
    own_clear_sky = ["data.columns.clear_sky=clear_sky"] if "clear_sky" in table else []
    return run(f"plant_{name}", *COMMON, f"data.path='{path}'", "data.label=end", *site, *own_clear_sky)


def _pairs(learned: dict[str, Any], told: dict[str, Any]) -> Iterator[tuple[str, dict[str, float], dict[str, float]]]:
    """Each horizon with its scores in both runs."""
    for minutes, scores in learned["horizons"].items():
        other = told["horizons"][minutes]
        if scores["rows"] != other["rows"]:
            raise RuntimeError(f"The runs scored {scores['rows']} and {other['rows']} rows, so they do not compare.")
        yield minutes, scores, other


def _rmse_cells(learned: dict[str, float], told: dict[str, float]) -> list[str]:
    return [number(learned["rmse"]), number(told["rmse"]), percent(learned["rmse"] / told["rmse"] - 1)]


def plants_modelled() -> list[Table]:
    sky = dtu_sky(real("dtu").glob("*.csv.gz"))
    rows = []
    for model in (modelled_plants.tracker, modelled_plants.roofs):
        name = model.__name__
        table = as_means(modelled(model, sky), STEP)
        learned = _run_modelled(f"{name}_learned", table[["power"]])
        given = _run_modelled(f"{name}_given", table)
        for minutes, ours, theirs in _pairs(learned, given):
            true_persistence = theirs["rmse"] / (1 - theirs["skill"])
            true_skill = 1 - ours["rmse"] / true_persistence
            rows.append([name, minutes, percent(ours["skill"]), percent(true_skill), *_rmse_cells(ours, theirs)])
    headers = ["Plant", "Minutes", "Reported skill %", "Over true persistence", "RMSE", "Given the truth", "Change %"]
    return [Table("Plants modelled from dtu, with learned clear-sky power", headers, rows)]


def plants_real() -> list[Table]:
    stations = pd.read_csv(real("stations/index.csv"))
    rows = []
    for plant in stations[stations["target"] == "power"].itertuples():
        site = [f"site.{key}={getattr(plant, key)}" for key in ("latitude", "longitude", "altitude")]
        overrides = [*COMMON, f"data.path='{real(f'stations/{plant.id}.csv.gz')}'", *site]
        array = [f"site.tilt={plant.tilt}", f"site.azimuth={plant.azimuth}", f"site.capacity={plant.capacity_kw}"]
        learned = run(f"plant_{plant.id}_learned", *overrides)
        stated = run(f"plant_{plant.id}_stated", *overrides, *array)
        for minutes, ours, theirs in _pairs(learned, stated):
            rows.append(
                [plant.id, minutes, *_rmse_cells(ours, theirs), percent(ours["skill"]), percent(theirs["skill"])]
            )
    headers = ["Plant", "Minutes", "RMSE", "Stated array", "Change %", "Skill %", "Stated array"]
    return [Table("Real plants, with learned clear-sky power and with the stated array", headers, rows)]


CASES = [plants_modelled, plants_real]
