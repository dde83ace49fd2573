"""Tunes a method for a compound step, and goes on tuning it as the other variables move."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ssvn.chain.chain import Plan
from pymc_ssvn.chain.metropolis import Steps
from pymc_ssvn.chain.mixing import thinning_for
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.methods.hmc import tuning as hmc
from pymc_ssvn.methods.hmc.adaptation import FIRST_ROUNDS, ROUND, Adaptation
from pymc_ssvn.methods.hmc.leapfrog import Phase
from pymc_ssvn.methods.mixture import tuning as mixture
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.modes import Modes

CYCLE_SPACING = math.sqrt(2)  # the factor on the draws so far, from one further cycle to the next


def tune_hmc(
    problem: Problem, modes: Modes, rng: np.random.Generator, explored: Adaptation | None
) -> Tuned:
    fit = hmc.fit(problem, modes, rng, explored)
    plan = replace(fit.tuned.plan, n_rounds=thinning_for(fit.adaptation.mixing.time))
    return replace(fit.tuned, plan=plan, retune=_RefitMetric(fit))


def tune_mixture(problem: Problem, modes: Modes, rng: np.random.Generator) -> Tuned:
    retune = _RefitMixture(fit := mixture.finish(mixture.begin(problem, modes, rng), rng))
    return retune.planned(replace(fit.tuned, retune=retune))


@dataclass
class _RefitMetric:
    """Tunes HMC from the chain's own draws, which meet the other variables' values."""

    fit: hmc.Fit
    visited: list[tuple[Array, Array]] = field(default_factory=list)  # positions and gradients

    def __call__(self, tuned: Tuned, walker: Walkers, rng: np.random.Generator) -> Tuned:
        adaptation, maps = self.fit.adaptation, self.fit.maps
        if maps.assign(walker.position).item():  # the metric is that of the main mode
            return tuned
        gradient = walker.gradient(np.arange(1))
        self.visited.append((walker.position[0].copy(), gradient[0]))
        if (n := len(self.visited)) % ROUND:
            return tuned
        adaptation.mixing = adaptation.mixing._replace(is_spread=False)
        adaptation.transition(
            Phase(walker.position, walker.logp, gradient, gradient), 2 / n**0.5, rng
        )
        if n >= FIRST_ROUNDS * ROUND and n.bit_count() <= 2:  # ever more rarely
            later = map(np.array, zip(*self.visited[n // 4 :], strict=True))
            adaptation.metric = Gaussian.fit_low_rank(*later)
        moves = *tuned.plan.moves[:-1], adaptation.kernel.in_modes(maps)
        return replace(tuned, plan=replace(tuned.plan, moves=moves))


@dataclass
class _RefitMixture:
    """Makes further cycles of the mixture's tuning, ever more rarely."""

    fit: mixture.Fit
    n_draws: int = 0
    next_cycle: float = 1.0

    def __call__(self, tuned: Tuned, walker: Walkers, rng: np.random.Generator) -> Tuned:
        self.n_draws += 1
        if self.n_draws < self.next_cycle:
            return tuned
        self.next_cycle = CYCLE_SPACING * self.n_draws
        self.fit.adaptation.follow(States(walker.position, walker.logp))
        self.fit.adaptation.cycle(rng)
        return self.planned(tuned)

    def planned(self, tuned: Tuned) -> Tuned:
        """Plan a local step in every draw, as only that can follow a target that changes."""
        adaptation = self.fit.adaptation
        independent = mixture.independence_steps(adaptation)
        moves = *self.fit.jumps, *map(Steps, mixture.local_kernels(adaptation)), independent
        plan, particles = Plan(moves, independent.log_evidence), adaptation.typical.position
        return replace(tuned, plan=plan, particles=particles, stats=adaptation.stats)
