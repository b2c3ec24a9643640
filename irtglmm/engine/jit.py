"""Compile kernels, and run them on threads in chunks that do not depend on the thread count."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar
from zlib import crc32

import numba
import numpy as np
from numba.extending import is_jitted
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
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
        function.__qualname__ += _stamp_of_callees(function)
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


def _stamp_of_callees(function: Any) -> str:
    """A suffix for a kernel's name in the cache, which changes with the kernels that it imports.

    Numba checks only a kernel's own file, and would keep an old copy of a callee from another.
    """
    callees = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    stamps = sorted(
        f"{callee.__qualname__} {_checksum(callee.__code__.co_filename)}"
        for callee in callees
        if callee.__module__ != function.__module__
    )
    return f"_{crc32(' '.join(stamps).encode()):08x}" if stamps else ""


@cache
def _checksum(file: str) -> int:
    return crc32(Path(file).read_bytes()) if Path(file).is_file() else 0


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


def shared_setting(
    setting: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[None]]:
    """Let threads share a process-wide setting: the first in makes it, the last out undoes it."""
    lock, undo, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    @wraps(setting)
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return shared


def native_pools(api: str) -> Any:
    """The thread pools of the loaded "blas" or "openmp" libraries."""
    return _find_pools(len(sys.modules)).select(user_api=api)


@lru_cache(maxsize=1)
def _find_pools(n_modules: int) -> Any:
    """The search is slow, so it is repeated only after an import, which may load a library."""
    # glibc hands freed memory back to the system, to fault it in again for the next temporary,
    # until it has once seen a large block freed. This one is never touched, so it costs nothing.
    np.empty(30_000_000, np.uint8)
    return ThreadpoolController()


@shared_setting
def serial_blas() -> Any:
    """Keep BLAS to one thread: its workers spin against ours, and can slow a fit tenfold."""
    return native_pools("blas").limit(limits=1)


def with_serial_blas(function: Callable[P, T]) -> Callable[P, T]:
    """Run all of a function under `serial_blas`."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with serial_blas():
            return function(*args, **kwargs)

    return wrapped


def in_chunks(work: Callable[[int, int], T], n: int, cost: float) -> list[T]:
    """Call ``work(start, stop)`` over ``range(n)``; `cost` is the rough flops of one of the n."""
    wanted = max(1, min(n, _MOST_CHUNKS, int(n * cost / _COST_OF_A_CHUNK)))
    count = 1 << (wanted.bit_length() - 1)
    edges = [n * i // count for i in range(count + 1)]
    if count == 1 or n_threads() == 1:
        return list(map(work, edges[:-1], edges[1:]))
    with serial_blas():
        return list(_pool(n_threads(), os.getpid()).map(work, edges[:-1], edges[1:]))
