"""``data=members``: other forecasts, to be blended."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from solarnets.datamodules.readers import member_tables
from solarnets.datamodules.readers._weather_runs import (
    Run,
    _GridChoice,
    _series_at,
    delay_of,
    latest_known,
    runs_in_table,
    runs_of,
)
from solarnets.datamodules.readers.gridded.files import grid_files
from solarnets.datamodules.readers.gridded.stack import Place
from solarnets.datamodules.readers.interface import (
    LABELS,
    MINUTE,
    SECOND,
    FrameArrays,
    FrameFiles,
    Plain,
    Recording,
    listed,
    usual_step,
)
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.member_sources import Tables, gather_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.weather._nodes import _HIGHEST_INDEX
from solarnets.datamodules.weather._tables import is_other_variable, role_of
from solarnets.errors import InputError, check_choice, check_number
from solarnets.solar._many import Skies
from solarnets.solar.array import stated_array
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import Site, sun_angles

GRID_MEMBER = "weather_model"
_CLEAR_SKY = -2  # a frame's columns, after those of the members
_MEASURED = -1


class _Schedule(NamedTuple):
    """When forecasts are issued and valid, in nanoseconds and with the tables' own stamps.

    Attributes:
        time: Of the table's rows.
        issue: The issue times.
        leads: 0, the horizons, and one more step.
        interval: The length of the means; 0 for instants.
        shift: From a stamp to the end of its mean.
    """

    time: np.ndarray
    issue: np.ndarray
    leads: np.ndarray
    interval: int
    shift: int

    @property
    def valid(self) -> np.ndarray:
        """``(issue, lead)``."""
        return self.issue[:, None] + self.leads


@dataclass(frozen=True)
class MemberReader(TableReader):
    """Reads tables by horizon, by valid time or by run, the ``predictions.csv`` of runs, and grids.

    A frame is ``(station, lead, column)``; see :func:`solarnets.predictors.blend.member_indices`. With several
    stations, the table is their mean. ``unit`` and ``label`` describe the tables.

    Attributes:
        members: The headers of the forecasts, if they are not recognised.
        weather_model: netCDF or GRIB with irradiance, read at each station.
        reach: Minutes up to which forecasts by valid time or by run are taken.
        sites: With several stations, each one's latitude, longitude and altitude by name.
        site: Otherwise the fields of the one.
        clear_sky: The model's name, for tables that have no clear sky.
        trained: The members that a saved model takes. One that the files lack is missing.
        variable: The weather model's, if it is not recognised. Several are added up.
        grid_unit: Its unit.
        grid_label: What its stamps mark: ``instant``, or the ``start``, ``middle`` or ``end`` of a mean.
        restart: When its running means or sums start afresh: at each ``step``, with each ``run``, or after hours.
        delay: Minutes after its reference time from which a run is known.
        through_plant: Whether forecasts of irradiance are turned into a plant's power. Up to version 0.3 they are not.
    """

    members: str | list[str] | None = None
    weather_model: str | None = None
    reach: float = 360.0
    sites: dict[str, list[float]] | None = None
    site: Plain = field(default_factory=dict)
    clear_sky: str = "ineichen"
    trained: list[str] | None = None
    variable: str | list[str] | None = None
    grid_unit: str | None = None
    grid_label: str | None = None
    restart: str | float | None = None
    delay: float = 0.0
    through_plant: bool = field(default=True, kw_only=True)

    def sources(self) -> list[Path]:
        grids = grid_files(self.weather_model, "data.weather_model") if self.weather_model else []
        return self._table_files() + grids

    def read(self) -> Recording:
        check_choice("data.label", self.label or "instant", LABELS)
        check_number("data.reach", self.reach, "minutes")
        tables = gather_tables(self, self._table_files(), listed(self.members), list(self.sites or {}))
        rows = member_tables.merged(tables.rows, self.path)
        runs = member_tables.merged(tables.runs, self.path, ["station", "reference", "valid"]) if tables.runs else None
        names = self._member_names(rows, runs, tables)
        stations = sorted(set(rows["station"]))
        sites = self._sites(stations, tables.site)
        schedule = self._schedule(rows, tables.label)

        shape = (len(schedule.issue), len(stations), len(schedule.leads))
        frames = np.full((*shape, len(names) + 2), np.nan, "float32")
        observed = np.empty(shape, "float32")
        series = []
        for number, (station, site) in enumerate(zip(stations, sites, strict=True)):
            own = rows[rows["station"] == station]
            series.append(self._series(own, schedule, site, tables.target))
            at_valid = series[-1].reindex((schedule.valid + schedule.shift).ravel())
            observed[:, number] = at_valid["observed"].to_numpy().reshape(schedule.valid.shape)
            frames[:, number, :, _CLEAR_SKY] = at_valid["clear_sky"].to_numpy().reshape(schedule.valid.shape)
            own_runs = None if runs is None else runs[runs["station"] == station]
            for column, name in enumerate(names):
                forecast = self._member(name, own, own_runs, schedule, site, tables)
                is_light = name == GRID_MEMBER or role_of(name) == "ghi"
                if tables.target == "power" and is_light and self.through_plant:
                    forecast = self._as_power(forecast, schedule, site)
                    tables.read_as.append(f"The irradiance of {name} is put through the stated array.")
                frames[:, number, :, column] = forecast
        frames[:, :, 0, _MEASURED] = observed[:, :, 0]
        self._check_members(names, frames)

        issue = schedule.issue + schedule.shift
        cameras: dict[str, FrameFiles | FrameArrays] = {"members": FrameArrays(issue, frames.__getitem__)}
        if len(stations) > 1:
            cameras["station_observed"] = FrameArrays(issue, observed.__getitem__)
        minutes = (schedule.leads[:-1] / MINUTE).tolist()
        members = {"names": names, "stations": stations, "leads": minutes, "horizons": minutes[1:]}
        if runs is not None or self.weather_model:
            tables.read_as.append(f"A run is known {self.delay:g} minutes after its reference time (data.delay).")
        notes = [*dict.fromkeys(tables.notes), f"The members are {', '.join(names)}, and smart persistence."]
        read_as = list(dict.fromkeys(tables.read_as))
        return Recording(
            table=_mean_of(series),
            target=tables.target,
            unit=tables.unit,
            label="end" if schedule.interval else "instant",
            site=_centre_of(sites),
            cameras=cameras,
            notes=notes,
            details={"members": members, "read_as": read_as},
        )

    def _table_files(self) -> list[Path]:
        names = [Path(str(name)).expanduser() for name in listed(self.path)]
        names = [name / "predictions.csv" if (name / "metrics.json").exists() else name for name in names]
        return [file for name in names for file in find_tables(str(name))] or find_tables(None)

    def _member_names(self, rows: pd.DataFrame, runs: pd.DataFrame | None, tables: Tables) -> list[str]:
        """In the order of a frame's columns, with the weather model last."""
        columns = {*rows, *([] if runs is None else runs)}
        names = sorted(column.removeprefix("member:") for column in columns if column.startswith("member:"))
        if self.trained is None and not self.members:
            others = [name for name in names if is_other_variable(name, tables.target)]
            names = [name for name in names if name not in others]
            tables.notes += [
                f"These are no forecasts of {tables.target}, and are left out: {', '.join(others)}."
            ] * bool(others)
        if self.trained is not None:
            wanted = [name for name in self.trained if name != GRID_MEMBER]
            if wanted and not set(wanted) & set(names):
                raise InputError(
                    f"{self.path} has none of the members {', '.join(self.trained)}. Name them as in training."
                )
            names = wanted
        if self.weather_model or GRID_MEMBER in (self.trained or ()):
            names.append(GRID_MEMBER)
        if not names or set(listed(self.members)) - set(names):
            raise InputError(
                f"{self.path} lacks forecasts that are recognised or named. Add data.members=[HEADER,HEADER]"
            )
        return names

    def _sites(self, stations: list[str], stated: Site) -> list[Site]:
        own = Site(**{item.name: self.site[item.name] for item in fields(Site) if item.name in self.site})
        if not self.sites:
            if len(stations) > 1:
                raise InputError(
                    f"{self.path} has the stations {', '.join(stations)}. Add data.sites={{NAME:[LAT,LON,ALT],...}}"
                )
            own = own.filled_from(stated)
            own.require("latitude", "longitude", reason=f"{self.path} does not say where it was measured")
            if own.altitude is None:
                own = replace(own, altitude=float(pvlib.location.lookup_altitude(own.latitude, own.longitude)))
            return [own]
        if unknown := set(stations) ^ set(self.sites):
            raise InputError(
                f"{self.path} and data.sites disagree on the station '{unknown.pop()}'. Give both the same."
            )
        if any(len(listed(place)) != 3 for place in self.sites.values()):
            raise InputError(
                "data.sites needs latitude, longitude and altitude for each station, like {bon:[40.05,-88.37,230]}"
            )
        return [Site(*self.sites[name]).filled_from(own) for name in stations]

    def _schedule(self, rows: pd.DataFrame, label: str | None) -> _Schedule:
        """Tables by horizon set the issue times and leads. Otherwise each row is one, up to the last measurement."""
        time = np.unique(rows["valid"])
        if len(time) < 2:
            raise InputError(f"{self.path} has only one time. Give at least some weeks of data.")
        step = usual_step(time)
        by_horizon = rows[rows["lead"] > 0]
        if len(by_horizon):
            horizons = np.unique(by_horizon["lead"])
            issue = np.unique(by_horizon["valid"] - by_horizon["lead"])
        else:
            horizons = np.arange(step, max(self.reach * MINUTE, step) + 1, step)
            last_measured = rows["valid"][rows["observed"].notna()].max()
            issue = time[time <= last_measured]
        leads = np.r_[0, horizons, horizons[-1] + step].astype("int64")
        return _Schedule(
            time=np.union1d(time, issue),
            issue=issue,
            leads=leads,
            interval=step if label in ("start", "end") else 0,
            shift=step if label == "start" else 0,
        )

    def _series(self, rows: pd.DataFrame, schedule: _Schedule, site: Site, target: str) -> pd.DataFrame:
        """One station's measurement, clear sky and Sun's elevation at each time."""
        time = schedule.time + schedule.shift
        measured = rows.filter(["observed", "clear_sky"])
        table = measured.groupby(rows["valid"] + schedule.shift).first().reindex(time)
        table["elevation"] = sun_angles(time - schedule.interval // 2, site)[:, 0]
        if "clear_sky" not in table or table["clear_sky"].isna().all():
            if target == "power" and stated_array(site) is None:
                raise InputError(
                    "data=members needs the PV array. Add site.tilt=... site.azimuth=... site.capacity=..., or use "
                    "experiment=nowcaster with weather.path=, which learns the plant."
                )
            table["clear_sky"] = clear_sky(time, site, target, self.clear_sky, schedule.interval)
        table["clear_sky"] = table["clear_sky"].where(table["elevation"] >= MIN_ELEVATION)
        return table

    def _member(
        self, name: str, rows: pd.DataFrame, runs: pd.DataFrame | None, schedule: _Schedule, site: Site, tables: Tables
    ) -> np.ndarray:
        """One member's forecasts at one station, ``(issue, lead)``."""
        column = f"member:{name}"
        issue = schedule.issue + schedule.shift
        if name == GRID_MEMBER and self.weather_model:
            model = self._grid_runs(site, tables)
            return latest_known(model, issue, schedule.valid + schedule.shift, schedule.interval, delay_of(self.delay))
        if column in rows:
            return _by_lead_or_time(rows, column, schedule)
        if runs is not None and column in runs:  # its stamps mark what the measurements' do
            return latest_known(runs_in_table(runs, column), issue, schedule.valid, 0, delay_of(self.delay))
        return np.full(schedule.valid.shape, np.nan)

    def _as_power(self, ghi: np.ndarray, schedule: _Schedule, site: Site) -> np.ndarray:
        """Forecasts ``(issue, lead)`` of irradiance as those of the power."""
        end = (schedule.valid + schedule.shift).ravel()
        owner = np.zeros(len(end), int)
        clear_ghi, clear_power = (
            Skies(target, self.clear_sky, schedule.interval / SECOND, [site]).clear_sky(owner, end)
            for target in ("ghi", "power")
        )
        index = (ghi.ravel() / np.where(clear_ghi > 0, clear_ghi, np.inf)).clip(0, _HIGHEST_INDEX)
        unknown = np.full(len(end), np.nan)
        skies = Skies("power", self.clear_sky, sites=[site])
        power_index = skies.index_under(owner, end - schedule.interval // 2, index, unknown, unknown, unknown)
        return np.where(np.isnan(index), np.nan, np.nan_to_num(power_index) * clear_power).reshape(ghi.shape)

    def _grid_runs(self, site: Site, tables: Tables) -> list[Run]:
        role = "dni" if tables.target == "dni" else "ghi"
        place = Place(site.latitude or 0.0, site.longitude or 0.0)
        choice = _GridChoice(
            self.variable, self.grid_unit, self.grid_label, self.restart, has_table_unit=bool(self.unit)
        )
        series, read_as = _series_at(str(self.weather_model), site, role, choice)
        tables.read_as += read_as
        return runs_of(series, place, role)

    def _check_members(self, names: list[str], frames: np.ndarray) -> None:
        """In training, each member must have a forecast."""
        empty = np.isnan(frames[:, :, 1:, : len(names)]).all((0, 1, 2))
        if self.trained is None and empty.any():
            raise InputError(
                f"{self.path}: the member {names[empty.argmax()]} has no forecast at a measured time. "
                "Check its times, and data.delay."
            )


def _by_lead_or_time(rows: pd.DataFrame, column: str, schedule: _Schedule) -> np.ndarray:
    """``(issue, lead)``. At lead 0 stands the member's latest forecast for the issue time."""
    known = rows.set_index(["valid", "lead"])[column]
    valid = schedule.valid

    def at(leads: np.ndarray | int) -> np.ndarray:
        wanted = pd.MultiIndex.from_arrays([valid.ravel(), np.broadcast_to(leads, valid.shape).ravel()])
        return known.reindex(wanted).to_numpy().reshape(valid.shape)

    by_lead = at(np.r_[schedule.leads[1], schedule.leads[1:]])
    return np.where(np.isnan(by_lead), at(member_tables.EVERY_LEAD), by_lead)


def _mean_of(series: list[pd.DataFrame]) -> pd.DataFrame:
    """The stations' mean, with the lowest of their Suns."""
    table = sum(series[1:], series[0]) / len(series)
    table["elevation"] = np.min([part["elevation"] for part in series], 0)
    return table


def _centre_of(sites: list[Site]) -> Site:
    places = np.array([[site.latitude, site.longitude, site.altitude] for site in sites], float)
    latitude, longitude, altitude = places.mean(0).tolist()
    return replace(sites[0], latitude=latitude, longitude=longitude, altitude=altitude)
