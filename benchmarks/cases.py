"""Running cases one by one, and keeping each one's result, so that a run that was cut short goes on."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from filelock import FileLock, Timeout

from benchmarks.harness import RESULTS, ROOT, MissingDataError, isolated
from solarnets.files import write_text

Case = Callable[[], Any]

_SOURCES = ("solarnets/**/*.py", "datamodules/**/*.py", "conf/**/*.yaml", "checkpoints/pretrained.pt")


def source_digest() -> str:
    """Changes with the package's code, its settings and its weights."""
    digest = hashlib.sha256()
    for pattern in _SOURCES:
        for path in sorted(ROOT.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def cases_of(modules: Sequence[ModuleType]) -> dict[str, Case]:
    """The modules' ``CASES``, by name."""
    return {case.__name__: case for module in modules for case in module.CASES}


def _in_own_process(case: Case) -> Any:
    """So that no case inherits another's threads, caches or memory."""
    result, _ = isolated(case)
    return result


class Results:
    """The results of one version of the package, each in a file of its own.

    Args:
        folder: By default one in ``results/`` that is named for the :func:`source_digest`.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or RESULTS / source_digest()

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def of(self, names: Sequence[str]) -> dict[str, Any]:
        """Those of these cases that have run."""
        return {name: json.loads(self._path(name).read_text()) for name in names if self._path(name).exists()}

    def complete(
        self, cases: dict[str, Case], named: Sequence[str], call: Callable[[Case], Any] = _in_own_process
    ) -> None:
        """Run the ``named`` cases, or else all that have no result. Several processes may share the work."""
        if unknown := set(named) - set(cases):
            sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from {', '.join(cases)}.")
        self.folder.mkdir(parents=True, exist_ok=True)
        for name in named or cases:
            path = self._path(name)
            began = time.perf_counter()
            try:
                with FileLock(path.with_suffix(".lock"), timeout=0):
                    if named or not path.exists():
                        write_text(path, json.dumps(call(cases[name]), indent=1))
                        print(f"Ran {name} in {time.perf_counter() - began:.0f} s", file=sys.stderr)
            except (MissingDataError, Timeout) as error:
                print(f"Skipped {name}: {error}", file=sys.stderr)
