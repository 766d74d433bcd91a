"""One site or many, and an engine's forecasts as the DataFrame that the user gets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from solarnets._api._data import as_site
from solarnets.console import say
from solarnets.deploy._engine import ALONE, Engine, Issued
from solarnets.errors import InputError
from solarnets.solar.site import Site

Sites = Site | Mapping[str, Any]  # one site, its keys, or several by name


def is_many(site: object) -> bool:
    """Whether it is a dict of sites, and not one site or its keys."""
    return isinstance(site, Mapping) and any(isinstance(value, Site | Mapping) for value in site.values())


def sites_of(site: Any, *tables: object) -> dict[str, Site]:
    """The sites by name, as an engine takes them. Without any, it is the one that these tables remember."""
    if not is_many(site):
        return {ALONE: as_site(site, *tables)}
    if not all(isinstance(name, str) and name for name in site):
        raise InputError("Each site needs a name that is text. Give the dict such keys.")
    return {name: as_site(each) for name, each in site.items()}


def table_from(engine: Engine, parts: Iterable[Issued], further_notes: Sequence[str] = ()) -> pd.DataFrame:
    """An engine's parts as one table, whose notes are logged. A single site's table remembers what it is of."""
    parts = list(parts)
    tables = [part.table for part in parts if len(part.table)] or [parts[0].table]
    table = pd.concat(tables, ignore_index=True)
    notes = [*(note for part in parts for note in part.notes), *further_notes]
    for note in notes:
        say(note)
    table.attrs = {"notes": notes}
    if engine.is_alone and (stream := engine.sites[ALONE].stream):
        layout = stream.layout
        table.attrs |= {"site": asdict(Site(**layout.site)), "target": layout.target, "unit": layout.unit}
        table.attrs["simulated"] = layout.simulated
    return table
