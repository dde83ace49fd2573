"""Calls of a black-box likelihood, and the evidence, beside dynesty and nautilus."""

import time
from dataclasses import dataclass

import dynesty
import nautilus
import numpy as np

from benchmarks import table
from benchmarks.black_boxes import BOXES, HALF_WIDTH, bent, four_peaks, model_of
from benchmarks.samplers import sample
from benchmarks.scoring import least_ess
from benchmarks.size import SEEDS, sized, some
from pymc_ssvn import log_evidence

FOR_NAUTILUS = (four_peaks, bent)  # it takes minutes for each


@dataclass
class Outcome:
    ess: float
    log_evidence: float
    se: float
    seconds: float


def with_ssvn(likelihood, dim, seed):
    idata = sample(model_of(likelihood, dim), seed)
    evidence, seconds = log_evidence(idata), idata.sample_stats.attrs["sampling_time"]
    return Outcome(least_ess([idata.posterior["x"]]), evidence.value, evidence.se, seconds)


def kish_size(weights):
    return float(weights.sum() ** 2 / (weights @ weights))


def from_cube(u):
    return HALF_WIDTH * (2 * u - 1)


def with_dynesty(likelihood, dim, seed):
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(likelihood, from_cube, dim, rstate=rng)
    sampler.run_nested(maxcall=sized(None, 500), print_progress=False)
    found, seconds = sampler.results, time.perf_counter() - start
    return Outcome(
        kish_size(found.importance_weights()), found.logz[-1], found.logzerr[-1], seconds
    )


def with_nautilus(likelihood, dim, seed):
    start, sampler = time.perf_counter(), nautilus.Sampler(from_cube, likelihood, dim, seed=seed)
    sampler.run(n_like_max=sized(np.inf, 500))
    return Outcome(sampler.n_eff, sampler.log_z, sampler.n_eff**-0.5, time.perf_counter() - start)


def run():
    """The nested samplers are slow, so each gets one seed."""
    table.header(
        "target", "sampler", "calls", "calls / ESS", "evidence: error", "stated error", "seconds"
    )
    for box in some(BOXES):
        samplers = {"SSVN": (with_ssvn, SEEDS), "dynesty": (with_dynesty, SEEDS[:1])}
        if box.function in FOR_NAUTILUS:
            samplers["nautilus"] = with_nautilus, SEEDS[:1]
        for name, (sampler, seeds) in samplers.items():
            rows = []
            for seed in seeds:
                box.calls = 0
                found = sampler(box, box.dim, seed)
                error = abs(found.log_evidence - box.log_evidence)
                rows.append([box.calls, box.calls / found.ess, error, found.se, found.seconds])
            calls, cost, error, se, seconds = np.median(rows, axis=0).tolist()
            label = table.label(box.function)
            table.row(label, name, calls, cost, f"{error:.3f}", f"{se:.3f}", seconds)
