"""The cost of one sSVN update, model evaluation aside."""

import time
import tracemalloc
from functools import partial

import numpy as np
from scipy.linalg import lapack

from benchmarks import table
from benchmarks.size import sized, some
from pymc_ssvn.core.interface import Points, Target
from pymc_ssvn.stein.dynamics import Dynamics
from pymc_ssvn.stein.kernels import Kernel
from pymc_ssvn.stein.solvers import SOLVERS
from pymc_ssvn.stein.update import SteinUpdate, Whitened

RNG = np.random.default_rng(0)


def _particles(n, dim):
    position, roots = RNG.normal(size=(n, dim)), RNG.normal(size=(n, dim, dim))
    return Points(position, np.zeros(n), -position, (roots @ roots.mT / dim + np.eye(dim)) / 2)


def _published(solver, points):
    dynamics = Dynamics("ssvn", SOLVERS[solver], Kernel(), 0.1, 0.01, None)
    return partial(dynamics.displacement, None, points, 1.0, RNG)


def _seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def against_lapack():
    table.header("N, d", "update (ms)", "bare Cholesky (ms)", "ratio")
    for n, dim, repeats in some([(100, 5, 200), (300, 10, 10)]):
        update, spd = _published("cholesky", _particles(n, dim)), np.eye(n * dim) + 0.5
        times = []
        for _ in range(repeats):
            bare = partial(lapack.dpotrf, spd.copy(order="F"), lower=1, clean=0, overwrite_a=1)
            times.append([_seconds(bare), _seconds(update)])
        floor, ours = np.median(times, axis=0).tolist()
        table.row(f"{n}, {dim}", 1e3 * ours, 1e3 * floor, f"{ours / floor:.2f}")

    n, dim = sized((1000, 50), (30, 5))
    tracemalloc.start()
    seconds = _seconds(_published("cg", _particles(n, dim)))
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    print(f"\nCG at N, d = {n}, {dim}: {seconds:.1f} s, and arrays of {peak:.2f} GB at the peak")


def solvers():
    """Where `SSVN` should change solver."""
    table.header("d, with 32 particles", "Cholesky (ms)", "CG (ms)")
    for dim in some((2, 10, 20, 32, 50)):
        points, times = _particles(32, dim), []
        for solver in ("cholesky", "cg"):
            update = partial(
                SteinUpdate(0.2, 1e-4, solver).displacement,
                Whitened(Target(), np.eye(dim)),
                points,
                RNG,
            )
            times.append(1e3 * float(np.median([_seconds(update) for _ in range(30)])))
        table.row(dim, *times)
