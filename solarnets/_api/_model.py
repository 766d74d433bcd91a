"""``solarnets.load``, and the model that it and ``solarnets.fit`` give."""

import io
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import torch

from solarnets._api._config import _plain, compose
from solarnets._api._data import Measured, by_site, given_reader
from solarnets._api._live import Live
from solarnets._api._tables import Sites, is_many, sites_of, table_from
from solarnets.console import to_log
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.sites import ListedSite
from solarnets.datamodules.weather._source import given_weather, weather_source
from solarnets.deploy._engine import ALONE, Delivery, Engine, Options
from solarnets.deploy._files import PRETRAINED, WEIGHTS_FILE, model_file
from solarnets.deploy._loader import Loaded, Trained, from_module, load_model
from solarnets.deploy._plan import Plan
from solarnets.deploy.export import _export_obstacle, export_torchscript
from solarnets.deploy.fleet import _options, _site_table, _unmetered
from solarnets.deploy.forecast import _NOTHING, _newest_notes, _picture_tables
from solarnets.devices import named_device
from solarnets.errors import InputError
from solarnets.files import atomic_path

_MODEL_FILES = {"weights": WEIGHTS_FILE, "export": "model.pt", "checkpoint": "model.ckpt"}

_Weather: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | str | PathLike[str] | bool | None
_Time: TypeAlias = str | pd.Timestamp | None


def _plan(given: pd.DataFrame | str | PathLike[str] | None, sites: Mapping[str, object]) -> Plan | None:
    return None if given is None else Plan(given, list(sites), None)


