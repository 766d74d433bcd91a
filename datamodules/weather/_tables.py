"""A table of a weather model's forecasts: which column is what, and when each row was known."""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.horizons import _duration
from solarnets.datamodules.readers.gridded.vendors import NAMES
from solarnets.datamodules.readers.interface import LABELS, MINUTE, SECOND, Plain, listed
from solarnets.datamodules.readers.member_tables import _MEASURED, _MODEL_NAMES, _REFERENCE, _VALID, _column_named
from solarnets.datamodules.readers.tabular.quantity import label_of
from solarnets.datamodules.readers.tabular.sheet import Sheet, _named
from solarnets.datamodules.readers.tabular.stamps import ClockSettings, Stamps, read_stamps, stamps_in
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.tabular.vendors import KNOWN_NAMES
from solarnets.datamodules.readers.units import find_unit, stated_unit
from solarnets.datamodules.weather._rows import ALWAYS_KNOWN, ROLES, TIMES, WeatherRows, local_steps
from solarnets.errors import InputError, check_choice

# Headers as plain_name gives them, without the words that name a model.
_HEADERS = {
    "ghi": f"{KNOWN_NAMES['ghi']}|{NAMES['ghi']}|(shortwave|global|solar)(_horizontal)?_?(radiation|irradiance)?"
    "(_instant)?|irradiance|radiation",
    "dni": f"{KNOWN_NAMES['dni']}|direct_normal_irradiance(_instant)?",
    "dhi": r"dhi|diffuse(_horizontal)?(_(radiation|irradiance))?(_instant)?",
    "power": rf"{KNOWN_NAMES['power']}|(pv_)?power_[kmg]?w",
    "temp_air": r"(air_)?temp(erature)?(_air|_2m)?|t2m|2t|tmp2m",
}
_OTHER_VARIABLES = (
    r"temp|humid|press|wind|cloud|rain|precip|snow|dew|gust|longwave|liquid|albedo|aerosol"
    r"|(?<![a-z])(rh|hpa|msl|sp|[uv]\d+|ws|wd|tcc|tp|ice|toa|aod|cape|t2m)(?![a-z])"
)
_SITE = r"site|site_id|id|station"
_KELVIN_FROM = 150.0  # no air is so hot in degrees Celsius or Fahrenheit
_ZERO_CELSIUS = 273.15


@dataclass(frozen=True)
class WeatherSettings:
    """The keys of ``weather``.

    Attributes:
        path: Tables or grids. Without it, the forecasts stand beside each site's measurements.
        timezone: Of stamps that carry none; by default that of the measurements.
        date_order: As for ``data``.
        label: What a stamp marks.
        unit: Of the irradiance, if the file does not state it.
        reach: How far ahead a table without issue times is taken as known.
        delay: From an issue time until its run is known.
        columns: Headers for ``time``, ``issued`` and the roles that are not recognised.
        variables: The headers of the further variables; by default all that are recognised as forecasts.
        variable: A grid's irradiance, if it is not recognised.
        restart: When a grid's running means or sums start afresh.
    """

    path: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    label: str | None = None
    unit: str | None = None
    reach: float | str = "48h"
    delay: float | str = 0
    columns: Plain = field(default_factory=dict)
    variables: list[str] | None = None
    variable: str | list[str] | None = None
    restart: str | float | None = None

    def names(self) -> Plain:
        """The user's names for the columns by which a header is found."""
        return {"time": self.columns.get("time")}


class _Times(NamedTuple):
    """A table's ``valid`` stamps, its issue times if it has any, and the columns that are no variables."""

    valid: Stamps
    issued: np.ndarray | None
    taken: set[int | None]


def _in_own_words(error: InputError) -> InputError:
    """The stages of a table name the keys of ``data``."""
    return InputError(re.sub(r"\bdata\.(?=[a-z])", "weather.", str(error)))


def _column(sheet: Sheet, role: str, name: object) -> int:
    found = _named(sheet.header, str(name))
    if not found:
        raise sheet.lacks(f"'{name}'", role)
    return found[0]


