"""Issue times, each with its history and its targets. No window spans a gap."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch

from solarnets.batch import TARGETS, Batch, Layout
from solarnets.datamodules.frames import CAMERAS, Frames, nearest_within, views_of
from solarnets.datamodules.horizons import on_rows
from solarnets.datamodules.plant import plant_clear_sky
from solarnets.datamodules.readers.interface import MINUTE, SECOND, WEATHER, stamp
from solarnets.datamodules.store import Record
from solarnets.errors import InputError, check_choice
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site, sun_angles

SCORING_ELEVATION = 10.0  # degrees that the Sun must exceed at the issue and the valid time


def _checked_horizons(horizons: Sequence[float], step: int | None, source: str) -> np.ndarray:
    """Minutes as ascending nanoseconds."""
    numbers = isinstance(horizons, Sequence) and all(isinstance(h, int | float) and 0 <= h < 1e5 for h in horizons)
    if not numbers or not horizons or len(set(horizons)) < len(horizons) or (0 in horizons and len(horizons) > 1):
        raise InputError(f"horizons={horizons} cannot be used. Give distinct minutes above 0, such as horizons=[3,8]")
    if step and horizons[0] and not on_rows(horizons, step).all():
        raise InputError(
            f"{source} has a row every {step / SECOND:g} s, and horizons={list(horizons)} minutes are not all "
            f"multiples of that. Use for example horizons=[{step / MINUTE:g},{2 * step / MINUTE:g}]"
        )
    return (np.sort(horizons) * MINUTE).round().astype("int64")


def _gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values[rows]``, NaN where a row is -1."""
    return np.where(rows >= 0, values[rows], np.float32("nan"))


