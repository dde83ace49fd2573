"""Whether the particles' repulsion helps, against particles that move alone at the same cost."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from benchmarks import table
from benchmarks.size import sized, some
from pymc_ssvn.core.interface import Points, Target
from pymc_ssvn.core.linalg import positive_definite
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.modes.newton import maximise
from pymc_ssvn.stein.update import SteinUpdate

N_SEEDS = sized(40, 2)
N_MODES, PRIOR_SPREAD, N_PARTICLES = 24, 4.0, 32
COOLING = np.geomspace(1e-3, 0.1, 8)  # the powers of the likelihood
UPDATE = SteinUpdate(0.5, 1e-4, "cholesky")


def _mean_and_error(values):
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


class Tempered(Target):
    def __init__(self, target, power):
        self.target, self.power = target, power

    def logp(self, position):
        prior = -(position**2).sum(axis=1) / PRIOR_SPREAD**2 / 2
        return self.power * self.target.logp(position) + (1 - self.power) * prior

    def expand(self, position):
        points, precision = self.target.expand(position), (1 - self.power) / PRIOR_SPREAD**2
        gradient = self.power * points.gradient - precision * position
        curvature = self.power * points.curvature + precision * np.eye(position.shape[1])
        return Points(position, self.logp(position), gradient, positive_definite(curvature))


def _scattered_modes(dim):
    rng = np.random.default_rng(dim)
    centres, widths = rng.normal(0, 3, (N_MODES, dim)), rng.uniform(0.15, 0.4, N_MODES)
    with pm.Model() as model:
        distance = ((pm.Normal("z", 0, PRIOR_SPREAD, shape=dim) - centres) ** 2).sum(axis=1)
        pm.Potential("modes", pt.logsumexp(-distance / widths**2 / 2 - dim * np.log(widths)))
    density = ModelDensity(model, model.value_vars, model.initial_point(), "hessian")
    return Evaluator(density), centres


def _together(tempered, points, rng):
    return UPDATE(tempered, points, rng).position


def _alone(tempered, points, rng):
    return np.vstack([_together(tempered, points[i : i + 1], rng) for i in range(len(points))])


def _modes_found(target, centres, position):
    ends = maximise(target, target.expand(position), carefully=True)
    return set(np.flatnonzero(cdist(centres, ends.position).min(axis=1) < 0.3))


def _search(target, centres, move, rng, hessians=0):
    """With no `move`, fresh particles are optimised until they have spent as many Hessians."""
    target.calls.take_counts()
    found, shape = set(), (N_PARTICLES if move else 8, centres.shape[1])
    while not found or target.calls.counts["n_hessian"] < hessians:
        position = rng.normal(0, PRIOR_SPREAD, shape)
        for power in COOLING if move else ():
            tempered = Tempered(target, power)
            position = move(tempered, tempered.expand(position), rng)
        found |= _modes_found(target, centres, position)
    return len(found)


def run():
    table.header(
        f"modes found, of {N_MODES}", "tempered, together", "tempered, alone", "untempered"
    )
    for dim in some((2, 5, 10)):
        case, counts = _scattered_modes(dim), []
        for rng in map(np.random.default_rng, range(N_SEEDS)):
            alone, together = (_search(*case, move, rng) for move in (_alone, _together))
            untempered = _search(*case, None, rng, case[0].calls.counts["n_hessian"])
            counts.append([together, alone, untempered])
        table.row(f"d = {dim}", *map(_mean_and_error, np.transpose(counts)))
