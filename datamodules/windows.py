"""Issue times, each with its history and its targets. No window spans a gap."""

from collections.abc import Sequence

import numpy as np
import torch

from solarnets.batch import Batch, Layout
from solarnets.datamodules.readers.interface import MINUTE, SECOND, WEATHER, stamp, usual_step
from solarnets.datamodules.store import Store
from solarnets.errors import InputError

SCORING_ELEVATION = 10.0  # degrees that the Sun must exceed at the issue and the valid time


def _checked_horizons(horizons: Sequence[float], step: int, source: str) -> np.ndarray:
    """Minutes as ascending nanoseconds."""
    numbers = isinstance(horizons, Sequence) and all(isinstance(h, int | float) and 0 < h < 1e5 for h in horizons)
    if not numbers or not horizons or len(set(horizons)) < len(horizons):
        raise InputError(f"horizons={horizons} cannot be used. Give distinct minutes above 0, such as horizons=[3,8]")
    steps = np.sort(horizons) * MINUTE / step
    if (np.abs(steps - steps.round()) > 0.02).any() or steps[0] < 0.5:
        raise InputError(
            f"{source} has a row every {step / SECOND:g} s, and horizons={list(horizons)} minutes are not all "
            f"multiples of that. Use for example horizons=[{step / MINUTE:g},{2 * step / MINUTE:g}]"
        )
    return (np.sort(horizons) * MINUTE).round().astype("int64")


