"""One table of forecasts, in any of its forms, as rows by station, valid time and lead, or as a model's runs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.gridded.vendors import NAMES
from solarnets.datamodules.readers.interface import MINUTE, SECOND, usual_step
from solarnets.datamodules.readers.table import WATTS, unit_of
from solarnets.datamodules.readers.tabular.header import KNOWN_NAMES, Sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.units import Unit, find_unit
from solarnets.errors import InputError

KEYS = ["station", "valid", "lead"]
EVERY_LEAD = -1  # the lead in a table by valid time
_SAME_FORECAST = 1e-3  # two values that differ by less

# Headers, as plain_name gives them.
_REFERENCE = (
    r"(forecast_)?(ref(erence)?|init(ial|iali[sz]ation)?|issued?|run|base)(_?(date_?time|time|date|at))?(_utc)?"
)
_VALID = r"(val(id)?|target|forecast)_?(date_?time|time|date)(_utc)?|valid"
_NO_MEMBER = "|".join(
    [*KNOWN_NAMES.values(), r"fold|persistence|q[\d_]+|cloud_fraction|zenith|elevation|dhi|.*_clear|"]
)
_MEASURED = r"measur|observ|sensor|clear"
_MODEL_NAMES = r"(?<![a-z])(forecasts?|fcst|nwp|model|wrf|ecmwf|gfs|ifs|hrrr|icon|arome|ukmo)(?![a-z])"


class RunColumns(NamedTuple):
    """The positions of a table's reference time and valid time."""

    reference: int
    valid: int


def _column_named(sheet: Sheet, pattern: str) -> int | None:
    return next((number for number, name in enumerate(sheet.header) if re.fullmatch(pattern, plain_name(name))), None)


def run_columns(sheet: Sheet) -> RunColumns | None:
    """Those of a table of runs, which has a reference time and a valid time but no horizon."""
    reference = _column_named(sheet, _REFERENCE)
    valid = _column_named(sheet, _VALID)
    if reference is None or valid is None or sheet.find("horizon") is not None:
        return None
    return RunColumns(reference, valid)


def _clear_sky_column(sheet: Sheet, target: str) -> int | None:
    column = sheet.find("clear_sky")
    return _column_named(sheet, f"{target}_clear") if column is None else column


def _members(sheet: Sheet, named: Sequence[str], taken: set[int | None], any_name: bool) -> dict[str, int]:
    """Each member's column. Unless ``any_name``, a header must name a model, so that no sensor passes for one."""
    if named:
        return {name: sheet.header.index(name) for name in named if name in sheet.header}
    if "forecast" in sheet.header and "persistence" in sheet.header:  # the predictions.csv of a run
        return {sheet.path.absolute().parent.name: sheet.header.index("forecast")}
    members = {}
    for number, header in enumerate(sheet.header):
        name = plain_name(header)
        is_other = number in taken or re.fullmatch(_NO_MEMBER, name) or re.search(_MEASURED, name)
        if not is_other and (any_name or re.search(_MODEL_NAMES, name)):
            members[header] = number
    return members


def only_measures(sheet: Sheet, target: str, named: Sequence[str]) -> bool:
    """Whether this is a plain table of one station, without forecasts or a clear sky of its own."""
    if run_columns(sheet) or _members(sheet, named, set(), any_name=False):
        return False
    return all(
        column is None for column in (sheet.find("horizon"), sheet.find("station"), _clear_sky_column(sheet, target))
    )


def station_of(sheet: Sheet, stations: Sequence[str]) -> np.ndarray | str:
    """Each row's station, from its column or else from the file's name."""
    column = sheet.find("station")
    if column is not None:
        return sheet.cells[column].to_numpy()
    if not stations:
        return ""
    words = plain_name(sheet.path.name.replace(".", " ")).split("_")
    matching = [name for name in stations if name.lower() in words or name == sheet.path.parent.name]
    if len(matching) != 1:
        raise InputError(
            f"{sheet.path} is of none or several of {', '.join(stations)}. Name it so, or add a station column."
        )
    return matching[0]


def column_unit(sheet: Sheet, column: int, target: str, time: np.ndarray, stated: Unit | None) -> tuple[float, str]:
    """The factor for a column's values, and their unit after it. An energy becomes the mean over a step of ``time``."""
    unit = stated or find_unit(f"{sheet.header[column]} {sheet.units[column]}")
    if unit is None or not (stated or unit.is_energy):
        return unit_of(sheet, column, target)
    distinct = np.unique(time)
    seconds = usual_step(distinct) / SECOND if unit.is_energy and len(distinct) > 1 else 1.0
    if target != "power":
        return unit.factor / seconds, "W/m2"
    watts_per_unit = {"k": 1e3, "M": 1e6, "G": 1e9}.get(unit.prefix, 1.0)
    return unit.factor / seconds / watts_per_unit, f"{unit.prefix}W"


