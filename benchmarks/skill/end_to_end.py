"""The nowcaster with its image chain trained end to end, each time beside the fixed chain."""

import math
from pathlib import Path

from benchmarks.harness import RESULTS, girasol, run, stanford
from solarnets.models.checkpoint import load_checkpoint
from solarnets.report.tables import Table, number, percent
from solarnets.simulation.cameras import NORTHS, RADIUS, SIZE
from solarnets.simulation.site import SimulatedSite

TURN = 10.0  # degrees by which the simulated camera has turned since its calibration
SMALL_MAP = "model.sky.size=32"
SHORT = "model.end_to_end_rounds=1"
NOWCASTER = ["experiment=nowcaster", "baselines=false"]
HEADERS = ["Skill %, fixed", "End to end", "CRPS skill %, fixed", "End to end"]


def turned_camera(site: SimulatedSite, folder: Path, turn: float) -> list[str]:
    """Overrides for the site in ``folder``, whose camera has turned by ``turn`` degrees since it was calibrated."""
    middle = (SIZE - 1) / 2
    lens = f"size:[{SIZE},{SIZE}],centre:[{middle},{middle}],focal:{RADIUS / (math.pi / 2)}"
    return [
        "data=sky_images",
        f"data.images='{folder}/camera1'",
        f"data.path='{folder}/irradiance.csv'",
        f"++site.calibration={{{lens},north:{NORTHS[0] - turn}}}",
        f"site.latitude={site.place.latitude}",
        f"site.longitude={site.place.longitude}",
        f"site.altitude={site.place.altitude}",
    ]


def _both_ways(name: str, *overrides: str) -> list[str]:
    """The cells under ``HEADERS``."""
    fixed = run(f"{name}_fixed", *NOWCASTER, *overrides)
    trained = run(f"{name}_end_to_end", *NOWCASTER, *overrides, "model.end_to_end=true")
    return [percent(scores[score]) for score in ("skill", "crps_skill") for scores in (fixed, trained)]


def turned_camera_recovered() -> list[Table]:
    site = SimulatedSite(days=12, hours=5.0, instrument="cameras")
    folder = RESULTS / "runs" / "simulated_camera"
    if not folder.exists():
        site.write(folder)
    chain = [SMALL_MAP, "model.sky.max_zenith=58", "mask=ratio", "mask.threshold=0.2"]
    cells = _both_ways("turned", *turned_camera(site, folder, TURN), "horizons=[3,5,8]", *chain)
    model = load_checkpoint(RESULTS / "runs" / "turned_end_to_end" / "model.ckpt")
    found = float(model.predictor.get_buffer("sources.0.encoder.misalignment.turn.value"))
    row = [number(TURN), number(found), *cells]
    return [Table("A turned camera (simulated)", ["Turn, degrees", "Found", *HEADERS], [row])]


def end_to_end_girasol() -> list[Table]:
    cells = _both_ways("girasol", *girasol()[1:], "split.count=3", "horizons=[3,4,5,6,7,8]", SHORT)
    return [Table("End to end on girasol, at 3 to 8 minutes", HEADERS, [cells])]


def end_to_end_stanford() -> list[Table]:
    cells = _both_ways("stanford", *stanford(), "horizons=[15]", SMALL_MAP, SHORT)
    return [Table("End to end on stanford, at 15 minutes", HEADERS, [cells])]


CASES = [turned_camera_recovered, end_to_end_girasol, end_to_end_stanford]
