"""Checking a record against the Sun. An hour's clock error would train a plausible, useless model."""

import numpy as np

from solarnets.batch import TARGETS
from solarnets.datamodules.frames import Frames, nearest_within, views_of
from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND
from solarnets.datamodules.splits import solar_day
from solarnets.datamodules.store import Record
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site, sun_angles

MAX_DAYS = 40
LEAST_SHIFT = 45 * MINUTE
EXCESS = 0.01  # of the energy, that must lie clearly above the clear sky
FRAME_RUNS, FRAME_RUN = 15, 100
LEAST_EVIDENCE = 4.5  # standard errors by which changes in the frames must follow those of the sensor


def _unit_doubt(record: Record, ratio: float, values: np.ndarray) -> str | None:
    target, seconds = record.info.target, record.info.step / SECOND
    if target == "power" and not 0.02 < ratio < 3:
        return f"its power peaks at {ratio:.3g} times the clear sky's. Give site.capacity in the column's own unit"
    if ratio > 2.5:
        unit = f"J/m2 per {seconds:g} s; divide by that" if ratio > 0.2 * seconds else "another unit than W/m2"
        return f"its values reach {ratio:.3g} times the clear sky, so they may be {unit}. Convert them to W/m2"
    if ratio < 0.02 and (target == "ghi" or 0.5 < values.max() < 1.4):
        return (
            "its values are far too small for W/m2. If they are kW/m2, write [kW/m2] in the header; else convert them"
        )
    return None