def _times(sheet: Sheet, settings: WeatherSettings) -> _Times:
    clock = ClockSettings(settings.timezone, settings.date_order)
    named = settings.columns.get("issued")
    issued = _column(sheet, "issued", named) if named else _column_named(sheet, _REFERENCE)
    lead = sheet.find("horizon")
    if issued is None and lead is None:
        valid = read_stamps(sheet, clock)
        return _Times(valid, None, set(map(sheet.header.index, valid.headers)))

    others = [column for column in sheet.columns_of("time") if column != issued]
    spelled = None if settings.columns.get("time") else _column_named(sheet, _VALID)
    column = next((each for each in (spelled, *others) if each is not None), None)
    if issued is not None and column is not None:
        issue_time = stamps_in(sheet, issued, None, clock).time
        return _Times(stamps_in(sheet, column, None, clock), issue_time, {issued, column, lead})
    if lead is None:
        raise sheet.lacks("with the valid time", "time")
    ahead = (sheet.minutes(lead) * MINUTE).round().astype("int64")
    first = issued if column is None else column
    stamps = read_stamps(sheet, clock) if first is None else stamps_in(sheet, first, None, clock)
    issue_time = stamps.time if spelled is None else stamps.time - ahead
    return _Times(stamps._replace(time=issue_time + ahead), issue_time, {first, lead})


def _bare(header: str) -> str:
    return re.sub(r"_+", "_", re.sub(_MODEL_NAMES, "", plain_name(header))).strip("_")


def role_of(header: str) -> str | None:
    """What a column of a weather model holds by its name, if that is one of the ``ROLES``."""
    return next((role for role, pattern in _HEADERS.items() if re.fullmatch(pattern, _bare(header))), None)


def is_other_variable(header: str, target: str) -> bool:
    """Whether a weather model's column holds, by its name, what is neither the target nor GHI for a plant."""
    role = role_of(header)
    if role:
        return role != target and (role, target) != ("ghi", "power")
    return bool(re.search(_OTHER_VARIABLES, _bare(header))) or (target != "dni" and "direct" in _bare(header))


def _forecast_columns(sheet: Sheet, taken: set[int | None], beside_measurements: bool) -> list[int]:
    """If any header names a model, only those do that are forecasts, so that no sensor passes for one."""
    free = [number for number, name in enumerate(sheet.header) if name and number not in taken]
    free = [number for number in free if not re.search(_MEASURED, plain_name(sheet.header[number]))]
    marked = [number for number in free if re.search(_MODEL_NAMES, plain_name(sheet.header[number]))]
    return marked if marked or beside_measurements else free


def _roles(sheet: Sheet, settings: WeatherSettings, forecasts: list[int]) -> dict[str, int]:
    """The columns that the user names, and else those with a usual name. Power counts only as a last resort."""
    roles = {role: _column(sheet, role, name) for role in ROLES if (name := settings.columns.get(role))}
    for role in ("ghi", "dni", "dhi", "temp_air", "power"):
        found = [number for number in forecasts if role_of(sheet.header[number]) == role]
        has_light = roles.keys() & {"ghi", "dni", "power"}
        if role in roles or not found or (role == "power" and has_light):
            continue
        if len(found) > 1 and role != "temp_air":
            rivals = " and ".join(f"'{sheet.header[number]}'" for number in found)
            raise InputError(f"{sheet.path}: {rivals} may each be {role}. Choose with weather.columns.{role}=NAME")
        roles[role] = found[0]
    if not roles.keys() & {"ghi", "dni", "power"}:
        raise InputError(
            f"{sheet.lacks('that is recognised as a forecast of GHI', 'ghi')}, "
            "or with weather.columns.power=NAME if it is a forecast of the power"
        )
    return roles


def _celsius(sheet: Sheet, column: int) -> np.ndarray:
    values = sheet.numbers(column)
    if re.search(r"°F|\bdegF|\(F\)|\[F\]", sheet.headings(column)):
        return (values - 32) / 1.8
    return np.where(values > _KELVIN_FROM, values - _ZERO_CELSIUS, values)


def _variables(sheet: Sheet, settings: WeatherSettings, others: list[int]) -> pd.DataFrame:
    if settings.variables is not None:  # one that a file lacks is missing
        others = [found[0] for name in listed(settings.variables) if (found := _named(sheet.header, str(name)))]
    variables = {}
    for number in others:
        try:
            variables[sheet.header[number]] = sheet.numbers(number)
        except InputError:  # such as a description in words
            if settings.variables is not None:
                raise
    return pd.DataFrame(variables, index=range(len(sheet.cells)), dtype="float32")