def _values(
    sheet: Sheet, columns: dict[str, int], target: str, time: np.ndarray, stated: Unit | None
) -> dict[str, np.ndarray]:
    """The columns in one unit. One that states none has that of the first, which is the measurement if there is one."""
    values = {}
    first: tuple[float, str] | None = None
    for name, number in columns.items():
        written = f"{sheet.header[number]} {sheet.units[number]}"
        has_own = bool(re.search(WATTS, written.lower()) or find_unit(written))
        if first is None:
            scale, unit = first = column_unit(sheet, number, target, time, stated)
        else:
            scale, unit = column_unit(sheet, number, target, time, None) if has_own else first
        if unit != first[1]:
            raise InputError(f"{sheet.path}: '{sheet.header[number]}' is in {unit}, not {first[1]}. Convert it.")
        values[name] = scale * sheet.numbers(number)
    return values


def _measured_columns(sheet: Sheet, measured: int | None, target: str) -> dict[str, int]:
    columns = {"observed": measured, "clear_sky": _clear_sky_column(sheet, target)}
    return {name: number for name, number in columns.items() if number is not None}


def member_rows(
    sheet: Sheet,
    measured: int | None,
    target: str,
    time: np.ndarray,
    named: Sequence[str],
    stations: Sequence[str],
    unit: Unit | None = None,
) -> pd.DataFrame:
    """``KEYS``, perhaps ``observed`` and ``clear_sky``, and a column for each member, its name after ``member:``."""
    horizon = sheet.find("horizon")
    clock = sheet.find("time")
    lead = np.full(len(time), EVERY_LEAD)
    if horizon is not None:
        minutes = sheet.minutes(horizon)
        if not (minutes > 0).all():
            raise InputError(f"{sheet.path}: '{sheet.header[horizon]}' must be minutes above 0 in every row. Mend it.")
        lead = (minutes * MINUTE).round().astype("int64")
        clock_name = plain_name(sheet.header[clock or 0])
        if "valid" not in clock_name and not re.fullmatch(_VALID, clock_name):
            time = time + lead
    columns = _measured_columns(sheet, measured, target)
    members = _members(sheet, named, {*columns.values(), horizon, clock}, any_name=horizon is not None)
    columns |= {f"member:{name}": number for name, number in members.items()}
    values = _values(sheet, columns, target, time, unit)
    return pd.DataFrame({"station": station_of(sheet, stations), "valid": time, "lead": lead, **values})


def run_rows(
    sheet: Sheet,
    measured: int | None,
    target: str,
    times: pd.DataFrame,
    named: Sequence[str],
    stations: Sequence[str],
    unit: Unit | None = None,
) -> pd.DataFrame:
    """Like :func:`member_rows`, for a table of runs whose ``times`` are ``reference`` and ``valid``."""
    columns = _measured_columns(sheet, measured, target)
    taken: set[int | None] = {*columns.values(), *(run_columns(sheet) or ())}
    members = _members(sheet, named, taken, any_name=False)
    if not named:  # a model's own name for the target, among its other variables
        own_names = "|".join(filter(None, [KNOWN_NAMES[target], NAMES.get(target)]))
        headers = enumerate(sheet.header)
        members |= {name: at for at, name in headers if at not in taken and re.fullmatch(own_names, plain_name(name))}
    columns |= {f"member:{name}": number for name, number in members.items()}
    values = _values(sheet, columns, target, times["valid"].to_numpy(), unit)
    return times.assign(station=station_of(sheet, stations), lead=EVERY_LEAD, **values)


def merged(tables: list[pd.DataFrame], source: Path | str | None, keys: Sequence[str] = tuple(KEYS)) -> pd.DataFrame:
    """One row for each of ``keys``. Two different forecasts of one member are an error."""
    groups = pd.concat(tables).groupby(list(keys))
    spread = (groups.max() - groups.min()).filter(like="member:").max()
    if (spread > _SAME_FORECAST).any():
        raise InputError(
            f"{source} has different values of {spread.idxmax().removeprefix('member:')} for one time and horizon. "
            "Give one target and one station, or name the stations in data.sites."
        )
    return groups.first().reset_index()
