"""``solarnets prepare``."""

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Build the store, and say what it holds."""
    import numpy as np

    from solarnets.cli.output import show
    from solarnets.datamodules.readers.interface import stamp
    from solarnets.runs.data import load_data

    windows = load_data(config)
    store, layout = windows.store, windows.layout
    time, observed = store.series["time"], store.series["observed"]
    show(
        f"{len(time)} rows every {layout.step:g} s, from {stamp(time[0])} to {stamp(time[-1])}",
        f"{layout.target} in {layout.unit}: mean {np.nanmean(observed):.4g}, most {np.nanmax(observed):.4g}",
        *(f"{len(times)} {name} frames of {store.frame_shapes[name]}" for name, times in store.frame_times.items()),
        f"{windows.scored.any(1).sum()} issue times can be scored",
        *windows.notes,
        f"The store is {store.path}",
    )