def _gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values[rows]``, NaN where a row is -1."""
    return np.where(rows >= 0, values[rows], np.float32("nan"))


class Windows:
    """A store cut into forecasts: one at each frame of ``camera``, or else at each row of the table.

    A gap is a step of more than ``max_gap`` usual ones between measured values. A shorter hole in the
    history holds the value before it, and a target in such a hole is not scored.

    Args:
        store: The data.
        horizons: Minutes ahead, multiples of the table's step.
        camera: The name of the camera, or ``None``.
        history: Rows given to the model. Those from before a gap are NaN.
        min_history: Rows that must have passed since the last gap.
        max_gap: In usual steps.

    Attributes:
        time: Every issue time, ``(n,)``.
        scored: Where a forecast can be checked, ``(n, horizon)``.
        notes: What the user should know of the data and its windows.
    """

    def __init__(
        self,
        store: Store,
        horizons: Sequence[float],
        camera: str | None = None,
        history: int = 40,
        min_history: int = 6,
        max_gap: float = 3.0,
    ) -> None:
        info = store.info
        if not 1 <= min_history <= history or max_gap < 1:
            raise InputError("window.min_history must be from 1 to window.history, and window.max_gap at least 1.")
        if camera is not None and camera not in store.frame_times:
            raise InputError(f"{info.source} has no {camera} frames. Use experiment=station for irradiance alone.")
        self.store, self.camera, self.step = store, camera, info.step
        self.leads = _checked_horizons(horizons, info.step, info.source)
        measured = np.isfinite(store.series["observed"])
        if measured.sum() < 2:
            raise InputError(f"{info.source} has no usable {info.target} values. Check the column and its unit.")
        self._series = {name: values[measured] for name, values in store.series.items()}
        rows = self._series["time"]
        self._segment = np.concatenate([[0], np.cumsum(np.diff(rows) > (max_gap + 0.25) * info.step)])

        if camera is None:
            self.time, self._sun = rows, np.stack([self._series["elevation"], self._series["azimuth"]], 1)
        else:
            self.time, self._sun = store.frame_times[camera], store.frame_suns[camera]
        latest = np.searchsorted(rows, self.time, "right") - 1
        self._current = np.where(self.time - rows[latest] < info.step, latest, -1)
        self._targets = self._find_targets()
        lit = (self._series["elevation"] > SCORING_ELEVATION) & np.isfinite(self._series["clear_sky"])
        settled = self._history_rows(self._current, np.array([min_history - 1]))[:, 0] >= 0
        self.scored = (settled & lit[self._current])[:, None] & (self._targets >= 0) & lit[self._targets]

        self.layout = Layout(
            target=info.target,
            unit=info.unit,
            horizons=(self.leads / MINUTE).tolist(),
            step=info.step / SECOND,
            history=history,
            interval=info.interval / SECOND,
            site=info.site,
            clear_sky=info.clear_sky,
            frame_shape=store.frame_shapes[camera] if camera else None,
            max_frame_gap=max_gap * usual_step(self.time) / SECOND if camera and len(self.time) > 1 else 0.0,
            simulated=info.simulated,
        )
        self.notes = info.notes + self._gap_notes(lit)
        self._check_not_empty(lit, min_history)

    def _find_targets(self) -> np.ndarray:
        rows = self._series["time"]
        valid = self.time[:, None] + self.leads
        nearest = (np.searchsorted(rows, valid + self.step // 2, "left") - 1).clip(min=0)
        found = (np.abs(rows[nearest] - valid) <= self.step // 2) & (nearest > self._current[:, None])
        joined = (self._current[:, None] >= 0) & (self._segment[nearest] == self._segment[self._current, None])
        return np.where(found & joined, nearest, -1)

    def _history_rows(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        rows = self._series["time"]
        found = np.searchsorted(rows, rows[current, None] - lags * self.step + self.step // 4, "right") - 1
        found = np.minimum(found, current[:, None])
        return np.where(self._segment[found] == self._segment[current, None], found, -1)

    def _gap_notes(self, lit: np.ndarray) -> list[str]:
        rows = self._series["time"]
        before = np.flatnonzero(np.diff(self._segment))
        before = before[lit[before] & lit[before + 1] & (rows[before + 1] - rows[before] < 360 * MINUTE)]
        if not len(before):
            return []
        first = f"{stamp(rows[before[0]])} to {stamp(rows[before[0] + 1])}"
        return [f"Gaps in daytime: {len(before)}, the first from {first}. No forecast spans one."]

    def _check_not_empty(self, lit: np.ndarray, min_history: int) -> None:
        source = self.store.info.source
        if not lit.any():
            raise InputError(
                f"{source} has no value with the Sun above {SCORING_ELEVATION:g} degrees. "
                "Give daytime data, or check data.timezone and the signs of site.latitude and site.longitude."
            )
        if not (self._current >= 0).any():
            raise InputError(f"{source}: no frame falls on a measured time. Check both clocks.")
        if not self.scored.all(1).any():
            need = ((min_history - 1) * self.step + self.leads[-1]) / MINUTE
            raise InputError(
                f"{source} has no daytime stretch of {need:g} minutes without a gap. "
                "Give more data, shorter horizons or a larger window.max_gap."
            )

    def __len__(self) -> int:
        return len(self.time)

    def batch(self, rows: np.ndarray, frames: bool = False) -> Batch:
        """The windows at positions ``rows``, with their frames if asked."""
        series, current = self._series, self._current[rows]
        past = self._history_rows(current, np.arange(self.layout.history)[::-1])
        absent = np.full(1, np.nan, dtype="float32")
        inputs = {
            "time": self.time[rows],
            "history": _gather(series["observed"], past),
            "history_clear_sky": _gather(series["clear_sky"], past),
            "clear_sky": _gather(series["clear_sky"], self._targets[rows]),
            "sun": self._sun[rows],
        }
        labels = {}
        if self.camera is not None:
            weather = [_gather(series[n], current) if n in series else absent.repeat(len(rows)) for n in WEATHER]
            inputs["weather"] = np.stack(weather, 1)
            if "sky" in series:
                labels["sky"] = np.nan_to_num(_gather(series["sky"], current), nan=-1).astype("int64")
            if frames:
                inputs["frame"] = self.store.frames(self.camera, rows).astype("float32")
                if "cloud_mask" in self.store.frame_times:
                    labels["cloud_mask"] = self._mask_labels(rows)
        observed = _gather(series["observed"], np.where(self.scored[rows], self._targets[rows], -1))
        return Batch(
            {name: torch.from_numpy(values) for name, values in inputs.items()},
            torch.from_numpy(observed),
            torch.tensor(rows),
            {name: torch.from_numpy(values) for name, values in labels.items()},
        )

    def _mask_labels(self, rows: np.ndarray) -> np.ndarray:
        shape, labelled = self.store.frame_shapes["cloud_mask"], self.store.frame_times["cloud_mask"]
        if shape != self.layout.frame_shape:
            raise InputError(f"The masks in data.mask_labels are {shape}, not {self.layout.frame_shape}. Resize them.")
        masks = np.full((len(rows), *shape), -1, dtype="int8")
        if (found := np.isin(self.time[rows], labelled)).any():
            masks[found] = self.store.frames("cloud_mask", np.searchsorted(labelled, self.time[rows][found]))
        return masks
