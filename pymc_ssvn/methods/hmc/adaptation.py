"""Adapts the metric, the step size and the length of HMC to the paths of a few particles."""

import numpy as np

from pymc_ssvn.chain.mixing import Mixing, mixing_of
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.cost import NUMPY_CALL, Cost
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Force, Index, Mask, Target
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.core.problem import Problem, check_spread
from pymc_ssvn.methods.hmc.kernel import HMC, MOST_LEAPFROGS, TOLERATED_ERROR
from pymc_ssvn.methods.hmc.leapfrog import Legs, Phase, leapfrog

ROUND = 8  # trajectories for each particle, between fits of the metric
FIRST_ROUNDS = 4  # in which each particle has a step of its own, or one far out would never move
FEWEST_PARTICLES, MOST_PARTICLES = 8, 32
ACCEPTANCE = 0.8  # as in NUTS
# The share of trajectories that have turned back. A U-turn suits a slow location, such as a
# scale's. A spread mixes best at half that length, as the way out and the way back are alike to it.
TURNED, TURNED_FOR_SPREADS = 0.4, 0.03
STRAGGLING = 10  # in logp, for each dimension: further below the rest than any funnel explains
FIRST_LEEWAY = 100  # in those rounds a particle may lie far out, where any force is large
HARMLESS_ERROR = 0.01  # in the energy of a trajectory, from a stand-in for the gradient


def step_cost(force: Cost, dim: int) -> Cost:
    """The cost of a leapfrog step, with the integrator's own algebra."""
    return Cost(force.call + 40 * NUMPY_CALL, force.point + 10 * dim)


def n_particles(problem: Problem) -> int:
    """Count the particles whose own cost is four times a batch's overhead."""
    call, point = step_cost(problem.target.cost, problem.dim)
    return int(np.clip(4 * call / point, FEWEST_PARTICLES, MOST_PARTICLES))


class _UTurns:
    """Notes which trajectories have turned back towards their starts, at any time."""

    def __init__(self, position: Array, metric: Gaussian) -> None:
        self._metric = metric
        self._offset, self.has_turned = np.zeros_like(position), np.zeros(len(position), dtype=bool)

    def add(self, rows: Index | slice, move: Array) -> None:
        offset, move = self._offset[rows], self._metric.whiten(move)
        self.has_turned[rows] |= np.vecdot(offset, move) < 0
        self._offset[rows] = offset + move


