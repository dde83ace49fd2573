"""How many jumps and local steps a draw needs from a pool, and the work of that and of tuning."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.chain.steps import STEEPNESS
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS
from pymc_ssvn.core.work import NUMPY_CALL, OPAQUE, SECOND, Cost
from pymc_ssvn.proposal.pool import USUAL_PARTICLES, capacity
from pymc_ssvn.sampler.history import FEWEST_CYCLES, History
from pymc_ssvn.sampler.problem import RUN_DRAWS, SHORTEST_PATH, Problem
from pymc_ssvn.search.scouts import SEARCH_WORK

SAMPLES = 256  # in a cycle, and in proportion for more particles than usual
EFFECTIVE_JUMPS = 3  # for each draw; the cost of an effective draw is flat around this
HEAVY_TAIL = 0.01  # of thin mass, with which they then grow: it means thinner places, unseen
LEAST_COVERED = 0.05  # of the posterior; a cycle's samples cannot tell a smaller share
MOST_JUMPS = 48  # in a draw, which then cost about as much as a trajectory
LOCAL_CHANCES = 4  # in a draw; they are taken only where the pool is thin
SERIAL_OVERHEAD = 1500 * NUMPY_CALL  # of drawing one draw's offers and taking their densities


@dataclass(frozen=True)
class Needs:
    history: History
    cost: Cost
    gradient_calls: int
    step_calls: int  # for each point of a local step

    @property
    def n_jumps(self) -> int:
        thin_mass = self.history.thin_mass
        if self.cost.point >= OPAQUE:  # where little is thin, the last jump does not repay its call
            wanted = EFFECTIVE_JUMPS - float(thin_mass < NOTICEABLE_MASS)
        else:
            wanted = EFFECTIVE_JUMPS * max(thin_mass / HEAVY_TAIL, 1)
        return min(round(wanted / self.history.efficiency), MOST_JUMPS)

    @property
    def n_chances(self) -> int:
        return math.ceil(LOCAL_CHANCES * self.history.thinness / self.step_calls)

    @property
    def log_stuck_excess(self) -> float:
        """From which a walker would stay for a few draws, whose cost a local step could save."""
        return math.log(EFFECTIVE_JUMPS * self.n_jumps * self.step_calls)

    @property
    def n_rescues(self) -> float:
        """In a draw. The particles show how often a walker would be where it takes them."""
        log_excess = self.history.particle_excess - self.log_stuck_excess
        return self.n_chances * np.exp(STEEPNESS * np.fmin(log_excess, 0)).mean()

    @property
    def n_rescued_at_once(self) -> float:
        return max(self.n_rescues / self.n_chances * (USUAL_DRAWS // SHORTEST_PATH), 1)

    def run_work(self, density: float, rescue_steps: float) -> float:
        jump = logp_work(self.cost, self.gradient_calls) + density
        # The efficiency holds only where it is not thin, and thin places hide thinner ones.
        covered = max(1 - self.history.thin_mass, LEAST_COVERED) ** 2
        n_jumps = RUN_DRAWS * EFFECTIVE_JUMPS / self.history.efficiency / covered
        n_calls = RUN_DRAWS * self.n_rescues * rescue_steps
        return n_jumps * jump + self.cost.of(n_calls, n_calls / self.n_rescued_at_once)

    def repays_cycles(self, n_draws: int) -> bool:
        """They can save only a part of the run's calls, so they may cost only a part of those."""
        each = logp_work(self.cost, self.gradient_calls)
        spent = self.history.n_cycles * 2 * SAMPLES * each  # derivatives cost as much again
        return spent < max(n_draws * self.n_jumps * each / 2, SEARCH_WORK)


def least_work(problem: Problem) -> float:
    """A pool looks efficient even where it misses a funnel's neck, so it is doubted beforehand."""
    logp = logp_work(problem.meter.cost, problem.target.gradient_calls)
    run = RUN_DRAWS * EFFECTIVE_JUMPS * (logp + density_work(problem.dim, SAMPLES))
    run *= 2 ** min(problem.n_in_funnels / 2, 100)
    return tuning_work(logp, problem.dim) + run + serial_work(problem)


def serial_work(problem: Problem) -> float:
    """What a compound step adds. Each draw calls the model for its jumps, and four times more."""
    return problem.is_conditional * RUN_DRAWS * (SERIAL_OVERHEAD + 5 * problem.meter.cost.call)


def tuning_work(logp: float, dim: int) -> float:
    return FEWEST_CYCLES * (cycle_algebra(dim) + 2 * SAMPLES * logp)


def floats_needed(n_particles: int, dim: int) -> int:
    """About the peak memory: the components, and their densities at a cycle's samples."""
    local, samples = capacity(n_particles, dim), SAMPLES * -(-n_particles // USUAL_PARTICLES)
    return (8 * local + samples) * dim**2 + 4 * local * samples


def cycle_algebra(dim: int) -> float:
    return SECOND / 100 * (1 + (dim / 25) ** 2 + (dim / 40) ** 3)


def density_work(dim: int, n_components: int) -> float:
    return (n_components + 10) * (10 + dim**2 / 40)


def logp_work(cost: Cost, gradient_calls: int) -> float:
    return cost.point / max(gradient_calls, 2)
