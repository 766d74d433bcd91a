"""One table of forecasts, in any of its forms, as rows by station, valid time and lead."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import MINUTE
from solarnets.datamodules.readers.table import WATTS, unit_of
from solarnets.datamodules.readers.tabular.header import KNOWN_NAMES, Sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.errors import InputError

KEYS = ["station", "valid", "lead"]  # the lead is -1 in a table by valid time, whose forecasts serve every lead
_NO_MEMBER = "|".join(
    [*KNOWN_NAMES.values(), r"fold|persistence|q[\d_]+|cloud_fraction|zenith|elevation|dhi|.*_clear|"]
)
_MODEL_NAMES = r"(?<![a-z])(forecasts?|fcst|nwp|model|wrf|ecmwf|gfs|ifs|hrrr|icon|arome|ukmo)(?![a-z])"


def _members(sheet: Sheet, named: Sequence[str], taken: set[int | None], long: bool) -> dict[str, int]:
    if named:
        return {name: sheet.header.index(name) for name in named if name in sheet.header}
    if "forecast" in sheet.header and "persistence" in sheet.header:  # the predictions.csv of a run
        return {sheet.path.absolute().parent.name: sheet.header.index("forecast")}
    # Beside measurements there may be other measurements, which must never pass for forecasts.
    hint = "" if long else _MODEL_NAMES
    return {
        name: number
        for number, name in enumerate(sheet.header)
        if number not in taken
        and not re.fullmatch(_NO_MEMBER, plain_name(name))
        and re.search(hint, plain_name(name))
        and not re.search("measur|observ|sensor|clear", plain_name(name))
    }


def _station(sheet: Sheet, stations: Sequence[str]) -> Any:
    column = sheet.find("station")
    if column is not None:
        return sheet.cells[column].to_numpy()
    words = plain_name(sheet.path.name.replace(".", " ")).split("_")
    matching = [name for name in stations if name.lower() in words or name == sheet.path.parent.name]
    if stations and len(matching) != 1:
        raise InputError(
            f"{sheet.path} is of none or several of {', '.join(stations)}. Name it so, or add a station column."
        )
    return matching[0] if stations else ""


def member_rows(
    sheet: Sheet, measured: int, target: str, time: np.ndarray, named: Sequence[str], stations: Sequence[str]
) -> pd.DataFrame:
    """``KEYS``, ``observed``, perhaps ``clear_sky``, and one column for each member, its name after ``member:``."""
    horizon, clear = sheet.find("horizon"), sheet.find("clear_sky")
    names = [plain_name(name) for name in sheet.header]
    clear = names.index(f"{target}_clear") if clear is None and f"{target}_clear" in names else clear
    lead = np.full(len(time), -1)
    if horizon is not None:
        minutes = sheet.minutes(horizon)
        if not (minutes > 0).all():
            raise InputError(f"{sheet.path}: '{sheet.header[horizon]}' must be minutes above 0 in every row. Mend it.")
        lead = (minutes * MINUTE).round().astype("int64")
        time = time + lead * ("valid" not in names[sheet.find("time") or 0])
    elif {"issue_time", "valid_time"} <= set(names):
        raise InputError(f"{sheet.path} has issue and valid times, but no horizon. Add the column horizon_min.")
    columns = {"observed": measured, **({} if clear is None else {"clear_sky": clear})}
    found = _members(sheet, named, {measured, clear, horizon, sheet.find("time")}, horizon is not None)
    columns |= {f"member:{name}": number for name, number in found.items()}
    (scale, unit), values = unit_of(sheet, measured, target), {}
    for name, number in columns.items():  # a column without a unit has the measurement's
        stated = re.search(WATTS, f"{sheet.header[number]} {sheet.units[number]}".lower())
        own_scale, own_unit = unit_of(sheet, number, target) if stated else (scale, unit)
        if own_unit != unit:
            raise InputError(f"{sheet.path}: '{sheet.header[number]}' is in {own_unit}, not {unit}. Convert it.")
        values[name] = own_scale * sheet.numbers(number)
    return pd.DataFrame({"station": _station(sheet, stations), "valid": time, "lead": lead, **values})


def merged(tables: list[pd.DataFrame], source: Path | str | None) -> pd.DataFrame:
    """One row for each of ``KEYS``. Two different forecasts of one member are an error."""
    groups = pd.concat(tables).groupby(KEYS)
    spread = (groups.max() - groups.min()).filter(like="member:").max()
    if (spread > 1e-3).any():
        raise InputError(
            f"{source} has different values of {spread.idxmax().removeprefix('member:')} for one time and horizon. "
            "Give one target and one station, or name the stations in data.sites."
        )
    return groups.first().reset_index()
