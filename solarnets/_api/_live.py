"""Forecasting as rows come in, from DataFrames."""

import io
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from solarnets._api._data import Measured, as_table, given_reader
from solarnets._api._numbers import Form, form_of, sorted_out
from solarnets._api._tables import table_from
from solarnets.console import to_log
from solarnets.datamodules.readers._given import Frames, frames_of
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.weather._files import GivenWeather
from solarnets.deploy._engine import ALONE, Delivery, Engine
from solarnets.deploy._files import DAMAGE
from solarnets.deploy.feed import LOOK_BACK
from solarnets.errors import InputError
from solarnets.files import _write_durably
from solarnets.solar.site import utc_index

_FORMAT = "solarnets-live"
_VERSION = 1
_FEWEST_ROWS = 2  # that show a table's step


class _Recent(NamedTuple):
    """As much of a site's past as its next forecasts need."""

    rows: pd.DataFrame | None = None
    frames: Mapping[str, Frames] = {}
    field: Any = None


def _with_rows(old: pd.DataFrame | None, new: object) -> pd.DataFrame | None:
    if new is None:
        return old
    table = as_table(new)
    if not (isinstance(table.index, pd.DatetimeIndex) and table.index.tz):
        raise InputError(
            "The rows of an update need an index of times with a zone. Use tz_localize, or solarnets.read."
        )
    table = table.tz_convert("UTC")
    if old is None:
        return table
    joined = pd.concat([old, table]).rename_axis(old.index.name)
    joined.attrs = old.attrs
    is_repeat = joined.reset_index(allow_duplicates=True).duplicated().to_numpy()
    return joined[~is_repeat]


def _with_frames(old: Frames | None, new: Frames) -> Frames:
    if old is None:
        return new
    time, first = np.unique(np.concatenate([old.time, new.time]), return_index=True)
    return Frames(time, np.concatenate([old.values, new.values])[first])


def _extended(recent: _Recent, rows: object, frames: Mapping[str, Any]) -> _Recent:
    arrays = dict(recent.frames)
    field = recent.field
    for source, given in frames.items():
        if source != "field":
            arrays[source] = _with_frames(arrays.get(source), frames_of(source, given))
        elif field is None:
            field = given
        else:
            field = given.combine_first(field).assign_attrs(given.attrs)
    return _Recent(_with_rows(recent.rows, rows), arrays, field)


def _since(recent: _Recent, since: int) -> _Recent:
    """Without what came before that time. A few frames stay in any case, since the last may still be current."""

    def first_kept(time: np.ndarray) -> int:
        return max(0, int(np.searchsorted(time, since)) - LOOK_BACK)

    rows, frames, field = recent
    if rows is not None:
        rows = rows.sort_index(kind="stable")
        rows = rows.iloc[first_kept(rows.index.as_unit("ns").asi8) :]
    kept = {}
    for source, (time, values) in frames.items():
        kept[source] = Frames(time[first_kept(time) :], values[first_kept(time) :].copy())
    if field is not None:
        field = field.isel(
            time=slice(first_kept(field["time"].to_numpy().astype("datetime64[ns]").view("int64")), None)
        )
    return _Recent(rows, kept, field)


def _as_tensor(content: bytes) -> torch.Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def _saved(recent: _Recent) -> dict[str, Any]:
    """In tensors and plain values."""
    saved: dict[str, Any] = {"frames": {name: list(map(torch.tensor, own)) for name, own in recent.frames.items()}}
    if recent.rows is not None:
        saved["rows"] = _as_tensor(recent.rows.to_parquet())
    if recent.field is not None:
        saved["field"] = _as_tensor(bytes(recent.field.to_netcdf(engine="scipy")))
    return saved


def _restored(saved: dict[str, Any]) -> _Recent:
    frames = {name: Frames(*(part.numpy() for part in own)) for name, own in saved["frames"].items()}
    rows = pd.read_parquet(io.BytesIO(saved["rows"].numpy())) if "rows" in saved else None
    if "field" not in saved:
        return _Recent(rows, frames)
    import xarray  # it is slow to import

    return _Recent(rows, frames, xarray.load_dataset(io.BytesIO(saved["field"].numpy()), engine="scipy"))


