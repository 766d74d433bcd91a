"""Issue times, each with its history and its targets. No window spans a gap."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch

from solarnets.batch import TARGETS, Batch, Layout, _clear_sky_model
from solarnets.datamodules.frames import CAMERAS, Frames, _sources_in, nearest_within, views_of
from solarnets.datamodules.horizons import checked_leads
from solarnets.datamodules.plant import plant_clear_sky
from solarnets.datamodules.readers.interface import MINUTE, SECOND, WEATHER, stamp
from solarnets.datamodules.store import Record
from solarnets.datamodules.timeline import Timeline, _gather, _history_inputs
from solarnets.datamodules.weather._rows import WeatherRows
from solarnets.datamodules.weather._runs import WeatherRuns
from solarnets.errors import InputError, check_choice
from solarnets.solar._many import Skies
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.plant import Plant
from solarnets.solar.site import Site, sun_angles

SCORING_ELEVATION = 10.0  # degrees that the Sun must exceed at the issue and the valid time
PERSISTENCE_REACH = 180.0  # minutes, beyond which smart persistence is too weak to be a reference
SLOW_SOURCE_STEPS = 10  # table steps between two frames, beyond which a camera is too slow to set the issue times
_LONGEST_DAYTIME_GAP = 360 * MINUTE  # a longer one between two lit rows is taken for a night that was not recorded
_ROWS_AT_ONCE = 2**16  # whose targets are looked for, to keep the work arrays small

_Arrays = dict[str, np.ndarray]


def _as_tensors(arrays: _Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(values) for name, values in arrays.items()}


def _needs_any_hour(horizons: Sequence[float] | np.ndarray, has_weather: bool) -> bool:
    return has_weather or bool(max(horizons) > PERSISTENCE_REACH)


def _rows_with_values(series: _Arrays) -> _Arrays:
    """The series where ``observed`` is known. If it never is, one row in 1970 stands in, so that indexing works."""
    known = np.isfinite(series["observed"])
    if not known.any():
        return {name: 0 * values[:1] for name, values in series.items()}
    return {name: values[known] for name, values in series.items()}


def _chosen_cameras(store: Record, camera: str | None, max_gap: float, required: bool, all_views: bool) -> list[Frames]:
    """The cameras that the user's ``window.camera`` stands for."""
    if camera is None:
        return []
    sources = _sources_in(store)
    check_choice("window.camera", camera, list(dict.fromkeys([*CAMERAS, *sources, "all"])))
    present = [name for name in sources if camera in (name, "all")]
    if not present and required and camera != "all":
        raise InputError(
            f"{store.info.source} has no {camera} frames. Choose the data= that reads them, or "
            "experiment=station for irradiance alone."
        )
    most_views = None if all_views else 1
    return [Frames(store, name, max_gap, most_views) for name in present]


def _trained_cameras(store: Record, trained: Layout, max_gap: float) -> list[Frames]:
    """The cameras of a trained model, with the views and the step that it knows."""
    cameras = []
    for name, camera in trained.cameras.items():
        step = round(camera["step"] * SECOND)
        cameras.append(Frames(store, name, max_gap, views=camera["shape"][0], step=step))
    return cameras


