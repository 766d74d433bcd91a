"""What the speed and skill benchmarks share."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import DictConfig

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
DATA = Path(os.environ.get("SOLARNETS_DATA", ROOT.parent / "shared" / "data"))
BACKBONE = "model.backbone=facebook/dinov2-small"  # downloaded from Hugging Face


class MissingDataError(Exception):
    """A real data set is not at hand."""


def real(name: str) -> Path:
    """The path of a real data set."""
    if not (DATA / name).exists():
        raise MissingDataError(f"{DATA / name} does not exist; set SOLARNETS_DATA")
    return DATA / name


def girasol() -> list[str]:
    """Overrides for the real infrared day."""
    return ["experiment=infrared", "data=girasol", f"data.path='{real('girasol')}'", "split=blocks"]


def dtu() -> list[str]:
    """Overrides for eight months of one-minute GHI."""
    site = ["site.latitude=55.79064", "site.longitude=12.52505", "site.altitude=50"]
    return ["data=table", f"data.path='{real('dtu')}'", *site]


def stanford() -> list[str]:
    """Overrides for twenty days of small fisheye frames with PV power."""
    files = f"data.images='{real('stanford/images')}'", f"data.path='{real('stanford/pv_1min.csv')}'"
    return ["data=sky_images", *files, "site=stanford", "split=day_folds"]


def fehmarn(camera: str) -> list[str]:
    """Overrides for an hour of large fisheye frames without a sensor."""
    site = ["site.latitude=54.495", "site.longitude=11.24", "site.altitude=0"]
    frames = f"data.images='{real('fehmarn') / camera}'"
    return ["experiment=sky_intervals", "data=sky_images", frames, *site, "split=blocks"]


def config_of(*overrides: str) -> DictConfig:
    """The config of ``python train.py`` with these overrides."""
    with initialize_config_module("solarnets.conf", version_base="1.3"):
        return compose("train", list(overrides))


def run(name: str, *overrides: str) -> dict[str, Any]:
    """Train into ``results/runs/<name>``, and return the metrics."""
    from solarnets.runs.train import train

    return train(config_of(*overrides, f"run_dir='{RESULTS / 'runs' / name}'", "overwrite=true")).metrics


def seconds(work: Callable[[], Any], repeats: int = 5, warm_up: int = 1) -> float:
    """The median time of ``work``."""
    times = []
    for _ in range(warm_up + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times[warm_up:])[repeats // 2]


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the time of one call."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return result, int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of ``work`` in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def versus(ours: float, peer: float, name: str, **details: Any) -> dict[str, Any]:
    """The result of a speed case. The first paragraph of the case's docstring goes into the table too."""
    return {"ours_s": ours, "peer_s": peer, "peer": name, "speedup": peer / ours, **details}


def markdown_row(cells: Sequence[Any]) -> str:
    """One line of a Markdown table."""
    return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"