class TrainedModel:
    """A model that is ready to forecast, from :func:`solarnets.load` or :func:`solarnets.fit`."""

    def __init__(self, loaded: Loaded, files: dict[str, bytes]) -> None:
        self._loaded = loaded
        self._files = files  # of its run folder, as far as it has them

    def __repr__(self) -> str:
        layout = self._loaded.layout
        if layout is None:
            return "TrainedModel(for any site)"
        return f"TrainedModel(target={layout.target!r}, horizons={layout.horizons}, sources={list(layout.cameras)})"

    @property
    def metrics(self) -> dict[str, Any]:
        """What its run's ``metrics.json`` holds: the test scores and the notes. It is empty without a run."""
        return json.loads(self._files.get("metrics.json", b"{}"))

    def _options(self, **settings: Any) -> Options:
        return _options(_plain(settings), self._loaded)

    def forecast(
        self,
        measured: Measured | Mapping[str, Measured] | None = None,
        site: Sites | None = None,
        *,
        horizons: Sequence[float | str] | None = None,
        start: _Time = None,
        end: _Time = None,
        frames: Mapping[str, Any] | None = None,
        data: Settings | None = None,
        extra: Settings | None = None,
        warm_up: float | None = None,
        drop: float | str | None = None,
        energy: bool = False,
        sun_check: bool = True,
        weather: _Weather = None,
        until: float | str | None = None,
        every: float | str | None = None,
        plan: pd.DataFrame | str | PathLike[str] | None = None,
    ) -> pd.DataFrame:
        """Forecast at the newest time, or at every time from ``start`` to ``end``, as ``solarnets forecast`` does.

        Args:
            measured: A Series named ``ghi``, ``dni`` or ``power``, or a DataFrame with such a column, on an index with
                a zone. For several sites, a dict of those, or one DataFrame with a column ``site``.
            site: By default that of :func:`solarnets.read`, or of the model's training. Or a dict of sites by name.
            horizons: Minutes ahead, for the pretrained model.
            start: The first issue time, or ``"first"``. Without a zone it is in UTC.
            end: The last.
            frames: By their source. ``images`` and ``infrared`` are ``(times, array)`` or a DataArray with a ``time``,
                and ``field`` is an xarray. With several sites, a dict of such dicts.
            data: The keys of ``data``, such as ``label``. Without ``measured`` and ``frames``, they name files, and
                ``{"choice": "sites", "path": ...}`` a table of sites.
            extra: Likewise for a nowcaster's other sources.
            warm_up: Days before ``start`` from which the model builds up its state.
            drop: Adds the probability of a drop by more than this, such as ``200`` or ``"30%"``.
            energy: Adds the energy up to each horizon.
            sun_check: Whether the pretrained model refuses data that disagrees with the Sun.
            weather: A weather model's forecasts: a DataFrame, a dict of them by site, a path, or ``"open_meteo"``,
                which sends the sites' places. Or the keys of ``weather``, with a DataFrame under ``table``.
            until: In place of ``horizons``, every step up to so far ahead, such as ``"36h"``.
            every: Between ``start`` and ``end``, issue only so often, such as ``"1h"``.
            plan: The ``availability`` and the ``setpoint`` over time, which the forecast obeys, or their file.

        Returns:
            The columns of the command's CSV. ``attrs["notes"]`` repeats what was logged.
        """
        model = self._loaded
        data = _plain(data or {})
        options = self._options(
            horizons=horizons,
            start=start,
            end=end,
            warm_up=warm_up,
            drop=drop,
            energy=energy,
            sun_check=sun_check,
            until=until,
            every=every,
        )
        with to_log(), ExitStack() as stack:
            of_files = {"data": data, "extra": _plain(extra or {}), "start": start, "end": end}
            if pictures := _picture_tables(model, of_files):
                return pd.concat(pictures, ignore_index=True)
            saved = model.operation.get("weather")
            source = None if weather is None else given_weather(weather, saved)
            listed: list[ListedSite] = []
            if data.get("choice") == "sites":
                listed = _site_table({key: value for key, value in data.items() if key != "choice"}).sites()
                sites = {row.name: row.site for row in listed}
                deliveries = [Delivery(row.name, row.reader, fault=row.fault) for row in listed]
            elif measured is None and not frames:
                sites = sites_of(site)
                deliveries = []
                for name, place in sites.items():
                    stand_in = _unmetered(model, place, data, options, source is not None)
                    deliveries.append(
                        Delivery(name, stand_in or model.reader(place, _with_target(data), of_files["extra"]))
                    )
            else:
                sites = sites_of(site, measured)
                tables = by_site(measured, sites) if is_many(site) else {ALONE: measured}
                deliveries = []
                for name, place in sites.items():
                    own_frames = (frames or {}).get(name) if is_many(site) else frames
                    own = given_reader(tables.get(name, pd.DataFrame()), own_frames, data, place, model.layout, name)
                    deliveries.append(Delivery(name, stack.enter_context(own)))
            has_new_data = measured is not None or bool(data.get("path"))
            source = source or weather_source({}, saved, listed, has_new_data=has_new_data)
            engine = Engine(model, sites, options._replace(once=True), source, _plan(plan, sites))
            parts = list(engine.advance(deliveries))
            table = table_from(engine, parts, _newest_notes(engine))
        engine.check_any_forecast("the measurements")
        if not len(table):
            raise InputError(_NOTHING)
        return table

    def live(
        self,
        site: Sites | None = None,
        *,
        horizons: Sequence[float | str] | None = None,
        start: _Time = None,
        state: str | PathLike[str] | None = None,
        data: Settings | None = None,
        warm_up: float | None = None,
        drop: float | str | None = None,
        energy: bool = False,
        sun_check: bool = True,
        weather: _Weather = None,
        until: float | str | None = None,
        every: float | str | None = None,
        plan: pd.DataFrame | str | PathLike[str] | None = None,
    ) -> Live:
        """Start forecasting as rows come in. The arguments are those of :meth:`forecast`.

        Args:
            site: One, or a dict of them by name.
            horizons: Minutes ahead, for the pretrained model.
            start: The first issue time. By default it is the newest row of a site's first update.
            state: A file from :meth:`solarnets.Live.save` to go on from. If another model wrote it, this one is warmed
                up on the rows that it holds.
            data: The keys of ``data``, such as ``label``.
            warm_up: Days before ``start`` from which the model builds up its state.
            drop: Adds the probability of a drop by more than this.
            energy: Adds the energy up to each horizon.
            sun_check: Whether the pretrained model refuses a first update that disagrees with the Sun.
            weather: As for :meth:`forecast`. Files and the service are looked at with each update. ``True`` says that
                the updates will bring DataFrames.
            until: In place of ``horizons``, every step up to so far ahead.
            every: Issue only so often.
            plan: A file is read again whenever it has changed.
        """
        options = self._options(
            horizons=horizons,
            start=start,
            warm_up=warm_up,
            drop=drop,
            energy=energy,
            sun_check=sun_check,
            until=until,
            every=every,
        )
        saved = self._loaded.operation.get("weather")
        source = None if weather is None and not saved else given_weather(None if weather is True else weather, saved)
        sites = sites_of(site)
        return Live(Engine(self._loaded, sites, options, source, _plan(plan, sites)), _plain(data or {}), state)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> Path:
        """Write it as a run folder, which :func:`solarnets.load` and the commands take. Returns the folder.

        Args:
            folder: It must be new or empty, unless ``overwrite`` allows the files in it to be replaced.
            overwrite: Whether it does.
        """
        from solarnets.runs.folder import check_free

        folder = Path(folder).expanduser()
        check_free(folder, overwrite, "folder")
        for name in (*_MODEL_FILES.values(), "metrics.json"):  # another model's would be taken for this one's
            if name not in self._files:
                (folder / name).unlink(missing_ok=True)
        for name in sorted(self._files, key=lambda name: name == "metrics.json"):  # a folder that has scores is whole
            with atomic_path(folder / name) as scratch:
                scratch.write_bytes(self._files[name])
        loaded = self._loaded
        if isinstance(loaded, Trained) and "model.pt" not in self._files and not _export_obstacle(loaded.model.module):
            export_torchscript(loaded.model.module, loaded.layout, folder / "model.pt", loaded.operation)
        return folder


