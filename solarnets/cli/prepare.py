"""``solarnets prepare``."""

from typing import TYPE_CHECKING

from omegaconf import DictConfig

if TYPE_CHECKING:
    from solarnets.datamodules.store import Store

_PICTURE_DPI = 110


def _rows_line(store: "Store") -> str:
    """How many rows there are, how they are spaced, and when and where they were measured."""
    from solarnets.datamodules.readers.interface import SECOND, stamp

    info = store.info
    time = store.series["time"]
    site = ", ".join(f"{key} {value:g}" for key, value in info.site.items() if isinstance(value, int | float))
    kind = "means" if info.interval else "instants"
    span = f"from {stamp(time[0])} to {stamp(time[-1])}"
    return f"{len(time)} {kind} every {info.step / SECOND:g} s, {span}, at {site}"


def _frames_name(view: str, store: "Store") -> str:
    """What the user calls the frames that are stored under the name ``view``."""
    from solarnets.datamodules.frames import camera_of_view, views_of

    if camera_of_view(view) != "images":
        return f"{view.replace('_', ' ')} frames"
    views = views_of(store, "images")
    if len(views) == 1:
        return "all-sky frames"
    return f"all-sky frames (camera {views.index(view) + 1})"


def _values_lines(store: "Store") -> list[str]:
    """The level of the measurements, and where their picture was written."""
    import numpy as np

    from solarnets.files import atomic_path
    from solarnets.report.overview import plot_record

    info = store.info
    measured = store.series["measured"]
    if not np.isfinite(measured).any():
        return []
    picture = store.path.with_suffix(".png")
    longitude = info.site["longitude"] or 0.0
    figure = plot_record(store.series, info.step, longitude, f"{info.target}, {info.unit}", info.simulated)
    with atomic_path(picture) as scratch:
        figure.savefig(scratch, dpi=_PICTURE_DPI)
    levels = f"mean {np.nanmean(measured):.4g}, most {np.nanmax(measured):.4g}"
    return [f"{info.target} in {info.unit}: {levels}", f"A picture of it is {picture}"]


def run(config: DictConfig) -> None:
    """Build the store, say and draw what it holds, and check it against the Sun."""
    from solarnets.cli.output import show
    from solarnets.datamodules.windows import Windows
    from solarnets.runs.data import load_data, load_store

    # What was read is shown before the checks, since it helps most when they refuse the data.
    store = load_store(config, check=False)
    is_timed = "time" in store.series
    show(f"The store is {store.path}", *store.info.details.get("read_as", []))
    for name, time in store.frame_times.items():
        show(f"{len(time)} {_frames_name(name, store)} of {store.frame_shapes[name]}")
    if is_timed:
        show(_rows_line(store), *_values_lines(store))
    show(*store.info.notes)

    data = load_data(config)
    show(*(note for note in data.notes if note not in store.info.notes))
    if is_timed and isinstance(data, Windows):
        scorable = data.scored.any(axis=1)
        show(f"{scorable.sum()} issue times can be scored")
