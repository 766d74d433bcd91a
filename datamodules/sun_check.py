"""Checking a record against the Sun. An hour's clock error would train a plausible, useless model."""

from collections.abc import Iterator

from solarnets._moved import forward
from solarnets.batch import TARGETS
from solarnets.datamodules.checks import clock, scale
from solarnets.datamodules.checks.camera import camera_doubt
from solarnets.datamodules.checks.measured import Measured, measured_in
from solarnets.datamodules.frames import views_of
from solarnets.datamodules.store import Record

__getattr__ = forward(__name__)

_LEAST_ROWS = 20  # fewer show too little of a day to be judged


def _series_doubts(measured: Measured) -> Iterator[str | None]:
    """Each check's result. One fault can set off the later checks too, so the most telling come first."""
    if len(measured.time) < _LEAST_ROWS or not measured.values.any():
        return
    yield scale.rising_doubt(measured)
    sample = measured.sample()
    sky = clock.shifted_sky(sample) if measured.has_clear_sky() else None
    if sky is None:
        yield scale.scale_doubt(sample, None, 0.0)
    elif sky.peak > 0:
        yield scale.scale_doubt(sample, sky.unshifted(), sky.peak)
    edges = clock.daylight_edges(measured)
    if measured.target != "dni":  # the beam comes and goes with the clouds, and shows no dawn
        yield clock.jump_doubt(measured, edges)
    if sky is None:
        yield clock.daylight_doubt(measured, edges)
    elif sky.peak > 0:
        yield clock.envelope_doubt(sample, sky)


def _doubts(record: Record) -> Iterator[str | None]:
    if record.info.target in TARGETS:
        yield from _series_doubts(measured_in(record))
    for name in ("infrared", "images"):
        if views_of(record, name):
            yield camera_doubt(record, name)


def sun_doubt(record: Record) -> str | None:
    """The likely cause and mend, if the record disagrees with the Sun or its camera with its sensor."""
    if "measured" not in record.series:
        return None
    doubt = next(filter(None, _doubts(record)), None)
    return doubt and f"{record.info.source}: {doubt}. If the data is right, add sun_check=false."