class Live:
    """Forecasts as rows come in, from :meth:`solarnets.TrainedModel.live`. Its memory does not grow."""

    def __init__(self, engine: Engine, data: Settings, state: str | PathLike[str] | None = None) -> None:
        self._engine = engine
        self._data = data
        self._recent: dict[str, _Recent] = {}
        self._plain: dict[str, Form] = {}  # the sites whose rows the engine holds, and takes as they come
        if state is not None:
            self._resume(Path(state).expanduser())

    def _recent_of(self, name: str) -> _Recent:
        if name in self._plain:
            return _Recent(self._plain[name].table(self._engine.recent_rows(name)))
        return self._recent.get(name, _Recent())

    def _keep(self, name: str, recent: _Recent) -> None:
        engine = self._engine
        has_rows_alone = engine.sites[name].stream and not recent.frames and recent.field is None
        form = has_rows_alone and recent.rows is not None and form_of(recent.rows, engine.recent_rows(name))
        self._plain.pop(name, None)
        self._recent.pop(name, None)
        if form:
            self._plain[name] = form
        else:
            self._recent[name] = _since(recent, engine.needed_since(name))

    def _is_enough(self, name: str, recent: _Recent) -> bool:
        """Whether a first forecast can be tried. A model without a step of its own must see the table's."""
        if self._engine.sites[name].stream or self._engine.model.layout:
            return True
        return recent.rows is not None and len(recent.rows) >= _FEWEST_ROWS

    def update(
        self,
        rows: Measured | Mapping[str, Measured] | None = None,
        frames: Mapping[str, Any] | None = None,
        weather: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    ) -> pd.DataFrame:
        """Take new rows and frames, and return the forecasts of every new issue time.

        Give a site's history in its first update: the model is warmed up on it, and a plant is learned from it. A row
        that comes late is used as history from then on. If a site's rows cannot be used, none of them is kept.

        Args:
            rows: As the ``measured`` of :meth:`solarnets.TrainedModel.forecast`. Any site may be left out.
            frames: Likewise.
            weather: New rows of a weather model, which serve from this update on. :meth:`save` does not keep them.

        Returns:
            The columns of ``solarnets forecast``, perhaps without a row. Among several sites, one whose rows cannot be
            used gets one row with the status ``bad_site``.
        """
        engine = self._engine
        if weather is not None:
            if not isinstance(engine.weather, GivenWeather):
                raise InputError("These forecasts were begun without DataFrames of weather. Give live(weather=True).")
            engine.weather.add(weather, keeps_all=False)
        frames = {ALONE: frames} if engine.is_alone and frames else frames or {}
        numbers, tables = sorted_out(rows, engine.sites, {} if frames else self._plain)
        names = [name for name in engine.sites if name in tables or name in frames]
        extended = {name: _extended(self._recent_of(name), tables.get(name), frames.get(name, {})) for name in names}
        with to_log(), ExitStack() as stack:
            deliveries = []
            for name, recent in extended.items():
                if self._is_enough(name, recent):
                    arrays = {source: (utc_index(time), values) for source, (time, values) in recent.frames.items()}
                    arrays |= {} if recent.field is None else {"field": recent.field}
                    site = engine.sites[name].site
                    reader = given_reader(recent.rows, arrays, self._data, site, engine.model.layout, name)
                    deliveries.append(Delivery(name, stack.enter_context(reader)))
            table = table_from(engine, chain(engine.advance(deliveries), engine.push(*numbers) if numbers else []))
        for name, recent in extended.items():
            if not engine.sites[name].fault:
                self._keep(name, recent)
        return table

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that it needs after a restart, for the ``state`` of :meth:`solarnets.TrainedModel.live`."""
        recent = {name: _saved(own) for name, own in self._recent.items()}
        plain = {name: form._asdict() for name, form in self._plain.items()}
        saved = {"sites": self._engine.progress(whole=True), "recent": recent, "plain": plain}
        content = io.BytesIO()
        torch.save({"format": _FORMAT, "version": _VERSION, **saved}, content)
        _write_durably(Path(path).expanduser(), content.getvalue())

    def _resume(self, path: Path) -> None:
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            if saved["format"] != _FORMAT:
                raise KeyError("format")
            if saved["version"] > _VERSION:
                raise InputError(f"{path} has format {saved['version']}, newer than {_VERSION}. Upgrade solarnets.")
            if (ALONE in saved["sites"]) != self._engine.is_alone:
                raise InputError(f"{path} is of one site and this of a dict of sites, or the reverse. Give the same.")
            known = self._engine.sites
            self._recent = {name: _restored(own) for name, own in saved["recent"].items() if name in known}
            self._plain = {name: Form(**own) for name, own in saved["plain"].items() if name in known}
            self._engine.resume(saved["sites"])
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"{path} is missing, damaged or no live state. Name a file from Live.save.") from error
