"""``data=members``: other forecasts, to be blended."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets.batch import TARGETS
from solarnets.datamodules.readers.gridded import netcdf
from solarnets.datamodules.readers.gridded.grid import grid_files, open_grid, required, watts_per_unit
from solarnets.datamodules.readers.interface import (
    LABELS,
    MINUTE,
    FrameArrays,
    FrameFiles,
    Recording,
    listed,
    usual_step,
)
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.member_tables import member_rows, merged
from solarnets.datamodules.readers.table import TableReader, on_grid, target_column, unit_of
from solarnets.errors import InputError, check_choice, check_number
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import Site, sun_angles

GRID_MEMBER = "weather_model"


@dataclass(frozen=True)
class MemberReader(TableReader):
    """Reads tables by issue time and horizon, tables by valid time, the ``predictions.csv`` of runs, and grids.

    A frame is ``(station, lead, column)``; see :func:`solarnets.predictors.blend.member_indices`. With several
    stations, the table is their mean.

    Attributes:
        members: The headers of the forecasts, if they are not recognised.
        weather_model: netCDF with irradiance, read at each station. Each file is a run, known from its first time on.
        reach: Minutes up to which forecasts by valid time are taken.
        sites: With several stations, each one's latitude, longitude and altitude by name.
        site: Otherwise the fields of the one.
        clear_sky: The model's name, for tables that have no clear sky.
        trained: The members that a saved model takes. One that the files lack is missing.
    """

    members: Any = None
    weather_model: str | None = None
    reach: float = 360.0
    sites: dict[str, list[float]] | None = None
    site: dict[str, Any] = field(default_factory=dict)
    clear_sky: str = "ineichen"
    trained: list[str] | None = None

    def _tables(self) -> list[Path]:
        names = [Path(str(name)).expanduser() for name in listed(self.path)]
        names = [name / "predictions.csv" if (name / "metrics.json").exists() else name for name in names]
        return [file for name in names for file in find_tables(str(name))] or find_tables(None)

    def sources(self) -> list[Path]:
        return self._tables() + (grid_files(self.weather_model, "data.weather_model") if self.weather_model else [])

    def _rows(self) -> tuple[pd.DataFrame, str, str]:
        tables, target = [], self.target
        for _, sheet, time in self.sheets(self._tables()):
            time = on_grid(time, [])
            target = target or self.default_target(sheet)
            check_choice("data.target", target, TARGETS)
            measured = target_column(sheet, target)
            tables.append(member_rows(sheet, measured, target, time, listed(self.members), list(self.sites or {})))
        return merged(tables, self.path), str(target), unit_of(sheet, measured, str(target))[1]

    def _sites(self, stations: list[str]) -> list[Site]:
        if self.sites and (unknown := set(stations) ^ set(self.sites)):
            raise InputError(
                f"{self.path} and data.sites disagree on the station '{unknown.pop()}'. Give both the same."
            )
        if not self.sites and len(stations) > 1:
            raise InputError(
                f"{self.path} has the stations {', '.join(stations)}. Add data.sites={{NAME:[LAT,LON,ALT],...}}"
            )
        if any(len(listed(place)) != 3 for place in (self.sites or {}).values()):
            raise InputError(
                "data.sites needs latitude, longitude and altitude for each station, like {bon:[40.05,-88.37,230]}"
            )
        own = Site(**{name: self.site.get(name) for name in Site.__dataclass_fields__})
        sites = [Site(*self.sites[name]).filled_from(own) for name in stations] if self.sites else [own]
        sites[0].require("latitude", "longitude", "altitude", reason=f"{self.path} does not say where it was measured")
        return sites

    def _from_grids(self, site: Site, target: str, issue: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """At each valid time ``(issue, lead)``, the latest run that had started by the issue time."""
        values, grids = np.full(valid.shape, np.nan), []
        for path in grid_files(self.weather_model, "data.weather_model"):
            with netcdf.open_netcdf(path) as data:
                name = required(data, "dni" if target == "dni" else "ghi", path)
            grids.append(open_grid(path, name))
        for grid in sorted(grids, key=lambda grid: grid.time[0]):
            row, column = grid.pixel_at(site.latitude or 0.0, site.longitude or 0.0)
            series = grid.read(np.arange(len(grid.time)), slice(row, row + 1), slice(column, column + 1)).ravel()
            rows = slice(np.searchsorted(issue, grid.time[0]), np.searchsorted(issue, grid.time[-1], "right"))
            found = np.interp(valid[rows], grid.time, watts_per_unit(grid) * series, np.nan, np.nan)
            values[rows] = np.where(np.isnan(found), values[rows], found)
        return values

    def read(self) -> Recording:
        check_choice("data.label", self.label or "instant", LABELS)
        check_number("data.reach", self.reach, "minutes")
        rows, target, unit = self._rows()
        columns, stations = sorted(rows.filter(like="member:")), sorted(set(rows["station"]))
        if self.trained is not None:
            wanted = [f"member:{name}" for name in self.trained if name != GRID_MEMBER]
            if wanted and not set(wanted) & set(columns):
                raise InputError(
                    f"{self.path} has none of the members {', '.join(self.trained)}. Name them as in training."
                )
            rows, columns = rows.assign(**{name: np.nan for name in wanted if name not in rows}), wanted
        names = [column.removeprefix("member:") for column in columns] + [GRID_MEMBER] * bool(
            self.weather_model or GRID_MEMBER in (self.trained or ())
        )
        if not names or set(listed(self.members)) - set(names):
            raise InputError(
                f"{self.path} lacks forecasts that are recognised or named. Add data.members=[HEADER,HEADER]"
            )
        time, long, sites = np.unique(rows["valid"]), rows["lead"] > 0, self._sites(stations)
        if len(time) < 2:
            raise InputError(f"{self.path} has only one time. Give at least some weeks of data.")
        step = usual_step(time)
        shift, interval = step * (self.label == "start"), step * (self.label in ("start", "end"))
        leads = (
            np.unique(rows["lead"][long]) if long.any() else np.arange(step, max(self.reach * MINUTE, step) + 1, step)
        )
        horizons, leads = (leads / MINUTE).tolist(), np.r_[0, leads, leads[-1] + step].astype("int64")
        last = rows["valid"][rows["observed"].notna()].max()
        issue = np.unique((rows["valid"] - rows["lead"])[long]) if long.any() else time[time <= last]
        valid = issue[:, None] + leads
        time = np.union1d(time, issue)
        frames = np.full((len(issue), len(stations), len(leads), len(names) + 2), np.nan, "float32")
        series, later = [], np.empty(frames.shape[:3], "float32")
        for number, (station, site) in enumerate(zip(stations, sites, strict=True)):
            own, frame = rows[rows["station"] == station], frames[:, number]
            table = self._series(own, time + shift, shift, site, target, interval)
            at_valid = table.reindex((valid + shift).ravel())
            later[:, number], frame[..., -2] = (
                at_valid[name].to_numpy().reshape(valid.shape) for name in ("observed", "clear_sky")
            )
            frame[:, 0, -1] = later[:, number, 0]
            frame[..., : len(columns)] = _forecasts(own, columns, valid, leads)
            if self.weather_model:
                frame[..., len(columns)] = self._from_grids(site, target, issue, valid + shift - interval // 2)
            series.append(table)
        if self.trained is None and np.isnan(frames[:, :, 1:, :-2]).all((0, 1, 2)).any():
            raise InputError(
                f"{self.path}: a member of {', '.join(names)} has no forecast at a measured time. Check its times."
            )
        table = sum(series[1:], series[0]) / len(series)
        table["elevation"] = np.min([part["elevation"] for part in series], 0)
        cameras: dict[str, FrameFiles | FrameArrays] = {"members": FrameArrays(issue + shift, frames.__getitem__)}
        if len(stations) > 1:
            cameras["station_observed"] = FrameArrays(issue + shift, later.__getitem__)
        centre = np.array([[site.latitude, site.longitude, site.altitude] for site in sites], float).mean(0).tolist()
        details = {"names": names, "stations": stations, "leads": (leads[:-1] / MINUTE).tolist(), "horizons": horizons}
        notes = [f"The members are {', '.join(names)}, and smart persistence."]
        site = replace(sites[0], latitude=centre[0], longitude=centre[1], altitude=centre[2])
        return Recording(
            table, target, unit, "end" if interval else "instant", site, cameras, notes, details={"members": details}
        )

    def _series(
        self, rows: pd.DataFrame, time: np.ndarray, shift: int, site: Site, target: str, interval: int
    ) -> pd.DataFrame:
        """One station's measurement, clear sky and Sun's elevation at each time."""
        table = rows.groupby(rows["valid"] + shift)[list(rows.filter(["observed", "clear_sky"]))].first().reindex(time)
        table["elevation"] = sun_angles(time - interval // 2, site)[:, 0]
        if "clear_sky" not in table or table["clear_sky"].isna().all():
            table["clear_sky"] = clear_sky(time, site, target, self.clear_sky, interval)
        table["clear_sky"] = table["clear_sky"].where(table["elevation"] >= MIN_ELEVATION)
        return table


def _forecasts(rows: pd.DataFrame, columns: list[str], valid: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """``(issue, lead, member)``. At lead 0 stands each member's latest forecast for the issue time."""
    known = rows.set_index(["valid", "lead"])[columns]
    asked = np.broadcast_to(np.r_[leads[1], leads[1:]], valid.shape).ravel()
    by_lead, by_time = (
        known.reindex(pd.MultiIndex.from_arrays([valid.ravel(), at])).to_numpy() for at in (asked, 0 * asked - 1)
    )
    return np.where(np.isnan(by_lead), by_time, by_lead).reshape(*valid.shape, len(columns))
