"""Satellite fields and blends."""

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from benchmarks.harness import config_of, real, run
from benchmarks.skill.pixel_ridge import ridge_errors
from solarnets.report.tables import Table, number, percent
from solarnets.runs.data import folds_for, load_data

STATIONS = {
    "bon": [40.05192, -88.37309, 230],
    "gwn": [34.2547, -89.8729, 98],
    "psu": [40.72012, -77.93085, 376],
    "sxf": [43.73403, -96.62328, 473],
}
TABLE_MOUNTAIN = [40.12498, -105.2368, 1689]


def _ridge_skill(overrides: list[str], scores: dict) -> dict[str, float]:
    """The field skill of ridge on all pixels by horizon, in the folds of the run that gave these scores."""
    config = config_of(*overrides)
    windows = load_data(config)
    errors = ridge_errors(windows, folds_for(config, windows))
    skills = scores["field_skill"]
    # Persistence has the same error in both only if both were scored on the same rows and pixels.
    persistence_in_run = [scores["field_rmse"][horizon] / (1 - skill) for horizon, skill in skills.items()]
    np.testing.assert_allclose(errors.persistence, persistence_in_run, rtol=1e-5)
    return dict(zip(skills, (1 - errors.ridge / errors.persistence).tolist(), strict=True))


def satellite_gp() -> list[Table]:
    overrides = [
        "experiment=satellite_gp",
        "data=field",
        f"data.path='{real('satellite/negev-2018.nc')}'",
        "split=weeks",
    ]
    scores = run("satellite_gp", *overrides)
    ridge = _ridge_skill(overrides, scores)
    ground = scores["baselines"]["ground_only"]["horizons"]
    rows = []
    for horizon, site in scores["horizons"].items():
        of_field = [percent(scores["field_skill"][horizon]), percent(ridge[horizon])]
        of_site = [number(site["crps"]), number(ground[horizon]["crps"]), percent(site["picp_95"])]
        rows.append([horizon, *of_field, *of_site])
    headers = ["Minutes", "Field skill %", "Ridge on all pixels %", "Site CRPS", "Ground only", "PICP 95 %"]
    return [Table("The recursive GP on negev", headers, rows)]


def _farneback(previous: np.ndarray, current: np.ndarray, steps: list[int]) -> list[np.ndarray]:
    grey = [(255 * field.clip(0, 1)).astype("uint8") for field in (current, previous)]
    back = cv2.calcOpticalFlowFarneback(*grey, None, 0.5, 3, 25, 3, 5, 1.2, 0).transpose(2, 0, 1)[::-1]
    moved = (map_coordinates(current, np.indices(current.shape) + n * back, order=1, mode="nearest") for n in steps)
    return [gaussian_filter(field, 0.8 * n) for field, n in zip(moved, steps, strict=True)]


def _pysteps(previous: np.ndarray, current: np.ndarray, steps: list[int]) -> list[np.ndarray]:
    from pysteps import extrapolation, motion

    wind = motion.get_method("lucaskanade")(np.stack([previous, current]))
    moved = extrapolation.get_method("semilagrangian")(current, wind, steps)
    return list(np.where(np.isnan(moved), current, moved))


def satellite_motion() -> list[Table]:
    overrides = "experiment=satellite_motion", "data=field", f"data.path='{real('satellite/gulf-2017.nc')}'"
    skills = {"solarnets": list(run("satellite_motion", *overrides)["field_skill"].values())}
    config = config_of(*overrides)
    windows = load_data(config)
    batch = windows.batch(folds_for(config, windows)[0].test, True, True)
    current, previous, future = (
        part.numpy() for part in (batch.inputs["field"], batch.labels["previous"], batch.labels["future"])
    )
    for name, peer in (("Farneback, blurred by 0.8 px a step", _farneback), ("pysteps, extrapolation", _pysteps)):
        try:
            found = np.array([peer(before, now, [1, 2, 4]) for before, now in zip(previous, current, strict=True)])
        except ImportError:
            continue
        ours, held = (np.nansum((fields - future) ** 2, (0, 2, 3)) for fields in (found, current[:, None]))
        skills[name] = (1 - np.sqrt(ours / held)).tolist()
    rows = [[name, *map(percent, values)] for name, values in skills.items()]
    return [Table("Field skill in % on gulf", ["", "15 min", "30 min", "60 min"], rows)]


def _blend(name: str, path: object, *overrides: str) -> dict:
    return run(f"blend_{name}", "experiment=blend", "data=members", f"data.path='{path}'", "data.label=end", *overrides)


def _at(place: list[float]) -> list[str]:
    return [f"site.{key}={value}" for key, value in zip(("latitude", "longitude", "altitude"), place, strict=True)]


def _row(name: str, scores: dict) -> list[str]:
    best, found = min(scores["members"]["rrmse"].items(), key=lambda item: item[1]["all"])
    return [name, f"{100 * scores['rrmse']:.2f}", f"{100 * found['all']:.2f}", best, number(scores["fit_seconds"])]


HEADERS = ["", "Blend rRMSE %", "Best member rRMSE %", "Best member", "Fit, s"]


def blend() -> list[Table]:
    rows = [
        _row(f"ecmwf, {name}", _blend(name, real(f"ecmwf/{name}.csv.gz"), *_at(at))) for name, at in STATIONS.items()
    ]
    for name, place in (("bon", STATIONS["bon"]), ("tbl", TABLE_MOUNTAIN)):
        for target in ("ghi", "dni"):
            scores = _blend(
                f"{name}_{target}", real(f"members/{name}_{target}.csv.gz"), *_at(place), f"data.target={target}"
            )
            rows.append(_row(f"members, {name} {target.upper()}", scores))
    return [Table("Blends", HEADERS, rows)]


def regional_blend() -> list[Table]:
    scores = _blend("region", real("ecmwf"), f"data.sites={STATIONS}".replace("'", "").replace(" ", ""))
    rows = [_row("mean of local blends", scores), _row("integrated", scores["baselines"]["regional_integrated"])]
    return [Table("The mean of the four ecmwf stations", HEADERS, rows)]


CASES = [satellite_gp, satellite_motion, blend, regional_blend]
