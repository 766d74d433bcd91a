"""Whether a camera's clock agrees with the Sun and with its sensor."""

import numpy as np

from solarnets.batch import TARGETS
from solarnets.datamodules.frames import Frames, nearest_within
from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.datamodules.store import Record
from solarnets.solar.site import Site, sun_angles

FRAME_RUNS = 15  # stretches of consecutive frames that are compared with the sensor
FRAME_RUN = 100  # frames in each
LEAST_EVIDENCE = 4.5  # standard errors by which changes in the frames must follow those of the sensor

_MAX_GAP = 3.0  # usual steps
_SAMPLED_FRAMES = 2000
_NIGHT = -8.0  # degrees of elevation under which no frame is bright
_FRAMES_AT_ONCE = 12  # so few that the Sun stays on one pixel
_SATURATED = 250  # of 255, in every colour
_FINE_REACH = 30 * MINUTE  # within which every lag is tried; beyond it, only those of zones
_MOST_FINE_LAGS = 240
_ZONE_LAGS = np.arange(-24, 25) * 30 * MINUTE
_TOLERATED_LAG = 90 * SECOND
_LEAST_LEAD = 1.7  # times the evidence of the best tolerated lag, that another must have


def _sunshine(frames: np.ndarray) -> np.ndarray:
    """For a few consecutive frames, signs of sunshine, ``(frame, sign)``.

    They are the Sun's glare and its contrast, and in colour also the blue sky around it and the area that it saturates.
    """
    in_colour = frames.ndim == 5  # (time, view, height, width, channel)
    whiteness = (frames[:, 0].min(3) if in_colour else frames).astype("float32")
    usually_bright = np.quantile(whiteness, 0.75, 0) + 0.1 * whiteness.mean(0)
    row, column = np.unravel_index(usually_bright.argmax(), usually_bright.shape)
    glare = whiteness[:, row, column]
    contrast = whiteness.max((1, 2)) - np.median(whiteness, (1, 2))
    if not in_colour:
        return np.stack([glare, contrast], 1)
    reach = max(2, whiteness.shape[1] // 32)
    blueness = frames[:, 0, ..., 2] - whiteness
    near_sun = blueness[:, max(0, row - reach) : row + reach + 1, max(0, column - reach) : column + reach + 1]
    saturated = (whiteness >= _SATURATED).sum((1, 2))
    return np.stack([glare, contrast, near_sun.mean((1, 2)), np.log1p(saturated)], 1)


def _sunshine_changes(camera: Frames, rows: np.ndarray) -> np.ndarray:
    """From each of the frames to the next, ``(frame - 1, sign)``; NaN across a gap."""
    parts = np.array_split(rows, -(-len(rows) // _FRAMES_AT_ONCE))
    change = np.concatenate([np.diff(_sunshine(camera.load(part)), axis=0, append=np.nan) for part in parts])[:-1]
    is_gap = np.diff(camera.time[rows]) > camera.max_gap
    return np.where(is_gap[:, None], np.nan, change)


def _evidence(record: Record, camera: Frames, lags: np.ndarray) -> np.ndarray:
    """For each lag, the standard errors by which changes in the frames follow those of the sensor."""
    starts = np.linspace(0, max(0, len(camera.time) - FRAME_RUN), FRAME_RUNS).astype(int)
    rows = np.unique((starts[:, None] + np.arange(FRAME_RUN)).clip(max=len(camera.time) - 1))
    seen = _sunshine_changes(camera, rows)
    index = np.append(record.series["observed"] / record.series["clear_sky"], np.nan)
    lagged_rows = nearest_within(record.series["time"], camera.time[rows] + lags[:, None], record.info.step)
    sensed = np.diff(index[lagged_rows])  # (lag, frame - 1)
    products = np.nan_to_num(sensed[..., None] * seen, posinf=0, neginf=0)
    # Roots keep a few large changes that happen to coincide from deciding.
    products = np.sign(products) * np.sqrt(np.abs(products))
    standard_error = np.sqrt(np.square(products).sum(1) + 1e-12)
    return (products.sum(1) / standard_error).max(1)


def _lag_doubt(record: Record, camera: Frames) -> str | None:
    step = record.info.step
    reach = _FINE_REACH // step
    fine_lags = np.arange(-reach, reach + 1, -(-reach // _MOST_FINE_LAGS) or 1) * step
    lags = np.union1d(fine_lags, _ZONE_LAGS)
    evidence = _evidence(record, camera, lags)
    is_tolerated = np.abs(lags) <= max(_TOLERATED_LAG, step, 1.5 * camera.step)
    if evidence.max() < max(LEAST_EVIDENCE, _LEAST_LEAD * evidence[is_tolerated].max()):
        return None
    lag = lags[evidence.argmax()]
    mend = f"Add about {lag / SECOND:g} to data.clock_offset, or check data.image_timezone"
    if camera.name == "infrared":
        mend = "Mend the frames' names"
    side = "behind" if lag > 0 else "ahead of"
    # A cloud whitens the sky around the Sun before it shades the sensor, so the lag can be two minutes out.
    return f"the camera's clock seems about {abs(lag) / MINUTE:g} minutes {side} the sensor's. {mend}"


def camera_doubt(record: Record, name: str) -> str | None:
    """The likely cause and mend, if the clock of the camera ``infrared`` or ``images`` is off."""
    camera = Frames(record, name, _MAX_GAP, views=1)
    sample = camera.time[:: -(-len(camera.time) // _SAMPLED_FRAMES)]
    elevation = sun_angles(sample, Site(**record.info.site))[:, 0]
    if name == "images" and np.mean(elevation < _NIGHT) > 0.5:
        return "most of its daylight frames are stamped at night. Check data.image_timezone and the site"
    return _lag_doubt(record, camera) if record.info.target in TARGETS else None