class Adaptation:
    """Particles that follow trajectories, and so tune those of the chain.

    `unit` is a first guess at each axis's standard deviation.
    """

    def __init__(self, target: Target, position: Array, unit: Array | None = None) -> None:
        self.target, (n, dim) = target, position.shape
        self.particles = Phase(position, *target.gradient(position), np.zeros_like(position))
        self.metric = Gaussian.fit_diagonal(position, self.particles.gradient)
        if unit is not None:
            self.metric = Gaussian.diagonal(position[0], unit)
        self.n_rounds, self.mixing = 0, Mixing(np.inf, is_spread=False, is_split=True)
        self.visited: list[Phase] = []  # the later half of their paths
        self._failures: list[float] = []  # at each of those, the share that would be tried again
        self._log_steps, self._stays = np.full(n, -np.log(dim) / 4), np.zeros(n)
        self._length = np.pi  # a standard normal's U-turn
        self._stand_ins: list[Force] | None = None  # those that have done no harm so far

    @property
    def force(self) -> Force:
        return self._stand_ins[0] if self._stand_ins else Force(self.target.force, self.target.cost)

    @property
    def kernel(self) -> HMC:
        step = float(np.exp(np.median(self._log_steps)))
        most = MOST_LEAPFROGS if self.n_rounds >= FIRST_ROUNDS else ROUND * 2**self.n_rounds
        return HMC(self.metric, step, min(self._length / step, most), self.force.function)

    @property
    def failure_rate(self) -> float:
        """The share of recent trajectories that lost their energy at the first try."""
        return float(np.mean(self._failures[-len(self.visited) :]))

    @property
    def gradients_per_draw(self) -> float:
        """What an independent draw costs."""
        return self.mixing.time * self.kernel.typical_steps

    def run_round(self, rng: np.random.Generator) -> None:
        """Follow a round of trajectories, and refit the metric to the later half of all so far."""
        if not (is_first := self.n_rounds < FIRST_ROUNDS):
            self.vet_forces()
        for _ in range(ROUND):
            gain = None if is_first else FIRST_ROUNDS / self.n_rounds
            self.particles = self.transition(self.particles, gain, rng)
            self.visited.append(self.particles)
        self.n_rounds += 1
        self.visited = self.visited[-ROUND * ((self.n_rounds + 1) // 2) :]
        if is_first:
            self.replace(self._stragglers(), rng)
        states = Phase.joined(self.visited)
        check_spread(states.position.std(axis=0))
        fit = Gaussian.fit_diagonal if is_first else Gaussian.fit_low_rank
        self.metric = fit(states.position, states.gradient)
        if not is_first:
            shape = len(self.visited), len(self.particles)
            self.mixing = mixing_of(states.position.reshape(*shape, -1), states.logp.reshape(shape))

    def vet_forces(self) -> None:
        """Give up each stand-in whose error at any particle would show in a trajectory's energy."""
        if self._stand_ins is None:
            self._stand_ins = self.target.forces()
        while self._stand_ins:
            error = self.force.function(self.particles.position) - self.particles.gradient
            size = np.sqrt(squared_norms(self.metric.whiten_gradient(error)).max())
            if size * self._length < HARMLESS_ERROR:
                return
            self._stand_ins = self._stand_ins[1:]

    def transition(self, here: Phase, gain: float | None, rng: np.random.Generator) -> Phase:
        """Make one Metropolis step from `here`, and move the step size and length by `gain`.

        With no `gain`, each particle tunes a step of its own.
        """
        start = Phase(
            here.position, here.logp, here.gradient, rng.standard_normal(here.position.shape)
        )
        kernel, stays = self.kernel, self._stays[: len(start)]
        # One that is stuck takes finer steps, as a chain would.
        steps, leeway = kernel.step_size / 2 ** (stays - 1).clip(0, 10), 0
        if gain is None:
            steps, leeway = np.exp(self._log_steps), FIRST_LEEWAY
        turns = _UTurns(start.position, self.metric)
        legs = Legs.of(start, 0, steps, kernel.n_steps(rng))
        end = leapfrog(self.target, self.force.function, kernel.metric_in, legs, leeway, turns.add)
        error = end.energy - start.energy
        chance = np.nan_to_num(np.exp(-np.maximum(error, 0)))
        if gain is None:
            self._log_steps += 2 * (chance - ACCEPTANCE)
        else:
            usual = chance * (stays < 2)
            inside = ~np.isnan(error)  # a shorter step does not make a wall any softer
            self._log_steps += gain * (usual[inside] - ACCEPTANCE).sum() / (inside.sum() or 1)
            turns.add(slice(None), self.metric.unwhiten(end.momentum))
            wanted = TURNED_FOR_SPREADS if self.mixing.is_spread else TURNED
            change = gain * np.mean(usual * (wanted - turns.has_turned))
            if change < 0 or kernel.most_steps < MOST_LEAPFROGS:  # or it was cut short
                self._length *= np.exp(change)
        self._failures.append(np.mean(np.abs(error) > TOLERATED_ERROR))
        self._log_steps = np.minimum(self._log_steps, 0)
        is_accepted = rng.random(len(chance)) < chance
        stays[:] = np.where(is_accepted, 0, stays + 1)
        end.position[:] = wrapped(self.target, end.position)
        return start.with_rows(is_accepted, end[is_accepted])

    def replace(self, is_lost: Mask, rng: np.random.Generator) -> None:
        """Replace these particles, and their paths, by copies of the others."""
        if is_lost.any() and not is_lost.all():
            others = rng.choice(np.flatnonzero(~is_lost), len(is_lost))
            rows = np.where(is_lost, others, np.arange(len(is_lost)))
            self.visited = [states[rows] for states in self.visited]
            self.particles, self._log_steps = self.visited[-1], self._log_steps[rows]

    def typical_point(self) -> Array:
        """Pick a particle of middling logp, as the best may be in a funnel's neck."""
        return self.particles.position[np.argsort(-self.particles.logp)[len(self.particles) // 4]]

    def widths(self) -> Array:
        """Estimate each axis's standard deviation within a mode."""
        spreads = np.std([states.position for states in self.visited], axis=0)
        return np.maximum(np.median(spreads, axis=0), self.metric.scale / 100)

    def _stragglers(self) -> Mask:
        """Find the particles that are far lower than the rest, or in a neck with little mass."""
        logp, dim = self.particles.logp, len(self.metric.mean)
        best_half = np.argsort(-logp)[: len(logp) // 2]
        is_low = logp < logp[best_half[-1]] - STRAGGLING * dim
        is_narrow = self._log_steps < np.median(self._log_steps[best_half]) - 1
        # The squared gradient along a path is the precision there.
        precision = np.mean([states.gradient**2 for states in self.visited], axis=0)
        log_mass = logp - np.log(precision + TINY).sum(axis=1) / 2
        is_light = log_mass < np.median(log_mass) - STRAGGLING * dim**0.5 / 2
        return is_low | (is_narrow & is_light)
