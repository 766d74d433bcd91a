"""Readers as plain values, which a saved model keeps so that it can read new data as it read the old."""

from dataclasses import fields, is_dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from solarnets.datamodules.readers.combined import CombinedReader
from solarnets.datamodules.readers.interface import listed
from solarnets.errors import InputError

PACKAGE = "solarnets.datamodules.readers."
LOCATIONS = ("path", "images", "station", "winds", "weather_model", "labels", "ceilometer")
FOR_TRAINING = ("sky_labels", "mask_labels", "calibration", "horizon_mask", "live")
Settings = dict[str, Any]


def describe_reader(reader: Any) -> Settings:
    """Its class as ``_target_``, and its settings with absolute paths."""
    if isinstance(reader, CombinedReader):
        return {**describe_reader(reader.data), "extra": {name: describe_reader(r) for name, r in reader.extra.items()}}
    settings = {field.name: getattr(reader, field.name) for field in fields(reader) if field.name not in FOR_TRAINING}
    for key in filter(settings.get, LOCATIONS):
        paths = [str(Path(str(name)).expanduser().absolute()) for name in listed(settings[key])]
        settings[key] = paths if isinstance(settings[key], list) else paths[0]
    return {"_target_": f"{type(reader).__module__}.{type(reader).__name__}", **settings}


def _reader_class(target: str, trusted: bool) -> Any:
    module, _, name = target.rpartition(".")
    try:
        found = getattr(import_module(module), name) if trusted or target.startswith(PACKAGE) else None
    except (ImportError, AttributeError):
        found = None
    if not (is_dataclass(found) and hasattr(found, "read")):
        raise InputError(f"The model names the reader '{target}', which is no part of solarnets. Choose one with data=")
    return found


def reader_for(saved: Settings, given: Settings, extra: dict[str, Settings] | None = None, **last: Any) -> Any:
    """The saved reader, changed by what the user gave. If they name any location, the saved ones are forgotten.

    Args:
        saved: From :func:`describe_reader`.
        given: The user's ``data``, in which ``None`` means not given.
        extra: Likewise for the other readers.
        last: Settings for every reader that has them.
    """
    given = {
        key: {k: v for k, v in own.items() if v is not None} if isinstance(own, dict) else own
        for key, own in given.items()
    }
    settings, given = dict(saved), {key: value for key, value in given.items() if value not in (None, {})}
    others = settings.pop("extra", {})
    settings.setdefault("combine", "mean")  # models without this setting were fitted on the mean of listed columns
    if "columns" in given:
        settings.pop("devices", None)
    kind = _reader_class(given.get("_target_") or settings["_target_"], trusted="_target_" in given)
    defaults = vars(kind())
    given.pop("_target_", None)
    if unknown := set(given) - set(defaults):
        raise InputError(f"This data has no setting data.{unknown.pop()}. Leave it out, or choose another data=")
    if set(given) & set(LOCATIONS):
        if lost := [key for key in ("station", "winds", "weather_model") if settings.get(key) and key not in given]:
            raise InputError(f"The model was trained with data.{lost[0]}. Name that too.")
        settings = {key: value for key, value in settings.items() if key not in LOCATIONS}
    for key in ("columns", "site"):
        if key in given:
            given[key] = {**settings.get(key, {}), **given[key]}
    reader = replace(kind(), **{key: value for key, value in {**settings, **given, **last}.items() if key in defaults})
    others = {name: reader_for(other, (extra or {}).get(name, {}), **last) for name, other in others.items()}
    return CombinedReader(reader, others) if others else reader


def model_settings(site: dict[str, float | None], cameras: dict[str, Any]) -> Settings:
    """What readers must be told of a saved model's site and members, for :func:`reader_for`."""
    members = cameras.get("members", {}).get("details", {}).get("names")
    return {
        "site": site,
        "trained": members,
        **{name: site.get(name) for name in ("latitude", "longitude", "altitude")},
    }
