"""Making Hydra's overrides forgiving, and its complaints plain."""

import difflib
import re
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path

# Keys whose values are paths or headers, which may hold anything that Hydra's grammar reserves.
_READER_TEXT = (
    r"path|positions|sensor|images|station|winds|labels|ceilometer|calibration|horizon_mask|sky_labels|mask_labels|weather_model"
    r"|column|columns\.\w+|devices|variables?|url|(grid_)?unit|time_pattern|(image_)?timezone"
)
_OTHER_TEXT = r"camera\.mask_from|run_dir|cache_dir|output|runs|table|model_file|init|start|end"
_TEXT_KEY = re.compile(rf"(data|weather|extra\.\w+)\.({_READER_TEXT})|{_OTHER_TEXT}")
_QUOTES = ("'", '"')
_CLOSE_ENOUGH = 0.75  # difflib's likeness from which a key is offered for a mistyped one


def group_options(group: str) -> list[str]:
    """The choices of a config group."""
    folder = files("solarnets.conf").joinpath(group)
    if not folder.is_dir():
        return []
    names = [file.name for file in folder.iterdir()]
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def _quoted(text: str) -> str:
    """In Hydra's grammar, backslashes are doubled only before a quote, the closing one included."""
    if text == "null":
        return text
    doubled = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    escaped = doubled.replace("'", "\\'")
    return f"'{escaped}'"


def _quoted_list(value: str, sweeping: bool) -> str:
    """A list in brackets with each item quoted, unless the user has quoted them or sweeps over several lists."""
    inner = value[1:-1]
    sweeps_lists = sweeping and "],[" in value
    if sweeps_lists or inner.startswith(_QUOTES):
        return value
    items = [_quoted(item.strip()) for item in inner.split(",")]
    return f"[{','.join(items)}]"


def quote_text(argument: str, sweeping: bool) -> str:
    """Quote a path or header, so that spaces, commas, brackets and accents need no second quoting.

    Args:
        argument: One ``KEY=VALUE`` of the command line, or a flag.
        sweeping: Whether commas separate the choices of a sweep.

    Returns:
        The argument for Hydra. A value that names an existing file is always taken whole.
    """
    key, _, value = argument.partition("=")
    if not value or not _TEXT_KEY.fullmatch(key.lstrip("+")):
        return argument
    is_written_for_hydra = value.startswith(_QUOTES) or "${" in value
    if is_written_for_hydra:
        return argument
    is_bracketed = value.startswith("[") and value.endswith("]")
    if is_bracketed and not Path(value).exists():
        return f"{key}={_quoted_list(value, sweeping)}"
    choices = value.split(",") if sweeping and not Path(value).exists() else [value]
    return f"{key}={','.join(map(_quoted, choices))}"


def dotted_keys(config: Mapping[str, object], prefix: str = "") -> Iterator[str]:
    """Every key of a nested dict that a user may set."""
    for key, value in config.items():
        if not str(key).startswith("_"):
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from dotted_keys(value, f"{prefix}{key}.")


def unknown_key(key: str, known: list[str], command: str) -> str:
    """The message for a key that the config lacks."""
    close = difflib.get_close_matches(key, known, n=1, cutoff=_CLOSE_ENOUGH)
    if close:
        return f"There is no setting '{key}'. Did you mean '{close[0]}'?"
    group = key.partition(".")[0]
    if "." in key and (options := group_options(group)):
        return f"The chosen {group} has no setting '{key}'. Check it, or choose {group}= from {', '.join(options)}."
    return f"There is no setting '{key}'. `solarnets {command} --help` lists them."
