"""Open files that no two processes share. After a fork they would share one position."""

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self


class Origin(NamedTuple):
    """A file, as it was when it was first opened."""

    path: Path
    n_bytes: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)

    def checked_path(self) -> Path:
        """The path, unless what is known of the shape and the gaps may no longer hold."""
        is_there = self.path.exists()
        if not is_there or self != self.of(self.path):
            raise ValueError(
                f"Cannot reopen {self.path}: it {'has changed' if is_there else 'is not there'}; "
                "expected the file that read_tensor opened. Every process must see that file. "
                "Open it again with read_tensor, or pass on numpy.asarray(tensor)."
            )
        return self.path


class _Process:
    """Stands for the running process. A fork replaces it, with a lock that nobody holds."""

    current: "_Process"

    def __init__(self) -> None:
        self.lock = threading.RLock()


def _begin_process() -> None:
    _Process.current = _Process()


_begin_process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_begin_process)


class _Opening:
    def __init__(self, lock: AbstractContextManager[Any]) -> None:
        self.lock, self.closing = lock, ExitStack()
        self.file: Any = None


# A parent's file is never closed in a child: another thread may have left it in mid-read.
_INHERITED: list[_Opening] = []


def _close(openings: dict[_Process, _Opening]) -> None:
    if opening := openings.pop(_Process.current, None):
        with opening.lock:
            opening.closing.close()
    _INHERITED.extend(openings.values())


class Handle:
    """A file that each process opens at its first read. It can be pickled if `opener` can."""

    def __init__(
        self,
        origin: Origin,
        opener: Callable[[Path], AbstractContextManager[Any]],
        shares_lock: bool = False,
    ) -> None:
        """With `shares_lock`, threads take turns even among different files."""
        self._origin, self._opener, self._shares_lock = origin, opener, shares_lock
        self._openings: dict[_Process, _Opening] = {}
        self.close = weakref.finalize(self, _close, self._openings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self._origin, self._opener, self._shares_lock)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """What `opener` gives, for one thread at a time."""
        process = _Process.current
        lock = process.lock if self._shares_lock else threading.RLock()
        opening = self._openings.setdefault(process, _Opening(lock))
        with opening.lock:
            if opening.file is None:
                path = self._origin.checked_path()
                opening.file = opening.closing.enter_context(self._opener(path))
            yield opening.file