class Windows:
    """A record cut into forecasts: one at each frame of ``camera``, or else at each row of the table.

    A gap is a step of more than ``max_gap`` usual ones between measured values. A shorter hole in the
    history holds the value before it, and a target in such a hole is not scored.

    Args:
        store: The data.
        horizons: Minutes ahead, multiples of the table's step; ``None`` for those that the data carries.
        camera: A source's name, or ``None``. With ``all``, each forecast gets the latest frame of every source,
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
        frames: How many of each source's last frames a batch holds as the clip ``<name>_clip``, with their times as
            ``<name>_clip_time``. A frame that is missing is blank, and its time is 0.
        stride: Usual steps of a source from one frame of its clip to the next.
        any_hour: Whether forecasts are issued at night and through gaps too, and every lit row is scored. By default
            they are if ``camera`` is ``all`` and there is none, with a weather model or a horizon over three hours.
        weather: A weather model's forecasts.

    Attributes:
        time: Every issue time, in UTC nanoseconds, ``(n,)``.
        leads: The horizons in nanoseconds, ascending, ``(horizon,)``.
        sun: Elevation and azimuth at each issue time, in degrees, ``(n, 2)``.
        measured: Whether each has a current measurement, ``(n,)``.
        scored: Where a forecast can be checked, ``(n, horizon)``.
        cameras: Their frames, by name. The first one's set the issue times.
        layout: What the batches hold.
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
        frames: int = 0,
        stride: int = 1,
        any_hour: bool | None = None,
        weather: WeatherRows | None = None,
    ) -> None:
        info = store.info
        if not 1 <= min_history <= history or max_gap < 1:
            raise InputError("window.min_history must be from 1 to window.history, and window.max_gap at least 1.")
        if not (isinstance(frames, int) and isinstance(stride, int) and frames >= 0 and stride >= 1):
            raise InputError("window.frames must be a whole number from 0, and window.stride one from 1.")
        self.store = store
        self.step = info.step
        self.min_elevation = min_elevation
        self._has_sensor = info.target in TARGETS
        held = camera == "all"

        if trained is None:
            cameras = _chosen_cameras(store, camera, max_gap, require_camera, all_views)
        else:
            cameras = _trained_cameras(store, trained, max_gap)
        self.cameras = {source.name: source for source in cameras}
        if frames and not cameras:
            raise InputError(
                f"window.frames={frames} asks for clips, and no frames of {info.source} are read. "
                "Choose the data= that has some, and name them as window.camera."
            )

        if horizons is None:
            horizons = info.details.get("members", {}).get("horizons")
        is_scored_on_rows = self._has_sensor and trained is None
        self.leads = checked_leads(horizons, info.step if is_scored_on_rows else None, info.source)
        self._estimates = not self.leads[0]
        self.weather = weather
        if any_hour is None:
            any_hour = held and _needs_any_hour(self.leads / MINUTE, weather is not None)
        self.any_hour = bool(any_hour) and not cameras and trained is None and self._has_sensor and not self._estimates

        if trained is None:
            self._check_values()
        self._series = _rows_with_values(store.series)
        self._timeline = Timeline(self._series["time"], info.step, max_gap)
        self.time = self._issue_times(held, trained)
        if self.any_hour:
            self.time = np.union1d(self.time, self._times_in_gaps())
        self.sun = self._sun_at_issue_times()

        self._current = self._current_rows(tolerance).astype("int32")  # each issue time's row in ``_series``, or -1
        self.measured = self._current >= 0

        lit = self._lit()
        if self.cameras and not self._has_sensor:
            self.scored = self._scorable_by_frames()
        else:
            self.scored = self._scorable_by_table(lit, min_history)
        self.layout = replace(self._describe(history, held, trained), frames=frames, stride=stride)
        self.notes = info.notes + self._gap_notes(lit) + self._view_notes() + (weather.notes if weather else [])
        self._runs = None if info.learns_plant and trained is None else self._weather_runs(None)
        if trained is None:
            self._check_daylight(lit)
            self._check_overlap()
            self._check_stretches(min_history)
            store._let_go()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def series(self) -> dict[str, np.ndarray]:
        """The store's series at the rows that have a value, with the clear sky that the batches hold."""
        return self._series

    def with_plant(self, plant: Plant) -> "Windows":
        """The same windows, with this plant's clear-sky power in their inputs and their layout."""
        windows = copy.copy(self)
        clear = plant_clear_sky(plant, self._series, self.store.info.interval)
        windows._series = {**self._series, "clear_sky": clear}
        windows.layout = replace(self.layout, plant=plant.to_plain())
        windows._runs = self._weather_runs(plant)
        return windows

    def with_history(self, history: int) -> "Windows":
        """The same windows, with only so many of the newest rows in their inputs."""
        windows = copy.copy(self)
        windows.layout = replace(self.layout, history=history)
        return windows

    def batch(self, rows: np.ndarray, frames: bool | Collection[str] = False, context: bool = False) -> Batch:
        """Some of the windows, as tensors on the CPU.

        Args:
            rows: Their positions among the issue times, ``(batch,)``.
            frames: Whether the inputs hold the cameras' frames, or the names of the cameras that are wanted.
            context: Whether the labels hold the frame before (``previous``) and those at the horizons (``future``).

        Returns:
            The batch, whose ``observed`` is NaN wherever a forecast is not scored.
        """
        targets = self._target_rows(rows)
        inputs = self._table_inputs(rows, targets)
        labels = self._table_labels(rows)
        for name, camera in self.cameras.items():
            position = camera.latest(inputs["time"])
            if self.layout.held:
                inputs[f"{name}_time"] = camera.times(position)
            if frames is True or (frames and name in frames):
                inputs |= self._frame_inputs(camera, position)
                inputs |= self._clip_inputs(camera, inputs["time"])
                labels |= self._frame_labels(camera, position)
                if context:
                    labels |= self._context_labels(camera, position, rows)
        scored_targets = np.where(self.scored[rows], targets, -1)
        observed = torch.from_numpy(_gather(self._series["observed"], scored_targets))
        return Batch(_as_tensors(inputs), observed, torch.from_numpy(rows.copy()), _as_tensors(labels))

    # The issue times, and their rows in the table

    def _first_camera(self) -> Frames | None:
        return next(iter(self.cameras.values()), None)

    def _issue_times(self, held: bool, trained: Layout | None) -> np.ndarray:
        """The first camera's times, the table's, or both."""
        if trained is None:
            row_times = self._series["time"]
        elif trained.history:
            row_times = self.store.series["time"]  # in operation, a row without a value gets a fallback
        else:
            row_times = self.store.series["time"][:0]  # the model reads no table

        camera = self._first_camera()
        if camera is None:
            return row_times
        is_slow = camera.step > SLOW_SOURCE_STEPS * self.step
        if held and is_slow and len(row_times):
            return row_times
        if not held and trained is None:
            return camera.time
        camera_is_down = camera.age(row_times) > camera.max_gap
        return np.union1d(camera.time, row_times[camera_is_down])

    def _times_in_gaps(self) -> np.ndarray:
        """Steps back from the row after each gap, as far as a horizon reaches."""
        missing = np.minimum((np.diff(self.time) - self.step // 2) // self.step, self.leads[-1] // self.step + 1).clip(
            0
        )
        steps_back = np.arange(missing.sum()) - (missing.cumsum() - missing).repeat(missing) + 1
        return self.time[1:].repeat(missing) - steps_back * self.step

    def _weather_runs(self, plant: Plant | None) -> WeatherRuns | None:
        if self.weather is None:
            return None
        layout = self.layout
        runs = WeatherRuns(layout)
        skies = Skies(layout.target, _clear_sky_model(layout), sites=[plant or Site(**layout.site)])
        for fault in runs.take([(0, self.weather, layout.unit)], skies).values():
            raise InputError(fault)
        return runs

    def _sun_at_issue_times(self) -> np.ndarray:
        if self.any_hour:
            middle = self.time - self.store.info.interval // 2
            return sun_angles(middle, Site(**self.store.info.site)).astype("float32")
        if self.cameras:
            return sun_angles(self.time, Site(**self.store.info.site)).astype("float32")
        series = self.store.series
        position = np.searchsorted(series["time"], self.time)
        return np.stack([series["elevation"][position], series["azimuth"][position]], 1)

    def _current_rows(self, tolerance_s: float | None) -> np.ndarray:
        """The last row up to each issue time. An estimate gets the row whose mean is centred nearest to its frame."""
        tolerance = self.step if tolerance_s is None else int(tolerance_s * SECOND)
        if not self._estimates:
            return self._timeline.current(self.time, tolerance)
        middles = self._series["time"] - self.store.info.interval // 2
        return nearest_within(middles, self.time, tolerance)

    def _target_rows(self, rows: np.ndarray | slice) -> np.ndarray:
        """The positions in ``_series`` that score these issue times, or -1, ``(row, horizon)``."""
        if self._estimates:
            return self._current[rows, None]
        if self.any_hour:
            return nearest_within(self._series["time"], self.time[rows, None] + self.leads, self.step // 2)
        return self._timeline.ahead(self._current[rows], self.time[rows, None] + self.leads)

    def _later_frames(self, rows: np.ndarray) -> np.ndarray:
        """The first camera's positions at the horizons, or -1, ``(row, horizon)``."""
        first_camera, *_ = self.cameras.values()
        return first_camera.nearest(self.time[rows, None] + self.leads)

    # What can be scored

    def _lit(self) -> np.ndarray:
        """Which rows of the table have the Sun high enough to be scored."""
        elevation = self._series["elevation"]
        has_clear_sky = np.isfinite(self._series["clear_sky"])
        if self.store.info.learns_plant:  # the series is all NaN until a fold has learned its plant
            has_clear_sky = elevation >= MIN_ELEVATION
        return has_clear_sky & (elevation > self.min_elevation)

    def _lit_issue_times(self) -> np.ndarray:
        elevation = self.sun[:, 0]
        return elevation > self.min_elevation

    def _scorable_by_table(self, lit: np.ndarray, min_history: int) -> np.ndarray:
        """Where a forecast can be checked against a measurement, ``(n, horizon)``."""
        sound = lit & (self._series.get("fault", 0) == 0)
        oldest_lag = 0 if self._estimates else min_history - 1
        oldest_row = self._timeline.behind(self._current, np.array([oldest_lag]))
        has_history = oldest_row[:, 0] >= 0
        sound_issue = self.any_hour | (self.measured & has_history & sound[self._current])
        scored = np.empty((len(self), len(self.leads)), bool)
        for start in range(0, len(self), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            targets = self._target_rows(rows)
            scored[rows] = sound_issue[rows, None] & (targets >= 0) & sound[targets]
        return scored

    def _scorable_by_frames(self) -> np.ndarray:
        """Where a forecast can be checked against a later frame, ``(n, horizon)``."""
        rows = np.arange(len(self))
        later = self._later_frames(rows)
        lit = self._lit_issue_times()
        has_later_frame = later > rows[:, None]
        return lit[:, None] & has_later_frame & lit[later]

    # What the model and the user are told

    def _describe(self, history: int, held: bool, trained: Layout | None) -> Layout:
        info = self.store.info
        reads_table = self._has_sensor and not self._estimates
        has_weather = any(name in self.store.series for name in WEATHER)
        reads_weather = "infrared" in self.cameras or (held and has_weather and not self.any_hour)
        return Layout(
            target=info.target,
            unit=info.unit,
            horizons=(self.leads / MINUTE).tolist(),
            step=info.step / SECOND,
            history=history if reads_table else 0,
            interval=info.interval / SECOND,
            site=info.site,
            clear_sky=info.clear_sky,
            cameras={name: frames.describe() for name, frames in self.cameras.items()},
            held=held,
            weather=trained.weather if trained else reads_weather,
            classes=info.details.get("sky_types", []) if self._estimates else [],
            simulated=info.simulated,
            weather_model=trained.weather_model if trained else self._weather_model(),
        )

    def _weather_model(self) -> dict[str, list[str]]:
        return {} if self.weather is None else {"variables": list(self.weather.variables)}

    def _gap_notes(self, lit: np.ndarray) -> list[str]:
        before = self._timeline.before_gaps()
        starts = self._series["time"][before]
        ends = self._series["time"][before + 1]
        both_lit = lit[before] & lit[before + 1]
        in_daytime = both_lit & (ends - starts < _LONGEST_DAYTIME_GAP)
        if not in_daytime.any():
            return []
        first = in_daytime.argmax()
        span = f"{stamp(starts[first])} to {stamp(ends[first])}"
        consequence = "" if self.any_hour else " No forecast spans one."
        return [f"Gaps in daytime: {in_daytime.sum()}, the first from {span}.{consequence}"]

    def _view_notes(self) -> list[str]:
        camera = self.cameras.get("images")
        if camera and len(camera.views) < len(views_of(self.store, "images")):
            return ["This experiment reads the first all-sky camera alone."]
        return []

    def _check_values(self) -> None:
        info = self.store.info
        known = np.isfinite(self.store.series["observed"])
        if self._has_sensor and known.sum() < 2:
            raise InputError(f"{info.source} has no usable {info.target} values. Check the column and its unit.")

    def _check_daylight(self, lit_rows: np.ndarray) -> None:
        lit = lit_rows if self._has_sensor else self._lit_issue_times()
        if not lit.any():
            raise InputError(
                f"{self.store.info.source} has no value with the Sun above {self.min_elevation:g} degrees. "
                "Give daytime data, or check data.timezone and the signs of site.latitude and site.longitude."
            )

    def _check_overlap(self) -> None:
        if not self._has_sensor or self.measured.any():
            return
        row_times = self._series["time"]
        frames = f"{stamp(self.time[0])} to {stamp(self.time[-1])}"
        rows = f"{stamp(row_times[0])} to {stamp(row_times[-1])}"
        raise InputError(
            f"{self.store.info.source}: no frame ({frames}) falls on a measured time ({rows}). "
            "Check both clocks and zones."
        )

    def _check_stretches(self, min_history: int) -> None:
        never_scored = self.leads[~self.scored.any(0)]
        if not len(never_scored):
            return
        history = (min_history - 1) * self.step if self._has_sensor else 0
        needed = (history + never_scored[0]) / MINUTE
        raise InputError(
            f"{self.store.info.source} has no daytime stretch of {needed:g} minutes without a gap. "
            "Give more data, shorter horizons or a larger window.max_gap."
        )

    # The parts of a batch

    def _table_inputs(self, rows: np.ndarray, targets: np.ndarray) -> _Arrays:
        series = self._series
        current = self._current[rows]
        inputs = {"time": self.time[rows], "sun": self.sun[rows]}
        if self._has_sensor:
            inputs["clear_sky"] = _gather(series["clear_sky"], targets)
        if self.layout.history:
            inputs |= _history_inputs(self._timeline, series, current, self.layout.history)
        if self._runs:
            inputs |= self._runs.inputs(np.zeros(len(current), int), inputs["time"])
        if self.layout.weather:
            absent = np.full(len(rows), np.nan, dtype="float32")
            columns = [_gather(series[name], current) if name in series else absent for name in WEATHER]
            inputs["weather"] = np.stack(columns, 1)
        return inputs

    def _table_labels(self, rows: np.ndarray) -> _Arrays:
        labels = {}
        if not self._has_sensor:
            labels["scored"] = self.scored[rows]
        names = ["sky", "sky_type"] if self.layout.classes else ["sky"]
        for name in names:
            if name in self._series:
                classes = _gather(self._series[name], self._current[rows])
                labels[name] = np.nan_to_num(classes, nan=-1).astype("int64")
        return labels

    def _frame_inputs(self, camera: Frames, position: np.ndarray) -> _Arrays:
        inputs = {camera.name: camera.load(position)}
        if camera.name == "field" and "wind" in self.store.frame_times:
            inputs["wind"] = camera.load(position, "wind")
        return inputs

    def _clip_inputs(self, camera: Frames, issue: np.ndarray) -> _Arrays:
        if not self.layout.frames:
            return {}
        position = camera._clip(issue, self.layout.frames, self.layout.stride)
        return {f"{camera.name}_clip": camera.load(position), f"{camera.name}_clip_time": camera.times(position)}

    def _frame_labels(self, camera: Frames, position: np.ndarray) -> _Arrays:
        """The truth that readers store beside a camera's frames."""
        stored = self.store.frame_times
        if camera.name == "members" and "station_observed" in stored:
            return {"station_observed": camera.load(position, "station_observed")}
        if camera.name == "infrared" and "cloud_mask" in stored:
            return {"cloud_mask": self._cloud_masks(camera.times(position))}
        return {}

    def _cloud_masks(self, frame_time: np.ndarray) -> np.ndarray:
        """The user's masks of these infrared frames, ``(batch, height, width)``; all -1 for a frame without one."""
        shape = self.store.frame_shapes["cloud_mask"]
        if shape != self.store.frame_shapes["infrared"]:
            raise InputError(f"The masks in data.mask_labels are {shape}, unlike the frames. Resize them.")
        found = nearest_within(self.store.frame_times["cloud_mask"], frame_time, 0)
        masks = self.store.frames("cloud_mask", found).astype("int8")
        masks[found < 0] = -1
        return masks

    def _context_labels(self, camera: Frames, position: np.ndarray, rows: np.ndarray) -> _Arrays:
        """The frame before each one, and those at the horizons, which are blank where they are not scored."""
        before = (position - 1).clip(min=-1)
        later = self._later_frames(rows)
        is_scored = self.scored[rows] & (later > position[:, None])
        later = np.where(is_scored, later, -1)
        labels = {"previous": camera.load(before), "previous_time": camera.times(before), "future": camera.load(later)}
        if camera.name == "images":
            valid = self.time[rows, None] + self.leads
            sun = sun_angles(valid.ravel(), Site(**self.layout.site))
            labels["future_sun"] = sun.astype("float32").reshape(*later.shape, 2)  # (batch, horizon, 2)
        if camera.name == "field" and "field_clear_sky" in self.store.frame_times:
            labels["future_clear_sky"] = camera.load(later, "field_clear_sky")
        return labels
