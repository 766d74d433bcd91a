"""Checking a record against the Sun. An hour's clock error would train a plausible, useless model."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from solarnets._moved import forward
from solarnets.batch import TARGETS
from solarnets.datamodules.checks import clock, scale, stated
from solarnets.datamodules.checks.camera import camera_doubt
from solarnets.datamodules.checks.measured import Measured, measured_in
from solarnets.datamodules.frames import views_of
from solarnets.datamodules.store import Record
from solarnets.solar._many import Skies

__getattr__ = forward(__name__)

_LEAST_ROWS = 20  # fewer show too little of a day to be judged


def _series_doubts(measured: Measured, sample: Measured, envelope: clock._Envelope | None) -> Iterator[str | None]:
    """Each check's result. One fault can set off the later checks too, so the most telling come first."""
    yield scale.rising_doubt(measured)
    yield stated.unit_doubt(measured)
    yield stated.limit_doubt(sample)
    edges = clock.daylight_edges(measured)
    yield stated.place_doubt(measured, edges)
    yield stated.azimuth_doubt(sample)
    clear = envelope.at(sample.time) if envelope else None
    peak = float(envelope.values.max()) if envelope else 0.0
    if envelope is None or peak > 0:
        yield scale.scale_doubt(sample, clear, peak)
    if measured.target != "dni":  # the beam comes and goes with the clouds, and shows no dawn
        yield clock.jump_doubt(measured, edges)
    if envelope is None or clear is None:
        yield clock.daylight_doubt(measured, edges)
    elif peak > 0 and clock._excess(sample.values, clear, peak) >= clock.EXCESS:  # else no shift need be tried
        yield clock.envelope_doubt(sample, envelope.shifted(sample))


def _envelopes(samples: dict[int, Measured]) -> dict[int, clock._Envelope]:
    """Those of the samples whose clear sky is known, worked out together."""
    envelopes: dict[int, clock._Envelope] = {}
    for target in TARGETS:
        own = {number: each for number, each in samples.items() if each.target == target and each.has_clear_sky()}
        if not own:
            continue
        times = [clock._envelope_times(each) for each in own.values()]
        lengths = [len(time) for time in times]
        skies = Skies(target, "ineichen", sites=[each.site for each in own.values()])
        clear = skies.clear_sky(np.arange(len(own)).repeat(lengths), np.concatenate(times))
        envelopes |= dict(zip(own, map(clock._Envelope, times, np.split(clear, np.cumsum(lengths))), strict=True))
    return envelopes


def _camera_doubts(record: Record) -> Iterator[str | None]:
    for name in ("infrared", "images"):
        if "measured" in record.series and views_of(record, name):
            yield camera_doubt(record, name)


def _sign_doubts(record: Record) -> Iterator[str | None]:
    if record.info.target == "power" and "measured" in record.series:
        values = record.series["measured"]
        values = values[np.isfinite(values)]
        if len(values) >= _LEAST_ROWS and values.min() < 0:
            yield stated.sign_doubt(values)


def _sun_doubts(records: Sequence[Record]) -> list[str | None]:
    """:func:`sun_doubt` of each record."""
    judged = {}
    for number, record in enumerate(records):
        measured = measured_in(record) if "measured" in record.series and record.info.target in TARGETS else None
        if measured and len(measured.time) >= _LEAST_ROWS and measured.values.any():
            judged[number] = measured
    samples = {number: measured.sample() for number, measured in judged.items()}
    envelopes = _envelopes(samples)

    messages = []
    for number, record in enumerate(records):
        of_series = _series_doubts(judged[number], samples[number], envelopes.get(number)) if number in judged else ()
        doubt = next(filter(None, chain(_sign_doubts(record), of_series, _camera_doubts(record))), None)
        messages.append(doubt and f"{record.info.source}: {doubt}. If the data is right, add sun_check=false.")
    return messages


def sun_doubt(record: Record) -> str | None:
    """The likely cause and mend, if the record disagrees with the Sun or its camera with its sensor."""
    return _sun_doubts([record])[0]
