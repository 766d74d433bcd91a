"""Choosing the variable to read."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from solarnets.datamodules.readers.gridded.files import open_dataset
from solarnets.datamodules.readers.gridded.vendors import NAMES, SUBSTITUTES
from solarnets.errors import InputError

_NAMES_SHOWN = 20  # in a message; a weather model's file has hundreds


class Choice(NamedTuple):
    """The variables to add up, which is usually one, and their role if it is recognised."""

    names: list[str]
    role: str | None


def some_names(names: Iterable[object]) -> str:
    """A list for a message."""
    texts = list(map(str, names))
    more = f" and {len(texts) - _NAMES_SHOWN} more" if len(texts) > _NAMES_SHOWN else ""
    return ", ".join(texts[:_NAMES_SHOWN]) + more


def _has_role(name: object, standard_name: object, role: str) -> bool:
    return any(re.fullmatch(NAMES[role], str(text).lower()) for text in (name, standard_name))


def with_role(data: xr.Dataset, role: str) -> list[str]:
    """The variables whose name or CF standard name says that they have this role."""
    variables = data.variables.items()
    return [str(name) for name, variable in variables if _has_role(name, variable.attrs.get("standard_name"), role)]


def find_variable(data: xr.Dataset, role: str) -> str | None:
    """The first variable with this role."""
    return next(iter(with_role(data, role)), None)


def required(data: xr.Dataset, role: str, path: Path) -> str:
    """Like :func:`find_variable`, but it must be there."""
    name = find_variable(data, role)
    if name is None:
        raise InputError(f"{path} has no {role} among {some_names(data.variables)}. Rename its variable.")
    return name


def _recognised(standard_names: dict[str, object], roles: Sequence[str]) -> Choice | None:
    as_written = {name.lower(): name for name in standard_names}
    for role in roles:
        for name, standard_name in standard_names.items():
            if _has_role(name, standard_name, role):
                return Choice([name], role)
        for parts in SUBSTITUTES.get(role, []):
            if set(parts) <= set(as_written):
                return Choice([as_written[part] for part in parts], role)
    return None


def choose_variable(files: list[Path], roles: Sequence[str], named: Sequence[str], mend: str) -> Choice:
    """The variables that the user named, or else those of the first of ``roles`` that the files have.

    Files are searched until one is found, since some services write a file for each variable. ``mend`` ends the
    refusal if none is recognised.
    """
    seen: dict[str, object] = {}
    for path in files:
        with open_dataset(path) as data:
            seen |= {str(name): variable.attrs.get("standard_name") for name, variable in data.data_vars.items()}
        if named and set(named) <= set(seen):
            recognised = _recognised({name: seen[name] for name in named}, roles)
            return Choice(list(named), recognised.role if recognised else None)
        if not named and (recognised := _recognised(seen, roles)):
            return recognised
    if named:
        absent = next(name for name in named if name not in seen)
        raise InputError(f"{files[0]} has no '{absent}' among {some_names(seen)}. Check data.variable.")
    raise InputError(f"{files[0]} has no variable that is recognised as {roles[0]}; it has {some_names(seen)}. {mend}")
