"""Run serial, GIL-free kernels on several threads.

Numba's own parallel layers abort under Python threads or kill forked children, and
which one is used is the application's choice, so the kernels are split here instead.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Result = TypeVar("Result")

# Entries per piece: long enough to hide a hand-over, short enough to balance the load.
PIECE_ENTRIES = 1 << 18
_MAX_PIECES = 64

_serial = ContextVar("serial", default=False)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep kernels on the calling thread, where a scheduler already owns the cores."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


@lru_cache(maxsize=1)
def _native_pools(n_modules: int) -> Any:
    # Finding the libraries is slow, and only an import can add one.
    return ThreadpoolController()


class _RestingBlas:
    """The BLAS pools that are held at one thread, and the limits to give them back.

    From version 3.8, threadpoolctl lets only the thread that set a limit change it again. So
    a pool is released by the thread that took it, even if others are still at work.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits: dict[str, int] = {}

    def hold(self) -> list[str]:
        """Take the pools that nobody holds, and return their paths."""
        # An OpenMP build keeps one limit per thread, which the helpers would not see.
        shared = _native_pools(len(sys.modules)).select(threading_layer="pthreads")
        with self.lock:
            free = [pool for pool in shared.lib_controllers if pool.filepath not in self.limits]
            for pool in free:
                self.limits[pool.filepath] = pool.num_threads
                pool.set_num_threads(1)
        return [pool.filepath for pool in free]

    def release(self, paths: list[str]) -> None:
        if not paths:
            return
        taken = _native_pools(len(sys.modules)).select(filepath=paths)
        with self.lock:
            for pool in taken.lib_controllers:
                if pool.filepath in self.limits and pool.num_threads == 1:
                    pool.set_num_threads(self.limits[pool.filepath])
                self.limits.pop(pool.filepath, None)
            # Leaving such a block is what lets other threads set limits again.
            with taken.limit():
                pass


_resting = _RestingBlas()


@contextmanager
def blas_at_rest() -> Iterator[None]:
    """Hold OpenBLAS at one thread, and let the kernels use its limit instead.

    Its workers spin long after each call. Small products between the kernels would keep
    them awake on the kernels' cores, which halves the speed.
    """
    paths = _resting.hold()
    try:
        yield
    finally:
        _resting.release(paths)


def is_blas_at_rest() -> bool:
    """Whether BLAS is held at one thread, so that large products must be shared out by hand."""
    return bool(_resting.limits)


def _is_built_serial(pool: Any) -> bool:
    """Whether a BLAS has no threads at all, as in some wheels. Its count of one is no limit."""
    return getattr(pool, "threading_layer", None) in ("disabled", "sequential")


def thread_limit() -> int:
    """The tightest limit among the usable cores and the BLAS and OpenMP pools."""
    if _serial.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    pools, held = _native_pools(len(sys.modules)).lib_controllers, _resting.limits
    pools = [pool for pool in pools if not _is_built_serial(pool)]
    return min([cores, *(held.get(pool.filepath) or pool.num_threads or cores for pool in pools)])


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tensorly-hcs")


def _start_afresh() -> None:
    # A forked child inherits the pool, the lock and the holds, but none of their threads.
    _helpers.cache_clear()
    _resting.lock = threading.Lock()
    _resting.release(list(_resting.limits))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def run_split(work: Callable[[int, int], Result], length: int, entries: int) -> list[Result]:
    """Call ``work(start, stop)`` on pieces of ``range(length)`` that touch `entries` in all.

    The pieces do not depend on the number of threads, so neither do the results.
    """
    n_pieces = min(length, entries // PIECE_ENTRIES, _MAX_PIECES)
    if n_pieces < 2:
        return [work(0, length)]
    n_pieces -= n_pieces % 2  # An odd one out would leave a thread idle.
    spans = [(length * k // n_pieces, length * (k + 1) // n_pieces) for k in range(n_pieces)]
    return _share_out(lambda span: work(*span), spans)


def run_each(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """Call `work` on whole jobs side by side, each of which keeps its kernels on one thread."""

    def alone(job: Job) -> Result:
        with single_threaded():
            return work(job)

    return _share_out(alone, jobs) if len(jobs) > 1 else list(map(work, jobs))


def run_side_by_side(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """`run_each` for jobs that call BLAS, whose own threads then serve a single job only."""
    with blas_at_rest() if len(jobs) > 1 else nullcontext():
        return run_each(work, jobs)


def _share_out(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    n_pieces = len(jobs)
    results: list[Any] = [None] * n_pieces
    # Unlike a shared iterator, a deque hands out each piece once even without the GIL.
    pending = deque(range(n_pieces))

    def drain() -> None:
        while True:
            try:
                piece = pending.popleft()
            except IndexError:
                return
            results[piece] = work(jobs[piece])

    try:
        # The context carries NumPy's error state to the helpers.
        helpers = [
            _helpers().submit(copy_context().run, drain)
            for _ in range(min(thread_limit(), n_pieces) - 1)
        ]
    except RuntimeError:  # The main thread has ended, and pools take no more work.
        helpers = []
    try:
        drain()
    finally:
        pending.clear()  # After an error or Ctrl-C, the helpers must not go on to the end.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results
