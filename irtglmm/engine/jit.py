"""Compile kernels, and run them on threads in chunks that do not depend on the thread count."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

import numba

T = TypeVar("T")
_COST_OF_A_CHUNK = 200_000
_MOST_CHUNKS = 16
_local = threading.local()


def kernel(function: Any = None, *, inline: bool = False, fastmath: bool = False) -> Any:
    """Compile a function with Numba on first use, and cache it if any folder is writable.

    `fastmath` lets sums be reordered, so that they vectorise; infinities and NaN keep their
    meaning.
    """

    def compiled(function: Any) -> Any:
        options = {
            "nogil": True,
            "error_model": "numpy",
            "inline": "always" if inline else "never",
            "fastmath": {"reassoc", "contract", "nsz", "arcp"} if fastmath else False,
        }
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compiled if function is None else compiled(function)


def n_threads() -> int:
    """The number of threads that kernels may use: NUMBA_NUM_THREADS, or a `thread_limit`."""
    return getattr(_local, "limit", None) or numba.config.NUMBA_NUM_THREADS


@contextmanager
def thread_limit(limit: int) -> Iterator[None]:
    """Limit the kernels that this thread starts to `limit` threads."""
    before = getattr(_local, "limit", None)
    _local.limit = limit
    try:
        yield
    finally:
        _local.limit = before


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="irtglmm")


class _SerialBlas:
    """Keeps BLAS on one thread for as long as any caller has chunks running."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


def in_chunks(work: Callable[[int, int], T], n: int, cost: float) -> list[T]:
    """Call ``work(start, stop)`` over ``range(n)``; `cost` is the rough flops of one of the n."""
    wanted = max(1, min(n, _MOST_CHUNKS, int(n * cost / _COST_OF_A_CHUNK)))
    count = 1 << (wanted.bit_length() - 1)
    edges = [n * i // count for i in range(count + 1)]
    if count == 1 or n_threads() == 1:
        return list(map(work, edges[:-1], edges[1:]))
    with _SERIAL_BLAS:
        return list(_pool(n_threads(), os.getpid()).map(work, edges[:-1], edges[1:]))
