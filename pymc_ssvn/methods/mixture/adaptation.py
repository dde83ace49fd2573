"""The cycle by which sSVN particles explore the posterior, and the mixture is fitted to it."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.chain.metropolis import Steps
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.cost import COSTLY
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Index, Points, States
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.core.problem import Method, Problem, RunawayError, TuningStats, check_spread
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_PARTICLES
from pymc_ssvn.methods.mixture.components import Components, Coverage, Slot, capacity
from pymc_ssvn.methods.mixture.history import KEPT_CYCLES, UNDERCOVERED, History
from pymc_ssvn.methods.mixture.learner import Learner
from pymc_ssvn.methods.mixture.local_steps import RandomWalk
from pymc_ssvn.methods.mixture.samples import NEGLIGIBLE_SHARE, Weighted
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.newton import local_precision
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.starts import representatives
from pymc_ssvn.modes.valleys import merged_along

SAMPLES = 256  # in a cycle, and in proportion for more particles than usual
UPDATES_BY_DIFFERENCES = 1, 3, 9, 27  # the cycles in which a black box gets an sSVN update
LOW_EFFICIENCY = 1 / 3  # below it, further cycles cost a black box fewer calls than they save
WORTH_A_HESSIAN = 2.5  # the importance weight at a point
MOST_ENTANGLEMENT = 1e11  # of a spread over what the other axes leave free; beyond, it is improper


def floats_needed(n_particles: int, dim: int) -> int:
    """Estimate the peak memory: the components, and their densities at a cycle's samples."""
    local, samples = capacity(n_particles, dim), SAMPLES * -(-n_particles // USUAL_PARTICLES)
    return (8 * local + samples) * dim**2 + 4 * local * samples


class Adaptation:
    """The particles, which start at the optima, and the mixture that they fit."""

    def __init__(
        self, problem: Problem, modes: Modes, learner: Learner, rng: np.random.Generator
    ) -> None:
        self.target, self.modes, self.learner = problem.target, modes, learner
        self._update, n = problem.settings.update, problem.settings.n_particles
        optima, self.history = modes.optima, History()
        picked, best = representatives(optima.position, n, rng), optima.heaviest
        # `typical` is where the particles were after their last exact move, before sSVN's.
        self.particles = self.typical = optima[picked].states
        self.gaussian = Gaussian.from_precision(best.position[0], local_precision(best)[0])
        self._moments = self.gaussian
        self._gradients: deque[tuple[Array, Array]] = deque(
            maxlen=KEPT_CYCLES * USUAL_PARTICLES // n + 1
        )
        first = optima[np.union1d(picked, modes.peak_rows[: 2 * n])]
        self.components = Components(self.target, first.points, self.gaussian, n)
        # The search reaches where samples do not, and these Hessians are paid for.
        contenders = optima[optima.within(CONTENDING)]
        self._unused = contenders[np.argsort(-contenders.log_mass)].points

        earlier = optima.position[:0] if problem.earlier is None else problem.earlier
        self._earlier, self._is_informed = rng.permutation(wrapped(self.target, earlier)), False
        learner.remember(Weighted.of_draws(self._earlier))
        if learner.has_points:
            self._learn(rng, with_map=True)

    def cycle(self, rng: np.random.Generator) -> None:
        """Move the particles once, and improve the mixture."""
        self._check_range()
        components, n = self.components, len(self.particles)
        more = self.history.effort if self._is_learning else 1
        n_samples = more * n * (SAMPLES // min(n, USUAL_PARTICLES))
        exploring = components.exploring(more)

        # 1. Draw an importance sample, and refit the weights to it.
        samples = exploring.draw(n_samples, rng)
        earlier, self._earlier = np.split(self._earlier, [SAMPLES])
        position = np.concatenate([samples, earlier])
        states = States(position, self.target.logp(position)) + self.particles
        logp = states.logp[:n_samples]
        coverage = components.assess(exploring, states.position, states.logp, n_samples)

        # 2. Move the particles by independence steps to those samples, and then by sSVN.
        landed = _independence_steps(coverage.log_importance, n_samples, n, rng)
        self.particles = self.typical = states[landed]
        if more > 1 and self.learner.is_costly:
            self._walk(rng)
        # By differences the update costs more than the rest of a cycle, so it gets rarer.
        if not self.target.spares_calls or self.history.n_cycles + 1 in UPDATES_BY_DIFFERENCES:
            self._flow(coverage.nearest_local[landed], rng)
        if len(earlier):  # they tell nothing if the data have changed since
            offset = np.median(states.logp[n_samples:-n]) - np.median(self.typical.logp)
            self._is_informed = bool(abs(offset) < 1 + np.sqrt(samples.shape[1]))
        self.history.record(
            samples, coverage, logp - self.gaussian.log_density(samples), self.typical
        )

        # 3. Add components where the importance weights are highest, and refit those that learn.
        self._grow(states.position, coverage)
        self.learner.remember(Weighted.of_draws(self.typical.position, self.typical.logp))
        self.learner.remember_samples(exploring, samples, logp, coverage.shares)
        is_due = _is_triangular(self.history.n_cycles - 1)  # ever more rarely
        is_often = self._is_learning and self.history.n_cycles % 3 == 0  # as a fit is dear
        if self.learner.is_costly or is_often or (is_due and not self.history.is_gaussian):
            self._learn(rng, with_map=is_due)

    def follow(self, fallback: States) -> None:
        """Forget the values of logp, after the target has changed. `fallback` is a valid state."""
        position = self.particles.position
        self.particles = States(position, logp := self.target.logp(position))
        self.particles = self.particles.with_rows(logp == -np.inf, fallback)
        self._unused = self._unused[:0]
        self.learner.outdate()

    @property
    def is_ready(self) -> bool:
        is_whole = not self.modes.are_incomplete  # or the run will warn, whatever is done
        if not self.history.n_cycles or (len(self._unused) and is_whole):
            return False
        is_costly = self.target.cost.point > COSTLY
        is_patient = is_whole and (not is_costly or self.history.efficiency < LOW_EFFICIENCY)
        return self.history.is_ready(self._is_informed, is_patient, is_costly)

    @property
    def stats(self) -> TuningStats:
        history = self.history
        coverage = len(self.components.local), history.efficiency, history.undercovered_mass
        return TuningStats(history.cycles[-1].median_logp, Method.MIXTURE, *coverage)

    @property
    def random_walk(self) -> RandomWalk:
        return RandomWalk(self.learner.students or self.gaussian)

    @property
    def _is_learning(self) -> bool:
        """Whether Student-t components exist, and more samples would teach them something."""
        has_begun = self.learner.students is not None and self.history.n_cycles > 0
        return has_begun and self.history.undercovered_mass > NOTICEABLE_MASS

    def _walk(self, rng: np.random.Generator) -> None:
        chain = Chain(self.target, self.particles, rng)
        self.particles = self.typical = chain.run(1, Plan((Steps(self.random_walk, 2),))).last

    def _flow(self, nearest_local: Index, rng: np.random.Generator) -> None:
        """Make one sSVN update, and refit the Gaussians to the particles' recent gradients.

        A particle borrows its nearest component's precision, which saves a Hessian.
        """
        position = self.particles.position
        logp, gradient = self.target.gradient(position)
        if not (usable := np.flatnonzero(logp > -np.inf)).size:
            return
        whiten = self.components.local.whiten[np.maximum(nearest_local, 0)]
        whiten[nearest_local < 0] = self.gaussian.inverse_root
        points = Points(position, logp, gradient, whiten.mT @ whiten)[np.resize(usable, len(logp))]
        self.typical, self.particles = points.states, self._update(self.target, points, rng)

        self._gradients.append((points.position, points.gradient))
        position, gradient = self._recent_gradients()
        self._moments = self.gaussian.refitted(position)
        self.gaussian = self.gaussian.refitted(position, gradient)
        self.components.set_gaussians(self.gaussian, self._moments)

    def _recent_gradients(self) -> tuple[Array, Array]:
        nothing = [(self.typical.position[:0],) * 2]
        position, gradient = map(np.concatenate, zip(*self._gradients or nothing, strict=True))
        return position, gradient

    def _grow(self, position: Array, coverage: Coverage) -> None:
        """Add Langevin Gaussians at uncovered optima, and where importance weights are highest.

        Hessians by differences get no more calls than the samples, and fewer as fitted components
        take their weight.
        """
        components, n = self.components, len(self.particles)
        most = n
        if self.target.spares_calls:
            share = 1 if self.learner.students is None else components.local_weight
            affordable = len(position) / math.comb(position.shape[1] + 2, 2)
            most = round(share * min(n // 2, affordable))
        unused = self._unused
        log_weight = (
            unused.logp - coverage.log_evidence - components.proposal.log_density(unused.position)
        )
        unused = unused[log_weight > np.log(UNDERCOVERED)]
        points, self._unused = unused[: n // 2], unused[n // 2 :]

        # A place with next to no probability is worth nothing. The particles are typical.
        log_share = coverage.log_importance.copy()
        log_share[len(coverage.shares) :] = 0
        need = coverage.log_weight + 2 * np.minimum(log_share - np.log(NEGLIGIBLE_SHARE), 0)
        needy = np.argsort(-need)[: min(most, np.sum(need > np.log(WORTH_A_HESSIAN)))]
        if len(needy):
            points += self.target.expand(position[needy])
        if points.finite.any():
            components.add(points[points.finite], self._moments, coverage.log_evidence)

    def _learn(self, rng: np.random.Generator, with_map: bool) -> None:
        """Refit the Student-t components, and the map if asked.

        Where calls are cheap, the former are fitted only where the others have failed.
        """
        learner, history, components = self.learner, self.history, self.components
        if with_map and (fitted := learner.fit_map(self._recent_gradients(), rng)):
            components.place(Slot.STRETCHED_MAP, replace(fitted, stretched=True))
            components.place(Slot.MAP, fitted, is_news=learner.students is None)
            self.modes = merged_along(self.target, self.modes, fitted.between)
        is_stalled = (
            history.n_cycles > KEPT_CYCLES // 2 and history.undercovered_mass > NOTICEABLE_MASS
        )
        if learner.is_costly or is_stalled or learner.students is not None:
            learner.fit_students(self.modes.assign, rng)
        if learner.students is not None:
            components.place(Slot.STUDENTS, learner.students, is_news=with_map)

    def _check_range(self) -> None:
        """Raise `RunawayError` if the particles spread as on an improper posterior."""
        spread = self._moments.scale
        check_spread(spread)
        entanglement = spread * np.sqrt(squared_norms(self._moments.inverse_root.T))
        if not entanglement.max() < MOST_ENTANGLEMENT:
            raise RunawayError(int(entanglement.argmax()))


def _independence_steps(
    log_importance: Array, n_samples: int, n_particles: int, rng: np.random.Generator
) -> Index:
    """Offer each particle its share of the samples in turn; return the rows where they end.

    The samples are the first rows, and the particles the last.
    """
    at = np.arange(len(log_importance))[-n_particles:]
    offers = np.arange(n_samples).reshape(-1, n_particles)
    bars = log_importance[offers] + rng.standard_exponential(offers.shape)
    for offer, bar in zip(offers, bars, strict=True):
        at = np.where(bar > log_importance[at], offer, at)
    return at


def _is_triangular(n: int) -> bool:
    """Whether `n` is one of 1, 3, 6, 10 and so on."""
    root = math.isqrt(2 * n)
    return n > 0 and root * (root + 1) == 2 * n
