"""Readers as plain values, which a saved model keeps so that it can read new data as it read the old."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, cast

from solarnets.batch import Camera
from solarnets.datamodules.readers.combined import CombinedReader
from solarnets.datamodules.readers.interface import Plain, Reader, listed
from solarnets.errors import InputError
from solarnets.sources import _BUILT_IN, _sources_among

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

PACKAGE = "solarnets.datamodules.readers."  # a saved model may name no reader outside it
LOCATIONS = ("path", "images", "station", "winds", "weather_model", "labels", "ceilometer")
FOR_TRAINING = ("sky_labels", "mask_labels", "calibration", "horizon_mask", "live", "sensors")  # these are not saved
Settings = Plain

_MODEL_INPUTS = ("station", "winds", "weather_model")  # locations that a model trained with them cannot do without
_MERGED = ("columns", "site")  # settings whose entries are changed one by one


def _absolute(location: str | list[str]) -> str | list[str]:
    paths = [str(Path(str(name)).expanduser().absolute()) for name in listed(location)]
    return paths if isinstance(location, list) else paths[0]


def describe_reader(reader: Reader) -> Settings:
    """A reader in plain values: its class as ``_target_``, and its settings with absolute paths."""
    if as_files := getattr(reader, "as_files", None):  # data in memory is described as its files would be
        return describe_reader(as_files())
    if isinstance(reader, CombinedReader):
        extra = {name: describe_reader(other) for name, other in reader.extra.items()}
        return {**describe_reader(reader.data), "extra": extra}
    names = [field.name for field in fields(cast("DataclassInstance", reader))]
    settings = {name: getattr(reader, name) for name in names if name not in FOR_TRAINING}
    for key in (*LOCATIONS, "positions"):  # the sensors stay where they are, whichever files are named later
        if settings.get(key):
            settings[key] = _absolute(settings[key])
    kind = type(reader)
    return {"_target_": f"{kind.__module__}.{kind.__name__}", **settings}


def _keeping_devices(reader: Settings, target: str, details: Plain) -> Settings:
    """With the inverters that it has found, so that one which later falls silent is a gap, and not a dip."""
    devices = details.get("devices")
    return reader | {"devices": devices} if devices and target == "power" else reader


def _reader_class(target: str, trusted: bool) -> type:
    """The class that a ``_target_`` names. Unless it is ``trusted``, nothing outside this package is imported."""
    module, _, name = target.rpartition(".")
    found = None
    if trusted or target.startswith(PACKAGE):
        with suppress(ImportError, AttributeError):
            found = getattr(import_module(module), name)
    if not (isinstance(found, type) and is_dataclass(found) and hasattr(found, "read")):
        raise InputError(f"The model names the reader '{target}', which is no part of solarnets. Choose one with data=")
    return found


def _stated(given: Settings) -> Settings:
    """Only what the user stated: no ``None``, also one level down, and no group that is then empty."""
    stated = {}
    for key, value in given.items():
        if isinstance(value, dict):
            value = {name: entry for name, entry in value.items() if entry is not None}
        if value not in (None, {}):
            stated[key] = value
    return stated


def _changed(saved: Settings, stated: Settings) -> Settings:
    """The saved settings under those that the user stated."""
    kept = {"combine": "mean", "through_plant": False, **saved}  # as models without these settings were fitted
    if "columns" in stated:
        kept.pop("devices", None)
    if any(key in stated for key in LOCATIONS):
        for key in _MODEL_INPUTS:
            if saved.get(key) and key not in stated:
                raise InputError(f"The model was trained with data.{key}. Name that too.")
        kept = {key: value for key, value in kept.items() if key not in LOCATIONS}
    settings = kept | stated
    for key in _MERGED:
        if key in stated:
            settings[key] = {**saved.get(key, {}), **stated[key]}
    return settings


def reader_for(saved: Settings, given: Settings, extra: dict[str, Settings] | None = None, **last: object) -> Reader:
    """The saved reader, changed by what the user gave. If they name any location, the saved ones are forgotten.

    Args:
        saved: From :func:`describe_reader`.
        given: The user's ``data``, in which ``None`` means not given.
        extra: The user's settings for each of the other readers, by its name under ``extra``.
        last: Settings for every reader that has them. They go before all others.

    Returns:
        The reader, combined with the others if any were saved.
    """
    stated = _stated(given)
    is_users_choice = "_target_" in stated
    target = stated.pop("_target_", None) or saved["_target_"]
    default_reader = _reader_class(target, trusted=is_users_choice)()
    known = set(vars(default_reader))
    if unknown := set(stated) - known:
        raise InputError(f"This data has no setting data.{unknown.pop()}. Leave it out, or choose another data=")
    own = {key: value for key, value in saved.items() if key != "extra"}
    settings = _changed(own, stated) | last
    reader = replace(default_reader, **{key: value for key, value in settings.items() if key in known})

    if unknown := set(extra or {}) - set(saved.get("extra", {})):
        known_names = ", ".join(saved.get("extra", {})) or "none"
        raise InputError(f"The model has no source extra.{unknown.pop()}. Those that it has: {known_names}.")
    others = {}
    for name, other in saved.get("extra", {}).items():
        given_for_other = (extra or {}).get(name, {})
        others[name] = reader_for(other, given_for_other, None, **last)
    return CombinedReader(reader, others) if others else reader


def model_settings(site: dict[str, float | None], cameras: Mapping[str, Camera]) -> Settings:
    """What readers must be told of a saved model's site and sources, for :func:`reader_for`."""
    settings: Settings = {name: site.get(name) for name in ("latitude", "longitude", "altitude")}
    details = {name: camera["details"] for name, camera in cameras.items()}
    for name, source in (_BUILT_IN | _sources_among(cameras, details)).items():
        for setting, entry in source.told_to_reader.items():
            settings[setting] = details.get(name, {}).get(entry)
    return {"site": site, **settings}
