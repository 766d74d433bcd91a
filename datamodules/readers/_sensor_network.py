"""``data=network``: the sensors or inverters of one plant, at known places."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets.batch import TARGETS
from solarnets.datamodules.readers.interface import FrameArrays, Recording, listed, usual_step
from solarnets.datamodules.readers.positions import Positions, Sensor, read_positions
from solarnets.datamodules.readers.sensor_faults import _wild, find_sensor_faults
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.series import side_by_side, with_other_columns
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.units import find_unit
from solarnets.errors import InputError
from solarnets.solar.site import Site

_FEWEST_FOUND = 2  # of the sensors' names in a header or a column, to take it for theirs
_SCANNED_ROWS = 500  # in which the column of the names is looked for
_MOST_LISTED = 6  # sensors in a note


def _sensor_of(heading: str, names: list[str]) -> str | None:
    """The sensor that a header or a cell stands for: by its whole text, or else by the longest name among its words."""
    text = heading.strip().casefold()
    if same := [name for name in names if name.casefold() == text]:
        return same[0]
    words = re.sub(r"[(\[].*?[)\]]", " ", text)  # without a unit, whose digits could be taken for a name
    within = [name for name in names if re.search(rf"(?<![^\W_]){re.escape(name.casefold())}(?![^\W_])", words)]
    return max(within, key=len, default=None)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _masked(values: pd.DataFrame, sizes: np.ndarray, target: str, notes: list[str]) -> pd.DataFrame:
    """The values without those of dead and stuck sensors. Each kind of loss gets a note."""
    missing = values.isna()
    values = values.mask(_wild(values.to_numpy() / sizes, target))
    faults = find_sensor_faults(values / sizes, target)
    losses = {"late or missing": missing, "implausible": values.isna() & ~missing}
    for kind, where in (losses | {"dead": faults.dead, "stuck": faults.stuck}).items():
        if where.to_numpy().any():
            counts = where.sum().sort_values(ascending=False)
            notes.append(f"{counts.sum()} values are masked as {kind}, of {_some(counts.index[counts > 0].tolist())}.")
    is_faulty = faults.dead.to_numpy() | faults.stuck.to_numpy()
    return pd.DataFrame(np.where(is_faulty, np.nan, values.to_numpy()), values.index, values.columns)


@dataclass(frozen=True)
class NetworkReader(TableReader):
    """Reads a table with a column for each sensor, or a row for each sensor and time. The rest is as for any table.

    Attributes:
        positions: The table of the sensors' names, places and perhaps capacities.
        sensor: The one that is the target. By default the target is the capacity-weighted mean of those that work,
            and for power that mean yield times the capacity of all.
        sensors: In operation, those that the model was trained with. They go before ``positions``.
    """

    positions: str | None = field(default=None, kw_only=True)
    sensor: str | int | None = field(default=None, kw_only=True)
    sensors: list[Sensor] | None = field(default=None, kw_only=True)

    def _positions_file(self) -> Path:
        path = Path(self.positions or "").expanduser()
        if not path.is_file():
            raise InputError(f"data.positions={self.positions} is no file. Name the table of the sensors' places.")
        return path

    def sources(self) -> list[Path]:
        return self._tables() if self.sensors else [*self._tables(), self._positions_file()]

    def _tables(self) -> list[Path]:
        """The positions may lie in the same folder as the measurements."""
        own = Path(self.positions or "").expanduser().absolute()
        return [path for path in super()._tables() if path.absolute() != own] or super()._tables()

    def _names(self) -> list[str]:
        return [sensor["name"] for sensor in self.sensors or []]

    def _sensor_headers(self, sheet: Sheet) -> list[str]:
        headers = [header for header in sheet.header if _sensor_of(header, self._names())]
        return headers if len(headers) >= _FEWEST_FOUND else []

    def _column_of_names(self, sheet: Sheet) -> str:
        """The header of a long table's column that says whose row it is."""
        names = {name.casefold() for name in self._names()}
        found = {}
        for column, header in enumerate(sheet.header):
            cells = sheet.cells[column].iloc[:_SCANNED_ROWS].astype(str).str.strip().str.casefold()
            found[header] = cells.isin(names).sum()
        best = max(found, key=lambda header: found[header])
        if not found[best]:
            raise InputError(
                f"{sheet.path} names none of the sensors ({_some(self._names())}) in its header or in a column. "
                "Use the same names as in data.positions."
            )
        return best

    def default_target(self, sheet: Sheet) -> str:
        """Columns that bear only the sensors' names hold GHI, unless their unit is one of power."""
        headers = self._sensor_headers(sheet)
        if not headers and not self.columns.get("inverter"):
            self._column_of_names(sheet)  # names that do not match are the likelier fault, so they are told first
        if not headers or any(self.columns.get(role) for role in TARGETS):
            return super().default_target(sheet)
        column = sheet.header.index(headers[0])
        unit = self._unit() or find_unit(sheet.units[column]) or find_unit(headers[0])
        is_power = "/" not in unit.name if unit else bool(sheet.columns_of("power"))
        return "power" if is_power else "ghi"

    def _with_roles(self, sheet: Sheet, target: str) -> Sheet:
        if listed(self.columns.get(target))[1:] or self.columns.get("inverter"):
            return sheet
        if headers := self._sensor_headers(sheet):
            names: dict[str, Any] = {**sheet.names, target: headers}
            return replace(sheet, names=names)
        return replace(sheet, names={**sheet.names, "inverter": self._column_of_names(sheet)})

    def _takes_any_devices(self) -> bool:
        return True

    def _by_sensor(self, values: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        """The devices' values, with a column for each sensor in their order."""
        names = self._names()
        sensor_of = {device: _sensor_of(device, names) for device in values}
        if unplaced := [device for device, sensor in sensor_of.items() if sensor is None]:
            notes.append(f"These have no position, and are left out: {_some(unplaced)}.")
        values = values.drop(columns=unplaced).rename(columns=sensor_of)
        if values.columns.has_duplicates or values.columns.empty:
            raise InputError(
                f"{self.path} has no column, or several, for some sensor. Use the names of data.positions, or list one "
                "column for each, as in data.columns.ghi=[NAME,NAME]"
            )
        return values.reindex(columns=self._names())

    def _delivered(self, values: pd.DataFrame) -> pd.DataFrame:
        """While a long table grows, the newest time may still lack sensors that are about to be written."""
        counts = values.iloc[-2:].count(axis=1)
        is_unfinished = self.live and self.live.growing and counts.iloc[-1] < counts.iloc[0]
        return values.iloc[:-1] if is_unfinished else values

    def _shares(self, capacities: np.ndarray) -> np.ndarray:
        """Of each sensor in the target."""
        if self.sensor is None:
            return capacities / capacities.sum()
        name = _sensor_of(str(self.sensor), self._names())
        if name is None:
            raise InputError(f"data.sensor={self.sensor} is not in data.positions. Choose from {_some(self._names())}.")
        return (np.array(self._names()) == name).astype(float)

    def read(self) -> Recording:
        positions = Positions(self.sensors, Site()) if self.sensors else read_positions(self._positions_file())
        if self.devices or self.combine:
            raise InputError("data=network takes its sensors from data.positions. Leave out devices and combine.")
        return replace(self, sensors=positions.sensors)._read_network(positions)

    def _read_network(self, positions: Positions) -> Recording:
        found = self._read_devices()
        capacities = np.array([sensor["capacity"] for sensor in positions.sensors])
        sizes = capacities if found.target == "power" else np.ones_like(capacities)
        by_device, tables = side_by_side(found.devices, found.notes)
        values = self._delivered(self._by_sensor(by_device, found.notes))
        values = _masked(values, sizes, found.target, found.notes)

        shares = self._shares(capacities)
        whole = sizes[shares > 0].sum() if found.target == "power" else 1.0
        yields = values.to_numpy() / sizes
        working_share = np.isfinite(yields) @ shares
        observed = whole * (np.nan_to_num(yields) @ shares) / np.where(working_share > 0, working_share, np.nan)
        table = with_other_columns(pd.Series(observed, values.index), tables)
        how = f"sensor {self.sensor}" if self.sensor is not None else "capacity-weighted mean"
        recording = self._recording(found, table, how)

        time = values.index.to_numpy()
        if recording.label == "start" and len(time) > 1:
            time = time + usual_step(time)  # a mean is not known before its end
        frames = values.to_numpy("float32")
        network = {"sensors": positions.sensors, "shares": shares.tolist()}
        return replace(
            recording,
            site=positions.centre.filled_from(recording.site),
            cameras={"network": FrameArrays(time, frames.__getitem__)},
            details={**recording.details, "devices": [], "network": network},
        )
