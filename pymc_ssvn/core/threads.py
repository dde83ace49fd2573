"""Keeps BLAS to one thread.

One thread rounds the same way everywhere, so a seed gives the same draws whatever `cores` is.
Spare cores take whole chunks of a batch instead.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the search below)
from threadpoolctl import LibController, ThreadpoolController


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Leaves alone a library that is at one thread, so that nested and threaded uses agree."""
    lowered = [(blas, n) for blas in _blas_libraries() if (n := blas.num_threads) != 1]
    for blas, _ in lowered:
        blas.set_num_threads(1)
    try:
        yield
    finally:
        for blas, n in lowered:
            blas.set_num_threads(n)
            if hasattr(blas, "clear_controlling_thread"):  # or no other thread could set a limit
                blas.clear_controlling_thread()


def blas_threads() -> int:
    """How many threads the user lets BLAS have."""
    return min((blas.num_threads for blas in _blas_libraries()), default=1)