def _series_doubt(record: Record) -> str | None:
    info, site = record.info, Site(**record.info.site)
    known = np.isfinite(record.series["measured"])
    if info.target not in TARGETS or known.sum() < 20 or (info.target == "power" and site.capacity is None):
        return None
    time, values = record.series["time"][known] - info.interval // 2, record.series["measured"][known]
    day = solar_day(time, site.longitude or 0.0)
    days = np.unique(day)
    kept = np.flatnonzero(np.isin(day, days[:: -(-len(days) // MAX_DAYS)]))
    kept = kept[:: -(-len(kept) // 20_000)]
    time, values, step = time[kept], values[kept].clip(min=0), 15 * MINUTE
    shifts = np.arange(-DAY // 2, DAY // 2 + 1, step)
    nodes = np.unique(np.unique(time // step * step)[:, None] + np.append(shifts, shifts[-1] + step))
    envelope = clear_sky(nodes, site, info.target)
    clear, peak = np.interp(time + shifts[:, None], nodes, envelope), envelope.max()
    own = clear[len(shifts) // 2]
    if peak <= 0 or not values.any():
        return None
    ratio = np.quantile(values, 0.995) / peak
    if (ratio > 1 or own.max() > 0.3 * peak) and (doubt := _unit_doubt(record, ratio, values)):
        return doubt
    # Clouds only darken the sky, bar brief glints, so the true clock is the one under whose clear sky the data fits.
    misfit = ((values - clear).clip(min=0) ** 2).sum(1)
    best = int(np.argmin(misfit * (1 + 0.01 * np.abs(shifts) / (60 * MINUTE))))
    now, then = ((values - 1.15 * max(1, ratio) * sky - 0.02 * peak).clip(min=0).sum() for sky in (own, clear[best]))
    if abs(shifts[best]) < LEAST_SHIFT or now < EXCESS * values.sum() or then > 0.3 * now:
        return None
    hours, longitude = shifts[best] / (60 * MINUTE), site.longitude or 0.0
    zone = "Check data.timezone and data.label" + (", and site.azimuth" if info.target == "power" else "")
    if abs((hours + 2 * longitude / 15 + 12) % 24 - 12) < 0.75:
        zone = f"East is positive in site.longitude: try {-longitude:g}. Or check data.timezone"
    return f"its daylight comes about {abs(hours):g} h {'before' if hours > 0 else 'after'} the Sun's. {zone}"


def _sunshine(frames: np.ndarray) -> np.ndarray:
    """For a few consecutive frames, three signs of sunshine: the Sun's glare, its contrast, and blue sky around it."""
    values = (frames[:, 0].min(3) if frames.ndim == 5 else frames).astype("float32")
    row, column = np.unravel_index((np.quantile(values, 0.75, 0) + 0.1 * values.mean(0)).argmax(), values.shape[1:])
    reach = max(2, values.shape[1] // 32)
    near = ..., slice(max(0, row - reach), row + reach + 1), slice(max(0, column - reach), column + reach + 1)
    spot = values[:, row, column]
    blue = (frames[:, 0, ..., 2] - values)[near].mean((1, 2)) if frames.ndim == 5 else spot
    return np.stack([spot, values.max((1, 2)) - np.median(values, (1, 2)), blue], 1)


def _camera_doubt(record: Record, name: str) -> str | None:
    camera, info, site = Frames(record, name, 3.0, 1), record.info, Site(**record.info.site)
    sample = camera.time[:: -(-len(camera.time) // 2000)]
    if name == "images" and (sun_angles(sample, site)[:, 0] < -8).mean() > 0.5:
        return "most of its daylight frames are stamped at night. Check data.image_timezone and the site"
    if info.target not in TARGETS:
        return None
    starts = np.linspace(0, max(0, len(camera.time) - FRAME_RUN), FRAME_RUNS).astype(int)
    rows = np.unique((starts[:, None] + np.arange(FRAME_RUN)).clip(max=len(camera.time) - 1))
    time, paired = camera.time[rows], np.diff(camera.time[rows]) <= camera.max_gap
    parts = np.array_split(rows, -(-len(rows) // 12))
    change = np.concatenate([np.diff(_sunshine(camera.load(part)), axis=0, append=np.nan) for part in parts])[:-1]
    paired &= np.isfinite(change[:, 0])
    reach = 30 * MINUTE // info.step
    lags = np.union1d(np.arange(-reach, reach + 1, -(-reach // 240) or 1) * info.step, np.arange(-24, 25) * 30 * MINUTE)
    index = np.append(record.series["observed"] / record.series["clear_sky"], np.nan)
    found = np.diff(index[nearest_within(record.series["time"], time + lags[:, None], info.step)])
    known = np.isfinite(found) & paired
    ours, theirs = np.where(known[..., None], change, 0.0), np.where(known, found, 0.0)[..., None]
    # Roots keep a few large changes that happen to coincide from deciding.
    products = np.sign(ours * theirs) * np.sqrt(np.abs(ours * theirs))
    evidence = (products.sum(1) / np.sqrt((products**2).sum(1) + 1e-12)).max(1)
    best = evidence.argmax()
    if evidence[best] < max(
        LEAST_EVIDENCE, 1.7 * evidence[np.abs(lags) <= max(90 * SECOND, info.step, 1.5 * camera.step)].max()
    ):
        return None
    mend = (
        "Mend the frames' names"
        if name == "infrared"
        else f"Add about {lags[best] / SECOND:g} to data.clock_offset, or check data.image_timezone"
    )
    side = "behind" if lags[best] > 0 else "ahead of"
    # A cloud whitens the sky around the Sun before it shades the sensor, so the lag can be two minutes out.
    return f"the camera's clock seems about {abs(lags[best]) / MINUTE:g} minutes {side} the sensor's. {mend}"


def sun_doubt(record: Record) -> str | None:
    """The likely cause and mend, if the record disagrees with the Sun or its camera with its sensor."""
    if "measured" not in record.series:
        return None
    cameras = (name for name in ("infrared", "images") if views_of(record, name))
    doubt = _series_doubt(record) or next(filter(None, (_camera_doubt(record, name) for name in cameras)), None)
    return doubt and f"{record.info.source}: {doubt}. If the data is right, add sun_check=false."