def _periods(known: np.ndarray, valid: np.ndarray, label: str) -> pd.DataFrame:
    """In the order of the rows as they were written."""
    runs, position = np.unique(np.stack([known, valid], 1), axis=0, return_inverse=True)
    step = local_steps(*runs.T)[position.ravel()]
    start = valid - step * (label == "end")
    return pd.DataFrame(dict(zip(TIMES, (known, start, valid + step * (label == "start")), strict=True)))


def _read(sheet: Sheet, settings: WeatherSettings, beside: str | None) -> WeatherRows:
    times = _times(sheet, settings)
    forecasts = _forecast_columns(sheet, times.taken | {_column_named(sheet, _SITE)}, beside is not None)
    roles = _roles(sheet, settings, forecasts)
    main = next(roles[role] for role in ("power", "ghi", "dni") if role in roles)
    found = label_of(sheet, main, times.valid, settings.label)
    label = found.value if found else beside or "instant"
    check_choice("weather.label", label, LABELS)
    delay = round(_duration("weather.delay", settings.delay, may_be_zero=True) * MINUTE)
    known = np.full(len(sheet.cells), ALWAYS_KNOWN) if times.issued is None else times.issued + delay
    table = _periods(known, times.valid.time, label)

    power_unit = ""
    for role, column in roles.items():
        unit = (stated_unit(settings.unit) if role != "power" else None) or find_unit(sheet.headings(column))
        if role == "temp_air":
            table[role] = _celsius(sheet, column)
            continue
        if unit and unit.is_energy and label == "instant":
            raise InputError(
                f"{sheet.path} holds energies over intervals. Add weather.label=start or weather.label=end"
            )
        seconds = (table["end"] - table["start"]) / SECOND if unit and unit.is_energy else 1.0
        table[role] = sheet.numbers(column) * (unit.factor if unit else 1.0) / seconds
        power_unit = "W" if role == "power" and unit else power_unit

    light = [column for role, column in roles.items() if role != "temp_air"]
    variables = _variables(sheet, settings, [number for number in forecasts if number not in light])
    reach = _duration("weather.reach", settings.reach)
    read = ", ".join(f"{role} from '{sheet.header[column]}'" for role, column in roles.items())
    when = f"It has no issue times, so each row is taken as known {reach / 60:g} h ahead (weather.reach)."
    if times.issued is not None:
        when = f"Each run is known {delay / MINUTE:g} minutes after its issue time (weather.delay)."
    note = f"The weather has {read}, with stamps that mark the {label} (weather.label). {when}"
    reach_ns = round(reach * MINUTE) if times.issued is None else 0
    return WeatherRows(str(sheet.path), table, variables, reach_ns, power_unit, [note, *sheet.notes])


def sheet_rows(sheet: Sheet, settings: WeatherSettings, beside: str | None = None) -> dict[str | None, WeatherRows]:
    """The forecasts of each site that a column names, or else of any site, under ``None``.

    Args:
        sheet: The table.
        settings: The user's.
        beside: If the table holds the measurements too, what their stamps mark.
    """
    try:
        rows = _read(sheet, settings, beside)
    except InputError as error:
        raise _in_own_words(error) from error
    column = _column_named(sheet, _SITE)
    if column is None or beside is not None:
        return {None: rows}
    by_site = rows.table.groupby(sheet.cells[column].to_numpy()).indices
    return {
        name: replace(rows, table=rows.table.iloc[own], variables=rows.variables.iloc[own])
        for name, own in by_site.items()
    }


def in_order(parts: list[WeatherRows], source: str) -> WeatherRows:
    """Several tables' rows as one. Of two rows for one run and time, the later counts."""
    if len({(part.reach > 0, part.power_unit) for part in parts if len(part.table)}) > 1:
        raise InputError(f"Only some tables of {source} have issue times, or a unit of power. Write them all alike.")
    table = pd.concat([part.table for part in parts], ignore_index=True)
    variables = pd.concat([part.variables for part in parts], ignore_index=True).reindex(table.index)
    kept = table.drop_duplicates(["known", "end"], keep="last").sort_values(["known", "end"]).index
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(distinct := table.drop_duplicates()) > len(kept) and len(parts) == 1:
        raise InputError(
            f"{source} has {len(distinct) - len(kept)} times with several forecasts. Name the column of the issue "
            "times as weather.columns.issued=NAME, or give each site's rows a column site."
        )
    table = table.loc[kept].reset_index(drop=True)
    return replace(
        parts[-1], source=source, table=table, variables=variables.loc[kept].set_axis(table.index), notes=notes
    )