class Windows:
    """A record cut into forecasts: one at each frame of ``camera``, or else at each row of the table.

    A gap is a step of more than ``max_gap`` usual ones between measured values. A shorter hole in the
    history holds the value before it, and a target in such a hole is not scored.

    Args:
        store: The data.
        horizons: Minutes ahead, multiples of the table's step; ``None`` for those that the data carries.
        camera: One of ``CAMERAS``, or ``None``. With ``all``, each forecast gets the latest frame of every camera,
            and while the first is down, forecasts are issued at the table's rows.
        history: Rows given to the model. Those from before a gap are NaN.
        min_history: Rows that must have passed since the last gap.
        max_gap: In usual steps.
        tolerance: Seconds within which a frame is paired with a row; by default the table's step.
        min_elevation: Degrees that the Sun must exceed for a row to be scored.
        require_camera: False lets data without that camera pass.
        all_views: Whether every all-sky camera is read, or the first.
        trained: In operation, the model's layout. Nothing need be scorable then, and every row without a
            current frame is an issue time.

    Attributes:
        time: Every issue time, ``(n,)``.
        sun: Elevation and azimuth at each, ``(n, 2)``.
        measured: Whether each has a current measurement, ``(n,)``.
        scored: Where a forecast can be checked, ``(n, horizon)``.
        notes: What the user should know of the data and its windows.
    """

    def __init__(
        self,
        store: Record,
        horizons: Sequence[float] | None,
        camera: str | None = None,
        history: int = 40,
        min_history: int = 6,
        max_gap: float = 3.0,
        tolerance: float | None = None,
        min_elevation: float = SCORING_ELEVATION,
        require_camera: bool = True,
        all_views: bool = False,
        trained: Layout | None = None,
    ) -> None:
        info = store.info
        if not 1 <= min_history <= history or max_gap < 1:
            raise InputError("window.min_history must be from 1 to window.history, and window.max_gap at least 1.")
        self.store, self.step, self.min_elevation = store, info.step, min_elevation
        self.cameras = self._open_cameras(camera, max_gap, require_camera, None if all_views else 1, trained)
        sensed = info.target in TARGETS
        if horizons is None:
            horizons = info.details.get("members", {}).get("horizons")
        self.leads = _checked_horizons(horizons, info.step if sensed else None, info.source)
        self._estimates = not self.leads[0]

        known = np.isfinite(store.series["observed"])
        if sensed and trained is None and known.sum() < 2:
            raise InputError(f"{info.source} has no usable {info.target} values. Check the column and its unit.")
        self._series = {n: values[known] if known.any() else 0 * values[:1] for n, values in store.series.items()}
        rows = self._series["time"]
        self._segment = np.concatenate([[0], np.cumsum(np.diff(rows) > (max_gap + 0.25) * info.step)])
        self._issue(
            rows if trained is None else store.series["time"][: None if trained.history else 0],
            camera == "all",
            trained is not None,
        )
        self._pair(info.step if tolerance is None else int(tolerance * SECOND))
        self.measured = self._current >= 0

        lit = self._lit()
        self.scored = self._scorable(lit, min_history)
        if not sensed and self.cameras:
            later, high = self._later_frames(np.arange(len(self))), self.sun[:, 0] > min_elevation
            self.scored = high[:, None] & (later > np.arange(len(self))[:, None]) & high[later]
        weather = camera == "all" and bool(set(WEATHER) & set(store.series))
        self.layout = Layout(
            target=info.target,
            unit=info.unit,
            horizons=(self.leads / MINUTE).tolist(),
            step=info.step / SECOND,
            history=history if sensed and not self._estimates else 0,
            interval=info.interval / SECOND,
            site=info.site,
            clear_sky=info.clear_sky,
            cameras={name: frames.describe() for name, frames in self.cameras.items()},
            held=camera == "all",
            weather=trained.weather if trained else "infrared" in self.cameras or weather,
            classes=info.details.get("sky_types", []) if self._estimates else [],
            simulated=info.simulated,
        )
        self.notes = info.notes + self._gap_notes(lit)
        if "images" in self.cameras and len(self.cameras["images"].views) < len(views_of(store, "images")):
            self.notes.append("This experiment reads the first all-sky camera alone.")
        if trained is None:
            self._check_scorable(lit, min_history)

    def with_plant(self, plant: Plant) -> "Windows":
        """The same windows, with this plant's clear-sky power in their inputs and their layout."""
        windows = copy.copy(self)
        clear = plant_clear_sky(plant, self._series, self.store.info.interval)
        windows._series = {**self._series, "clear_sky": clear}
        windows.layout = replace(self.layout, plant=plant.to_plain())
        return windows

    @property
    def series(self) -> dict[str, np.ndarray]:
        """The store's series at the rows that have a value, with the clear sky that the batches hold."""
        return self._series

    def _lit(self) -> np.ndarray:
        """Which rows have the Sun high enough to be scored."""
        has_clear_sky = np.isfinite(self._series["clear_sky"])
        if self.store.info.learns_plant:
            has_clear_sky = self._series["elevation"] >= MIN_ELEVATION
        return has_clear_sky & (self._series["elevation"] > self.min_elevation)

    def _scorable(self, lit: np.ndarray, min_history: int) -> np.ndarray:
        """Where a forecast can be checked against the table, ``(n, horizon)``."""
        sound = lit & (self._series.get("fault", 0) == 0)
        oldest_needed = np.array([0 if self._estimates else min_history - 1])
        settled = self._history_rows(self._current, oldest_needed)[:, 0] >= 0
        issued = self.measured & settled & sound[self._current]
        return issued[:, None] & (self._targets >= 0) & sound[self._targets]

    def _open_cameras(
        self, camera: str | None, max_gap: float, required: bool, views: int | None, trained: Layout | None
    ) -> dict[str, Frames]:
        if trained is not None:
            known = trained.cameras.items()
            return {n: Frames(self.store, n, max_gap, c["shape"][0], round(c["step"] * SECOND)) for n, c in known}
        if camera is None:
            return {}
        check_choice("window.camera", camera, (*CAMERAS, "all"))
        names = [name for name in CAMERAS if camera in (name, "all") and views_of(self.store, name)]
        if not names and required and camera != "all":
            raise InputError(
                f"{self.store.info.source} has no {camera} frames. Choose the data= that reads them, or "
                "experiment=station for irradiance alone."
            )
        return {name: Frames(self.store, name, max_gap, views) for name in names}

    def _issue(self, rows: np.ndarray, held: bool, live: bool) -> None:
        """Set the issue times, and the Sun's position at them."""
        first = next(iter(self.cameras.values()), None)
        if first is None or (held and len(rows) and first.step > 10 * self.step):  # a slow source does not set the pace
            self.time = rows
        elif held or live:
            self.time = np.union1d(first.time, rows[rows - first.times(first.latest(rows)) > first.max_gap])
        else:
            self.time = first.time
        if first is None:
            position, series = np.searchsorted(self.store.series["time"], self.time), self.store.series
            self.sun = np.stack([series["elevation"][position], series["azimuth"][position]], 1)
        else:
            self.sun = sun_angles(self.time, Site(**self.store.info.site)).astype("float32")

    def _pair(self, tolerance: int) -> None:
        """Find each issue time's own row, and its rows at the horizons."""
        rows = self._series["time"]
        if self._estimates:
            self._current = nearest_within(rows - self.store.info.interval // 2, self.time, tolerance)
            self._targets = self._current[:, None]
            return
        latest = np.searchsorted(rows, self.time, "right") - 1
        self._current = np.where(self.time - rows[latest] < tolerance, latest, -1)
        nearest, current = nearest_within(rows, self.time[:, None] + self.leads, self.step // 2), self._current[:, None]
        joined = (current >= 0) & (nearest > current) & (self._segment[nearest] == self._segment[current])
        self._targets = np.where(joined, nearest, -1)

    def _history_rows(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        rows = self._series["time"]
        wanted = rows[current, None] - lags * self.step + self.step // 4
        found = (current[:, None] - lags).clip(min=0)  # right wherever no row is missing, and much cheaper
        wrong = (rows[found] > wanted) | (rows[found] <= wanted - self.step // 2)
        found[wrong] = np.searchsorted(rows, wanted[wrong], "right") - 1
        found = np.minimum(found, current[:, None])
        return np.where(self._segment[found] == self._segment[current, None], found, -1)

    def _later_frames(self, rows: np.ndarray) -> np.ndarray:
        return next(iter(self.cameras.values())).nearest(self.time[rows, None] + self.leads)

    def _gap_notes(self, lit: np.ndarray) -> list[str]:
        rows = self._series["time"]
        before = np.flatnonzero(np.diff(self._segment))
        before = before[lit[before] & lit[before + 1] & (rows[before + 1] - rows[before] < 360 * MINUTE)]
        if not len(before):
            return []
        first = f"{stamp(rows[before[0]])} to {stamp(rows[before[0] + 1])}"
        return [f"Gaps in daytime: {len(before)}, the first from {first}. No forecast spans one."]

    def _check_scorable(self, lit: np.ndarray, min_history: int) -> None:
        source, sensed = self.store.info.source, self.layout.target in TARGETS
        if not (lit if sensed else self.sun[:, 0] > self.min_elevation).any():
            raise InputError(
                f"{source} has no value with the Sun above {self.min_elevation:g} degrees. "
                "Give daytime data, or check data.timezone and the signs of site.latitude and site.longitude."
            )
        if sensed and not self.measured.any():
            frames, rows = (f"{stamp(time[0])} to {stamp(time[-1])}" for time in (self.time, self._series["time"]))
            raise InputError(
                f"{source}: no frame ({frames}) falls on a measured time ({rows}). Check both clocks and zones."
            )
        if not self.scored.any(0).all():
            need = ((min_history - 1) * self.step * sensed + self.leads[~self.scored.any(0)][0]) / MINUTE
            raise InputError(
                f"{source} has no daytime stretch of {need:g} minutes without a gap. "
                "Give more data, shorter horizons or a larger window.max_gap."
            )

    def __len__(self) -> int:
        return len(self.time)

    def batch(self, rows: np.ndarray, frames: bool | Collection[str] = False, context: bool = False) -> Batch:
        """The windows at positions ``rows``, with the frames of all or some cameras. See ``Reading``."""
        series, current, time = self._series, self._current[rows], self.time[rows]
        inputs = {"time": time, "sun": self.sun[rows]}
        labels = {}
        if self.layout.target in TARGETS:
            inputs["clear_sky"] = _gather(series["clear_sky"], self._targets[rows])
        else:
            labels["scored"] = self.scored[rows]
        if self.layout.history:
            past = self._history_rows(current, np.arange(self.layout.history)[::-1])
            inputs["history"] = _gather(series["observed"], past)
            inputs["history_clear_sky"] = _gather(series["clear_sky"], past)
        if self.layout.weather:
            absent = np.full(len(rows), np.nan, dtype="float32")
            inputs["weather"] = np.stack([_gather(series[n], current) if n in series else absent for n in WEATHER], 1)
        for name in ("sky", "sky_type") if self.layout.classes else ("sky",):
            if name in series:
                labels[name] = np.nan_to_num(_gather(series[name], current), nan=-1).astype("int64")
        for name, camera in self.cameras.items():
            position = camera.latest(time)
            if self.layout.held:
                inputs[f"{name}_time"] = camera.times(position)
            if frames is True or (frames and name in frames):
                inputs[name] = camera.load(position)
                self._add_parts(camera, position, inputs, labels)
                if context:
                    self._add_context(camera, position, rows, labels)
        observed = _gather(series["observed"], np.where(self.scored[rows], self._targets[rows], -1))
        tensors = [{name: torch.from_numpy(values) for name, values in part.items()} for part in (inputs, labels)]
        return Batch(tensors[0], torch.from_numpy(observed), torch.from_numpy(rows.copy()), tensors[1])

    def _add_parts(self, camera: Frames, position: np.ndarray, inputs: dict, labels: dict) -> None:
        """What readers store beside a camera's frames."""
        stored = self.store.frame_times
        if camera.name == "field" and "wind" in stored:
            inputs["wind"] = camera.load(position, "wind")
        if camera.name == "members" and "station_observed" in stored:
            labels["station_observed"] = camera.load(position, "station_observed")
        if camera.name == "infrared" and "cloud_mask" in stored:
            if (shape := self.store.frame_shapes["cloud_mask"]) != self.store.frame_shapes["infrared"]:
                raise InputError(f"The masks in data.mask_labels are {shape}, unlike the frames. Resize them.")
            found = nearest_within(stored["cloud_mask"], camera.times(position), 0)
            masks = self.store.frames("cloud_mask", found).astype("int8")
            labels["cloud_mask"] = np.where(found[:, None, None] >= 0, masks, np.int8(-1))

    def _add_context(self, camera: Frames, position: np.ndarray, rows: np.ndarray, labels: dict) -> None:
        before, later = (position - 1).clip(min=-1), self._later_frames(rows)
        later = np.where(self.scored[rows] & (later > position[:, None]), later, -1)
        labels.update(previous=camera.load(before), previous_time=camera.times(before), future=camera.load(later))
        if camera.name == "images":
            valid = (self.time[rows, None] + self.leads).ravel()
            labels["future_sun"] = (
                sun_angles(valid, Site(**self.layout.site)).astype("float32").reshape(*later.shape, 2)
            )
        if camera.name == "field" and "field_clear_sky" in self.store.frame_times:
            labels["future_clear_sky"] = camera.load(later, "field_clear_sky")
