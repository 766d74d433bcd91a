"""Making Hydra's overrides forgiving, and its complaints plain."""

import difflib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

# Keys whose values are paths or headers, which may hold anything that Hydra's grammar reserves.
_TEXT_KEY = re.compile(
    r"(data|extra\.\w+)\.(path|images|station|winds|labels|ceilometer|calibration|horizon_mask|sky_labels|mask_labels"
    r"|weather_model|column|time_pattern|(image_)?timezone|columns\.\w+)|camera\.mask_from|run_dir|cache_dir|output|runs|table|model_file|init|start|end"
)


def group_options(group: str) -> list[str]:
    """The choices of a config group."""
    folder = files("solarnets.conf").joinpath(group)
    return (
        sorted(f.name.removesuffix(".yaml") for f in folder.iterdir() if f.name.endswith(".yaml"))
        if folder.is_dir()
        else []
    )


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return text if text == "null" else f"'{escaped}'"


def quote_text(argument: str, sweeping: bool) -> str:
    """Quote a path or header, so that spaces, commas, brackets and accents need no second quoting."""
    key, equals, value = argument.partition("=")
    if (
        not (equals and _TEXT_KEY.fullmatch(key.lstrip("+")))
        or value in ("null", "")
        or value[0] in "'\""
        or "${" in value
    ):
        return argument
    if value[0] == "[" and value[-1] == "]" and not Path(value).exists():
        if (sweeping and "],[" in value) or "'" in value[:2] or '"' in value[:2]:
            return argument
        return f"{key}=[{','.join(_quoted(part.strip()) for part in value[1:-1].split(','))}]"
    several = sweeping and not Path(value).exists()
    return f"{key}=" + ",".join(map(_quoted, value.split(",") if several else [value]))


def dotted_keys(config: Any, prefix: str = "") -> Iterator[str]:
    """Every key of a nested dict that a user may set."""
    for key, value in config.items():
        if not str(key).startswith("_"):
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from dotted_keys(value, f"{prefix}{key}.")


def unknown_key(key: str, known: list[str], command: str) -> str:
    """The message for a key that the config lacks."""
    close = difflib.get_close_matches(key, known, 1, 0.75)
    if close:
        return f"There is no setting '{key}'. Did you mean '{close[0]}'?"
    group = key.partition(".")[0]
    if "." in key and (options := group_options(group)):
        return f"The chosen {group} has no setting '{key}'. Check it, or choose {group}= from {', '.join(options)}."
    return f"There is no setting '{key}'. `solarnets {command} --help` lists them."
