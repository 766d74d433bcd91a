"""Following folders whose old files stay, without listing those at every look."""

import os
import sys
import time
import weakref
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_COARSEST_TICK_NS = 2 * 10**9  # of a file system's clock; a second change within one tick leaves no trace
_LISTED_AGAIN_NS = 60 * 10**9  # after which notices are no longer trusted; a network drive gives only local ones


class _Notices:
    """The names that have come into folders or left them, by Linux's inotify. Elsewhere there never are any."""

    def __init__(self) -> None:
        self._inotify = None
        self._folders: dict[int, Path] = {}  # by inotify's number
        if sys.platform != "linux":
            return
        from inotify_simple import INotify, flags

        self._wanted = flags.CREATE | flags.MOVED_TO | flags.DELETE | flags.MOVED_FROM
        self._overflow = flags.Q_OVERFLOW | flags.IGNORED  # the latter says that a folder is gone
        with suppress(OSError):  # each user may have only so many
            self._inotify = INotify()
            weakref.finalize(self, self._inotify.close)

    def ask_for(self, folder: Path) -> None:
        if self._inotify:
            with suppress(OSError):
                self._folders[self._inotify.add_watch(folder, self._wanted)] = folder

    def take(self) -> dict[Path, set[str]]:
        """Those since the last call, by folder. If some were lost, none are given, so that the folders are listed."""
        events = self._inotify.read(timeout=0) if self._inotify else []
        if any(event.mask & self._overflow for event in events):
            return {}
        names = defaultdict(set)
        for event in events:
            if event.name:
                names[self._folders[event.wd]].add(event.name)
        return names


class _Seen(NamedTuple):
    """A folder's time of change at the last look, and whether any later change is sure to alter that.

    ``listed_ns`` is its time of change when it was last listed.
    """

    changed_ns: int
    is_settled: bool
    listed_ns: int


class FolderWatch:
    """Knows the files in and under folders, and looks only at what has changed since it was last asked.

    A folder that has changed without a notice, as on a network drive, is listed again.
    """

    def __init__(self) -> None:
        self._notices = _Notices()
        self._folders: dict[Path, _Seen] = {}
        self._files: dict[Path, set[Path]] = {}  # by root
        self._trusted_since = time.monotonic_ns()

    def files(self, root: Path) -> list[Path]:
        """The files in and under ``root``, in no order, except those that were forgotten."""
        self._look()
        if root not in self._files or root not in self._folders:
            self._files[root] = set()
            self._list(root, since_ns=0)
        self._files[root] = set(filter(Path.is_file, self._files[root]))
        return list(self._files[root])

    def forget(self, files: Iterable[object]) -> None:
        """Leave these out from now on, unless they are written anew."""
        unwanted = set(files)
        for root, known in self._files.items():
            self._files[root] = known - unwanted

    def _look(self) -> None:
        noticed = self._notices.take()
        is_due = time.monotonic_ns() - self._trusted_since >= _LISTED_AGAIN_NS
        if is_due:
            self._trusted_since = time.monotonic_ns()
        for folder, seen in list(self._folders.items()):
            try:
                changed_ns = folder.stat().st_mtime_ns
            except OSError:
                del self._folders[folder]
                continue
            if is_due and changed_ns != seen.listed_ns:
                self._list(folder, since_ns=seen.listed_ns - _COARSEST_TICK_NS)
            elif folder in noticed:
                self._folders[folder] = _Seen(changed_ns, True, seen.listed_ns)
                for name in noticed[folder]:
                    self._add(folder / name)
            elif changed_ns != seen.changed_ns or not seen.is_settled:
                self._list(folder, since_ns=seen.listed_ns - _COARSEST_TICK_NS)

    def _add(self, path: Path) -> None:
        if path.is_dir() and not path.is_symlink():
            self._list(path, since_ns=0)
        else:
            self._hold(path.parent, [path])

    def _hold(self, folder: Path, files: list[Path]) -> None:
        for root, known in self._files.items():
            if folder.is_relative_to(root):
                known.update(files)

    def _list(self, folder: Path, since_ns: int) -> None:
        """Take the files that came into a folder from that time on, and all of the new folders in it."""
        self._notices.ask_for(folder)
        changed_ns = folder.stat().st_mtime_ns
        is_settled = time.time_ns() - changed_ns > _COARSEST_TICK_NS
        self._folders[folder] = _Seen(changed_ns, is_settled, listed_ns=changed_ns)
        files = []
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    self._list_if_new(folder / entry.name, since_ns)
                elif not since_ns or _arrival_ns(entry) >= since_ns:
                    files.append(folder / entry.name)
        self._hold(folder, files)

    def _list_if_new(self, folder: Path, since_ns: int) -> None:
        if not since_ns or folder not in self._folders:
            with suppress(PermissionError):  # such as lost+found
                self._list(folder, since_ns=0)


def _arrival_ns(entry: os.DirEntry[str]) -> int:
    """When a file came into its folder, or later. A copy may keep its original's time of change, but not its ctime."""
    try:
        status = entry.stat(follow_symlinks=False)
    except FileNotFoundError:
        return 0
    return max(status.st_mtime_ns, status.st_ctime_ns)