def _with_target(data: Settings) -> Settings:
    """The keys of ``data``, with the reader's class in place of a ``choice`` among the group's files."""
    if "choice" not in data:
        return data
    chosen = compose("forecast", {"data": data["choice"]}).config.data
    return {"_target_": chosen._target_} | {key: value for key, value in data.items() if key != "choice"}


def _checkpoint_of(module: Any) -> bytes:
    """A fitted LightningModule of this package as a checkpoint."""
    checkpoint = {"state_dict": module.state_dict()}
    checkpoint["solarnets"] = {**module.description, "operation": module.operation}
    file = io.BytesIO()
    torch.save(checkpoint, file)
    return file.getvalue()


def load(
    model: str | PathLike[str] | torch.nn.Module = "pretrained", device: str = "cpu", trusted: bool = False
) -> TrainedModel:
    """Open a model. A file's content tells its kind.

    Args:
        model: ``"pretrained"``, a run folder, an export, a checkpoint or weights. Or a module from
            :func:`solarnets.build` that your own trainer has fitted. An export is a program, so load only those that
            you trust.
        device: Where it runs, such as ``"cuda"``.
        trusted: Allows a checkpoint to name classes from outside solarnets.

    Raises:
        InputError: If it is missing, damaged, or from a newer release.
    """
    place = named_device(device)
    if isinstance(model, torch.nn.Module):
        content = _checkpoint_of(model)
        return TrainedModel(from_module(model, place, content, Path("the module")), {"model.ckpt": content})
    loaded = load_model(model, place, trusted)
    _, kind = model_file(model)
    files = {_MODEL_FILES[kind]: loaded.path.read_bytes()}
    folder = Path(model).expanduser()
    if model != PRETRAINED and folder.is_dir():
        kept = [folder / name for name in (*_MODEL_FILES.values(), "config.yaml", "metrics.json")]
        files |= {path.name: path.read_bytes() for path in kept if path.is_file()}
    return TrainedModel(loaded, files)
