"""Keeps BLAS to one thread, and keeps a pool of our own.

One thread rounds the same way everywhere, so a seed gives the same draws whatever `cores` is.
Spare cores take whole chunks of a batch instead.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the search below)
from threadpoolctl import LibController, ThreadpoolController

BUFFER_SIZE = 1024  # NumPy copies a broadcast row that is shorter, which doubles the time


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def computing() -> Iterator[None]:
    """Keep BLAS to one thread, and NumPy quiet about values that are not finite.

    It leaves alone a library that is at one thread, so that nested and threaded uses agree.
    """
    lowered = [(blas, n) for blas in _blas_libraries() if (n := blas.num_threads) != 1]
    for blas, _ in lowered:
        blas.set_num_threads(1)
    try:
        with np.errstate(all="ignore"):  # which also restores the size of the buffer
            np.setbufsize(BUFFER_SIZE)
            yield
    finally:
        for blas, n in lowered:
            blas.set_num_threads(n)
            if hasattr(blas, "clear_controlling_thread"):  # or no other thread could set a limit
                blas.clear_controlling_thread()


@cache
def thread_pool(n_threads: int) -> ThreadPoolExecutor:
    """Keep one for each size, as threads take longer to start than a batch does."""
    return ThreadPoolExecutor(n_threads)


if hasattr(os, "register_at_fork"):  # a child inherits the pools without their threads
    os.register_at_fork(after_in_child=thread_pool.cache_clear)


def blas_threads() -> int:
    """How many threads the user lets BLAS have."""
    return min((blas.num_threads for blas in _blas_libraries()), default=1)
