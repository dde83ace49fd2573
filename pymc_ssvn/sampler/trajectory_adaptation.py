"""Trajectories carry the chain, as in NUTS. It suits any posterior that has a single mode."""

import math
from statistics import median

import numpy as np

from pymc_ssvn.chain.base import log_weights
from pymc_ssvn.chain.hamiltonian import MOST_LEAPFROGS
from pymc_ssvn.chain.jumps import JumpChain, JumpPlan
from pymc_ssvn.core.angles import OneTurn, wrapped
from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.core.troubles import Kind
from pymc_ssvn.core.work import NUMPY_CALL, WORTH_COMPILING, Cost
from pymc_ssvn.proposal.low_rank import Defensive, LowRankGaussian
from pymc_ssvn.sampler.adaptation import EnsembleStats, Estimate, Preparation, check_spread
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.mixing import Mixing, balanced_log_evidence, mixing_of
from pymc_ssvn.sampler.problem import EFFICIENCY, RUN_DRAWS, Problem
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.tuner import TURNED, TURNED_FOR_SPREADS, Tuner
from pymc_ssvn.search.findings import Findings
from pymc_ssvn.search.scouts import Scouting
from pymc_ssvn.search.start import representatives
from pymc_ssvn.search.survey import survey

N_PARTICLES = 8  # and as many trajectories for each in a cycle, between fits of the metric
BURN_IN, FEWEST_CYCLES = 4, 14
STRAGGLING = 10  # in logp, for each dimension: further below the rest than any funnel explains
FEWEST_STEPS = 4  # in a draw, as for a normal posterior
LEAST_EFFICIENCY = 0.25  # effective draws in one; the user can ask for more `draws`
TRAJECTORY_ALGEBRA = 100 * NUMPY_CALL


def prepare(problem: Problem, settings: Settings, rng: np.random.Generator) -> Preparation:
    if not settings.local_steps:
        return None
    tuning = FEWEST_CYCLES * N_PARTICLES * 2 * FEWEST_STEPS
    cost = problem.meter.cost
    yield Estimate(cost.of(N_PARTICLES * tuning, tuning), _work(cost, 1, FEWEST_STEPS))
    for pool in problem.tried:
        if pool.kind is Kind.JUMPS:  # its search serves, and each of its modes gets a particle
            order = representatives(pool.particles, N_PARTICLES, rng)
            modes = pool.findings.centres[np.flatnonzero(pool.findings.weights)][1:N_PARTICLES]
            position = np.vstack([modes, pool.particles[order]])[:N_PARTICLES]
            adaptation = TrajectoryAdaptation(problem, pool.target, position)
            adaptation.findings = pool.findings
            return adaptation

    position, n_screened = problem.starts(problem.target, None, N_PARTICLES)
    angles = problem.angles
    target = OneTurn(problem.target, angles, position) if len(angles) else problem.target
    adaptation = TrajectoryAdaptation(problem, target, wrapped(target, position))
    for _ in range(BURN_IN - 1):
        adaptation.cycle(rng)
        yield Block.showing(*adaptation.typical_point(), EnsembleStats(np.nan))
    scouts = settings.scouts(problem)
    adaptation.search(problem, scouts() if scouts else None, n_screened)
    return adaptation


def _work(cost: Cost, n_trajectories: float, n_steps: float) -> float:
    n = RUN_DRAWS * n_trajectories
    return cost.serial(n * n_steps) + n * TRAJECTORY_ALGEBRA


