"""``solarnets prepare``."""

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Build the store, say and draw what it holds, and check it against the Sun."""
    import numpy as np

    from solarnets.cli.output import show
    from solarnets.datamodules.readers.interface import SECOND, stamp
    from solarnets.files import atomic_path
    from solarnets.report.overview import plot_record
    from solarnets.runs.data import load_data, load_store

    store = load_store(config, check=False)
    info, series = store.info, store.series
    show(
        f"The store is {store.path}",
        *(f"{len(t)} {name} frames of {store.frame_shapes[name]}" for name, t in store.frame_times.items()),
    )
    if "time" in series:
        time, site = (
            series["time"],
            ", ".join(f"{key} {value:g}" for key, value in info.site.items() if value is not None),
        )
        kind = "means" if info.interval else "instants"
        show(
            f"{len(time)} {kind} every {info.step / SECOND:g} s, from {stamp(time[0])} to {stamp(time[-1])}, at {site}"
        )
    if "time" in series and np.isfinite(series["measured"]).any():
        picture = store.path.with_suffix(".png")
        figure = plot_record(
            series, info.step, info.site["longitude"] or 0.0, f"{info.target}, {info.unit}", info.simulated
        )
        with atomic_path(picture) as scratch:
            figure.savefig(scratch, dpi=110)
        columns = [f"Columns: {info.details['columns']}"] if "columns" in info.details else []
        levels = f"mean {np.nanmean(series['measured']):.4g}, most {np.nanmax(series['measured']):.4g}"
        show(*columns, f"{info.target} in {info.unit}: {levels}", f"A picture of it is {picture}")
    show(*info.notes)
    data = load_data(config)
    show(
        *data.notes[len(info.notes) :],
        *([f"{data.scored.any(1).sum()} issue times can be scored"] if "time" in series else []),
    )
