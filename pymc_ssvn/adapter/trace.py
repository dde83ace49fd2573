"""Turns the paths of particles into what `pm.sample` returns."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.calls.dispatch import COUNTS
from pymc_ssvn.model.graph.layout import Layout
from pymc_ssvn.results.reading import ArviZData

STATS = {"lp": np.float64} | dict.fromkeys(COUNTS, np.int64)
REPORTED = "_n_tune", "_n_draws", "_t_sampling"

Iteration = tuple[Array, Array, dict[str, int]]  # positions, logp and evaluation counts


def to_arviz(
    model: pm.Model,
    layout: Layout,
    iterations: list[Iteration],
    n_tune: int,
    seconds: float,
    verdict: dict[str, Any],
) -> ArviZData:
    """A chain for each particle. The first `n_tune` iterations go into the warm-up groups.

    `verdict` has the statistics that are the same in every draw.
    """
    n_particles = len(iterations[0][1])
    first = NDArray(model=model, test_point=layout.unflatten(iterations[0][0][0]))
    compiled = {key: getattr(first, key) for key in ("vars", "fn", "var_shapes", "var_dtypes")}
    chains = [NDArray(model=model, **compiled) for _ in range(n_particles)]
    for index, chain in enumerate(chains):
        chain.setup(
            len(iterations), index, [STATS | {name: type(value) for name, value in verdict.items()}]
        )
    for t, (position, logp, counts) in enumerate(iterations):
        values = layout.unflatten(position).items()
        for index, chain in enumerate(chains):
            # Each particle bears an even share, so that the sum is the true count.
            shares = {name: (n + index) // n_particles for name, n in counts.items()}
            point = {name: array[index, ...] for name, array in values}
            chain.record(point, [shares | verdict | {"lp": logp[index]}], in_warmup=t < n_tune)
    trace = MultiTrace(chains)
    report = trace.report
    facts = n_tune, len(iterations) - n_tune, seconds
    vars(report).update(zip(REPORTED, facts, strict=True))
    if report.n_tune != n_tune:  # PyMC has no public way to set that, and would mix them in
        trace = trace[n_tune:]
    with warnings.catch_warnings():  # ArviZ suspects a mistake when chains outnumber draws
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        return pm.to_inference_data(trace, model=model, save_warmup=True)
