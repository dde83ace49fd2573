"""Drives the run loop for `SSVN.sample`."""

import os
import time

import numpy as np

from pymc_ssvn.core.problem import FailedWarmUpError, Settings
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.progress_bar import ProgressBar
from pymc_ssvn.model.result import to_arviz
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.run.request import Request
from pymc_ssvn.run.sample import sample as sample_density


def usual_cores() -> int:
    return min(os.cpu_count() or 1, 4)  # as in pm.sample


def sample(
    density: ModelDensity,
    evaluator: Evaluator,
    settings: Settings,
    start: Point,
    n_draws: int,
    n_chains: int,
    rng: np.random.Generator,
    shows_progress: bool,
) -> ArviZData:
    request = Request(density.layout.flatten(start), n_draws, range(n_chains))
    started = time.perf_counter()
    density.refresh()
    prior_stats = density.prior_stats
    with ProgressBar(shows_progress) as progress:
        evaluator.begin_run(progress)
        try:
            samples = sample_density(evaluator, settings, request, rng)
        except FailedWarmUpError as error:
            raise density.explained(error, evaluator, start) from None
    for name, value in prior_stats.items():
        samples.stats[name][...] = value
    return to_arviz(density, {"": samples}, time.perf_counter() - started, rng)
