"""Tune the process for a great many small array operations."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

_lock, _restore, _users = threading.Lock(), ExitStack(), 0


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    # glibc hands freed memory back to the system, to fault it in again for the next temporary,
    # until it has once seen a large block freed. This one is never touched, so it costs nothing.
    np.empty(30_000_000, np.uint8)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def small_algebra() -> Iterator[None]:
    """Keep BLAS to one thread: its workers spin against ours, and can slow a fit tenfold.

    The limit holds for the whole process, so the first thread in sets it and the last out lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_blas().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