class TrajectoryAdaptation:
    kind = Kind.TRAJECTORIES
    findings: Findings

    def __init__(self, problem: Problem, target: Target, position: Array) -> None:
        self._cost, self.target, self.axes = problem.meter.cost, target, np.arange(problem.dim)
        self._here = (position, *target.gradient(position))
        self._metric = LowRankGaussian.fit(position, self._here[2], low_rank=False)
        self._tuner, self._mirrors = Tuner(*position.shape), np.ones((1, problem.dim))
        self._is_conditional = problem.is_conditional
        self._visited: list[tuple[Array, Array, Array]] = []
        self._n_cycles, self._mixing = 0, Mixing(math.inf, False, True)
        self._log_evidence, self.cycle_algebra = 0.0, 1e5 * problem.dim

    def cycle(self, rng: np.random.Generator) -> None:
        gain = None if self._n_cycles < BURN_IN else BURN_IN / self._n_cycles
        for _ in range(N_PARTICLES):
            most = MOST_LEAPFROGS if gain else FEWEST_STEPS * 2 ** (self._n_cycles + 1)
            trajectories = self._tuner.trajectories(self._metric, most)
            self._here = self._tuner.follow(self.target, self._here, trajectories, gain, rng)
            self._visited.append(self._here)
        self._n_cycles += 1
        n_kept = min((self._n_cycles + 1) // 2, 2 * FEWEST_CYCLES)
        self._visited = self._visited[-N_PARTICLES * n_kept :]
        if gain is None:
            self._replace_stragglers(rng)
        paths, logp, gradient = map(np.array, zip(*self._visited, strict=True))
        check_spread(position := np.concatenate(paths))
        self._metric = LowRankGaussian.fit(position, np.concatenate(gradient), gain is not None)
        if gain is not None:
            self._mixing = mixing_of(paths, logp)
            self._tuner.turned = TURNED_FOR_SPREADS if self._mixing.is_spread else TURNED
        if self._n_cycles >= FEWEST_CYCLES and not self._is_conditional:
            proposal = Defensive(self._metric, self._mirrors)
            samples = proposal.draw(N_PARTICLES**2, rng)
            offered = log_weights(self.target.logp(samples), proposal.log_density(samples))
            held = logp.ravel() - proposal.log_density(position)
            self._log_evidence = balanced_log_evidence(offered, held)

    def _replace_stragglers(self, rng: np.random.Generator) -> None:
        logp = self._here[1]
        best_half = np.argsort(-logp)[: len(logp) // 2]
        lost = logp < logp[best_half[-1]] - STRAGGLING * len(self.axes)
        rows = np.where(lost, rng.choice(best_half, len(lost)), np.arange(len(lost)))
        self._visited = [(x[rows], logp[rows], g[rows]) for x, logp, g in self._visited]
        self._here, self._tuner.log_steps = self._visited[-1], self._tuner.log_steps[rows]

    def search(self, problem: Problem, scouting: Scouting | None, n_screened: int) -> None:
        """Look for other modes, now that typical scales are known."""
        # The best may be in a funnel's neck.
        order = np.roll(np.argsort(-self._here[1]), -(N_PARTICLES // 4))
        position, paths = self.particles[order], np.array([x for x, _, _ in self._visited])
        unit = np.maximum(np.median(paths.std(axis=0), axis=0), self._metric.scale / 100)
        held = problem.positives if len(problem.positives) < problem.dim else self.axes[:0]
        found = survey(
            self.target, position, scouting, unit, np.union1d(held, problem.angles), n_screened
        )
        self.findings = found.findings
        if not problem.is_conditional:  # the other variables may break a symmetry
            self._mirrors = found.mirrors
        if not np.array_equal(found.particles, position):
            self._here = (found.particles, *self.target.gradient(found.particles))
            self._visited, self._metric = [], LowRankGaussian.diagonal(found.particles[0], unit)

    @property
    def particles(self) -> Array:
        return self._here[0]

    @property
    def is_ready(self) -> bool:
        """A slow chain needs a longer look to tell how slow it is."""
        is_measured = self._mixing.time < len(self._visited) / 8
        return self._n_cycles >= FEWEST_CYCLES and is_measured and not self._mixing.is_split

    @property
    def _n_trajectories(self) -> float:
        return max(EFFICIENCY * self._mixing.time, 1)

    @property
    def work(self) -> float:
        if self._mixing.is_split:
            return math.inf
        steps = self._tuner.trajectories(self._metric).typical_steps
        return _work(self._cost, self._n_trajectories, steps)

    @property
    def serial_calls(self) -> float:
        n_calls = self.plan().n_local * self._tuner.trajectories(self._metric).typical_steps
        # Beside other steps each draw starts with a new gradient, and tuning takes as many draws.
        return RUN_DRAWS * (2 * (n_calls + 1) if self._is_conditional else n_calls)

    @property
    def stats(self) -> EnsembleStats:
        return EnsembleStats(median(self._here[1].tolist()), self.kind, **self.findings.stats)

    def typical_point(self) -> tuple[Array, float]:
        return self.particles[0], self._here[1][0]

    def refresh(self, fallback: Array) -> None:
        lost = self.target.logp(self.particles) == -np.inf
        position = np.where(lost[:, None], fallback, self.particles)
        self._here = (position, *self.target.gradient(position))

    def plan(self) -> JumpPlan:
        """Its one jump serves the evidence, and passes where a faulty gradient would not."""
        trajectories = self._tuner.trajectories(self._metric)
        proposal = Defensive(self._metric, self._mirrors)
        if self._is_conditional:  # no fit follows the other variables, and they set the pace
            return JumpPlan(proposal, 0.0, 0, (trajectories,), 1)
        time, steps = self._mixing.time, trajectories.typical_steps
        # Once the model must be compiled, a draw that is nearly independent may cost little more.
        for_free = WORTH_COMPILING * self._cost.call / _work(Cost(0, self._cost.point), 1, steps)
        n = np.ceil(LEAST_EFFICIENCY * max(time, 1))
        if RUN_DRAWS * n * steps > WORTH_COMPILING:
            n = max(n, min(time, for_free))
        n = round(min(n, 2 * MOST_LEAPFROGS / steps))
        mirrors = self._mirrors if len(self._mirrors) > 1 else None
        return JumpPlan(proposal, self._log_evidence, 1, (trajectories,), n, mirrors=mirrors)

    def new_chain(self, number: int, rng: np.random.Generator) -> JumpChain:
        row = -number % N_PARTICLES
        return JumpChain(self.target, self.particles[row], self._here[1][row], rng)
