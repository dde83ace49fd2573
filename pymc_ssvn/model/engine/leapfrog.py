"""The leapfrog loop, compiled around a model that Numba has compiled. The only use of Numba."""

from collections.abc import Callable
from functools import lru_cache

import numba
import numpy as np

from pymc_ssvn.core.interface import Array, Index


@numba.njit
def _stretch(vector: Array, directions: Array, excess: Array, out: Array) -> None:
    for i in range(len(vector)):
        out[i] = vector[i]
    for k in range(len(directions)):
        along = 0.0
        for i in range(len(vector)):
            along += directions[k, i] * vector[i]
        for i in range(len(vector)):
            out[i] += excess[k] * along * directions[k, i]


@lru_cache(maxsize=8)
def leapfrog_loop(function: Callable) -> Callable:
    """A closure, since Numba takes as long to type a function argument as to run a short loop."""

    @numba.njit
    def loop(
        arguments: tuple,
        state: tuple[Array, Array, Array, Array, Array],
        root: tuple[Array, Array, Array],
        squared_steps: Array,
        n_steps: int,
        floor: float,
        calls: Index,
    ) -> float:
        """As `hamiltonian._loop`, but in place. `calls` counts, also if the model raises.

        Returns NaN at a gradient that needs mending, which only the plain loop can do.
        """
        (position, logp, gradient, drift, kick), (scale, directions, excess) = state, root
        (n_rows, dim), lowest = position.shape, np.inf
        point, work = np.empty(dim), np.empty(dim)
        for _ in range(n_steps):
            best = -np.inf
            for row in range(n_rows):
                _stretch(drift[row], directions, excess, work)
                total = 0.0
                for i in range(dim):
                    position[row, i] += scale[i] * work[i]
                    point[i] = position[row, i]
                    total += point[i]
                if np.isfinite(total):
                    calls[0] += 1
                    value, slope = function(point, *arguments)
                    logp[row] = total = value.item()
                    for i in range(dim):
                        gradient[row, i] = slope[i]
                        total += slope[i]
                    if logp[row] > floor and not np.isfinite(total):
                        return np.nan
                if not np.isfinite(total):
                    logp[row], gradient[row] = -np.inf, 0.0
                for i in range(dim):
                    work[i] = squared_steps[row] * scale[i] * gradient[row, i]
                _stretch(work, directions, excess, kick[row])
                for i in range(dim):
                    drift[row, i] += kick[row, i]
                best = max(best, logp[row])
            lowest = min(lowest, best)
            if lowest < floor:
                break
        return lowest

    return loop
