"""Making Hydra's overrides forgiving, and its complaints plain."""

import difflib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

# Keys whose values are paths or headers, which may hold anything that Hydra's grammar reserves.
_READER_TEXT = (
    r"path|images|station|winds|labels|ceilometer|calibration|horizon_mask|sky_labels|mask_labels|weather_model"
    r"|column|columns\.\w+|devices|variable|(grid_)?unit|time_pattern|(image_)?timezone"
)
_OTHER_TEXT = r"camera\.mask_from|run_dir|cache_dir|output|runs|table|model_file|init|start|end"
_TEXT_KEY = re.compile(rf"(data|extra\.\w+)\.({_READER_TEXT})|{_OTHER_TEXT}")
_QUOTES = ("'", '"')
_CLOSE_ENOUGH = 0.75  # difflib's likeness from which a key is offered for a mistyped one


def group_options(group: str) -> list[str]:
    """The choices of a config group."""
    folder = files("solarnets.conf").joinpath(group)
    if not folder.is_dir():
        return []
    return sorted(file.name.removesuffix(".yaml") for file in folder.iterdir() if file.name.endswith(".yaml"))


def _quoted(text: str) -> str:
    """In Hydra's grammar, backslashes are doubled only before a quote, the closing one included."""
    if text == "null":
        return text
    doubled = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    escaped = doubled.replace("'", "\\'")
    return f"'{escaped}'"


def quote_text(argument: str, sweeping: bool) -> str:
    """Quote a path or header, so that spaces, commas, brackets and accents need no second quoting."""
    key, _, value = argument.partition("=")
    if not value or not _TEXT_KEY.fullmatch(key.lstrip("+")):
        return argument
    if value.startswith(_QUOTES) or "${" in value:
        return argument
    if value.startswith("[") and value.endswith("]") and not Path(value).exists():
        sweeps_lists = sweeping and "],[" in value
        if sweeps_lists or value[1:].startswith(_QUOTES):
            return argument
        items = [_quoted(item.strip()) for item in value[1:-1].split(",")]
        return f"{key}=[{','.join(items)}]"
    choices = value.split(",") if sweeping and not Path(value).exists() else [value]
    return f"{key}={','.join(map(_quoted, choices))}"


def dotted_keys(config: Any, prefix: str = "") -> Iterator[str]:
    """Every key of a nested dict that a user may set."""
    for key, value in config.items():
        if not str(key).startswith("_"):
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from dotted_keys(value, f"{prefix}{key}.")


def unknown_key(key: str, known: list[str], command: str) -> str:
    """The message for a key that the config lacks."""
    close = difflib.get_close_matches(key, known, 1, _CLOSE_ENOUGH)
    if close:
        return f"There is no setting '{key}'. Did you mean '{close[0]}'?"
    group = key.partition(".")[0]
    if "." in key and (options := group_options(group)):
        return f"The chosen {group} has no setting '{key}'. Check it, or choose {group}= from {', '.join(options)}."
    return f"There is no setting '{key}'. `solarnets {command} --help` lists them."
