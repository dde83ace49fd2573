"""Checks the options of `sample_particles`, and makes its kernel and dynamics of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_ssvn.model import options
from pymc_ssvn.stein.dynamics import CORRECTIONS, FIRST_ORDER, NEWTON, Dynamics
from pymc_ssvn.stein.kernels import Kernel, median_bandwidth
from pymc_ssvn.stein.solvers import SOLVERS


def check_initvals(initvals: Any, n_particles: int) -> None:
    if initvals is None:
        return
    if not isinstance(initvals, Sequence) or not all(isinstance(d, Mapping) for d in initvals):
        raise ValueError("`initvals` must be a list with one dict for each particle.")
    if len(initvals) != n_particles:
        raise ValueError(
            f"`initvals` has {len(initvals)} dicts but `n_particles` is {n_particles}."
        )


def kernel_of(
    kernel: str, metric: str, bandwidth: Any, shape: tuple[int, int], rng: np.random.Generator
) -> Kernel:
    options.check_choice("kernel", kernel, ["gaussian", "fourier"])
    options.check_choice("metric", metric, ["curvature", "identity"])
    if isinstance(bandwidth, str):
        options.check_choice("bandwidth", bandwidth, ["median"])
        bandwidth = median_bandwidth
    elif bandwidth is not None:
        options.check_number("bandwidth", bandwidth)
    frequencies = rng.standard_normal(shape) if kernel == "fourier" else None
    return Kernel(metric == "curvature", bandwidth, frequencies)


def dynamics_of(
    method: str,
    solver: str,
    kernel: Kernel,
    step_size: float | None,
    damping: float,
    correction: str | None,
) -> Dynamics:
    options.check_choice("method", method, FIRST_ORDER + NEWTON)
    options.check_choice("solver", solver, SOLVERS)
    options.check_choice("correction", correction, CORRECTIONS)
    options.check_number("damping", damping, zero=True)
    if step_size is not None:
        options.check_number("step_size", step_size)
    if correction is not None and method != "ssvn":
        raise ValueError(f'`correction` applies to method="ssvn", not to {method!r}.')
    return Dynamics(method, SOLVERS[solver], kernel, step_size, damping, correction)
