"""The ensemble moves in the scales alone, on their marginal by Laplace's method."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.multilevel import MultilevelChain, MultilevelPlan
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.troubles import Kind
from pymc_ssvn.core.work import NUMPY_CALL, Cost
from pymc_ssvn.laplace.conditional import Newton
from pymc_ssvn.laplace.marginal import Approximation, Marginal, only_mode
from pymc_ssvn.laplace.sparsity import MOST_PRODUCTS, Sparsity
from pymc_ssvn.sampler import pool_preparation
from pymc_ssvn.sampler.adaptation import EnsembleStats, Estimate, Preparation, RunawayError
from pymc_ssvn.sampler.mixing import balanced_log_evidence
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.sampler.problem import EFFICIENCY, RUN_DRAWS, Problem
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.findings import Reach
from pymc_ssvn.search.scouts import FEWEST_SCOUTS, SEARCH_WORK
from pymc_ssvn.search.start import NoFiniteStartError

TRIAL_DRAWS = 32  # of a chain that the ensemble runs for itself, to see how the moves do
STEP_COUNTS = (1, 2, 4, 8, 16)
GOOD_ACCEPTANCE = 0.9  # of the residual's trajectories
BEYOND = 1.5  # times the particles' spread
FEWER_PARTICLES = 4  # each evaluation is a whole fit, but the marginal is smooth and small


def prepare(problem: Problem, settings: Settings, rng: np.random.Generator) -> Preparation:
    target, scales, n = problem.target, problem.scales, len(problem.scales)
    suits = settings.laplace and target.gradient_calls == 1 and 0 < n < problem.dim
    if not suits or len(problem.angles) or problem.is_conditional:
        return None
    settings = replace(settings, n_particles=max(settings.n_particles // FEWER_PARTICLES, 2))

    def least_work(n_products: int) -> Estimate:
        fit = _fit_work(problem.meter.cost, problem.dim, n_products)
        tuning = pool_preparation.tuning_work(
            Cost(0, fit * (2 * n + 1)), n, 2 * n + 1, settings.n_particles
        )
        return Estimate(tuning, _work(problem.meter.cost, fit, 1, 1))

    yield least_work(1)
    # Other kinds of chain may have found where the posterior lies, and all its modes.
    leads = [
        rows
        for other in problem.tried
        for rows in (other.particles[:4], other.findings.centres[:8])
    ]
    starts = np.vstack([*leads, problem.starts(target, None, FEWEST_SCOUTS)[0]])
    effects = np.setdiff1d(np.arange(problem.dim), scales)
    at = starts[0] + (starts[1] - starts[0]) / np.maximum(np.abs(starts[1] - starts[0]).max(), 1)
    at += rng.standard_normal(problem.dim) * np.abs(at) / 100
    sparsity = Sparsity.find(lambda x: target.gradient(x)[1], at, effects, MOST_PRODUCTS)
    if sparsity is None:
        return None

    yield least_work(sparsity.n_products)
    newton = Newton(target, scales, sparsity)
    fit_work = _fit_work(problem.meter.cost, problem.dim, sparsity.n_products)
    if (first := only_mode(newton, starts, starts[0, scales])[0]) is None:
        return None
    marginal, cost = Marginal(newton, first), Cost(0, fit_work * (2 * n + 1))
    with suppress(NoFiniteStartError, RunawayError):  # faults of the approximation, perhaps
        inner = yield from pool_preparation.searched(problem, marginal, scales, cost, settings, rng)
        # Other scales may have blurred two modes of the effects into one.
        fit = marginal.approximation(inner.findings.centres[:1])
        draws, searches = starts[:0], [other.findings for other in problem.tried]
        if not searches and (scouts := settings.scouts(problem)):
            draws, least, _ = scouts()
            draws = draws[: max(int(SEARCH_WORK / fit_work / 4), least)]  # they start from afar
        starts = np.vstack([newton.joined(fit.scales, fit.mode), starts, draws])
        best, failed = only_mode(newton, starts, fit.scales[0])
        if best is not None:
            reach = Reach(len(draws), int(failed[len(starts) - len(draws) :].sum()), n)
            reach = searches[0].reach if searches else reach
            n_climbs = inner.findings.n_climbs + (searches[0].n_climbs if searches else len(draws))
            inner.findings = replace(inner.findings, n_climbs=n_climbs, reach=reach)
            return LaplaceAdaptation(marginal, inner, problem.meter.cost, fit_work)
    return None


def _fit_work(cost: Cost, dim: int, n_products: int) -> float:
    """Newton's method takes about three steps, each with a Hessian and its factor."""
    return 3 * ((n_products + 2) * cost.point + 20 * NUMPY_CALL + dim * (100 + 20 * n_products))


def _work(cost: Cost, fit_work: float, n_jumps: float, n_steps: float) -> float:
    n_calls = RUN_DRAWS * (n_jumps + n_steps + 1)
    return RUN_DRAWS * n_jumps * fit_work + cost.serial(n_calls) + n_calls * 60 * NUMPY_CALL


class LaplaceAdaptation:
    kind = Kind.MULTILEVEL

    def __init__(
        self, marginal: Marginal, inner: PoolAdaptation, cost: Cost, fit_work: float
    ) -> None:
        self._marginal, self._inner, self._cost, self._fit_work = marginal, inner, cost, fit_work
        self._newton = marginal.approximation.newton
        self.target, self.axes = self._newton.target, self._newton.scale_axes
        self.findings, self.cycle_algebra = inner.findings, inner.cycle_algebra
        self._log_evidence = 0.0  # the model's own, from which Laplace's may be far
        self._n_steps, self._acceptance, self.is_ready = 1, (1.0, 1.0), False

    def cycle(self, rng: np.random.Generator) -> None:
        try:
            self._inner.cycle(rng)
        except RunawayError:  # a fault of the approximation, perhaps
            self._acceptance, self.is_ready = (0.0, 0.0), True
            return
        self.is_ready, self.findings = self._inner.is_ready, self._inner.findings
        if self.is_ready or self._inner.history.n_cycles == 2:
            self._try_chain(rng)

    def _try_chain(self, rng: np.random.Generator) -> None:
        """Tune the moves on short chains, and see how well they do."""
        # The particles cannot enter a region where Newton's method fails, so look beyond them.
        centre = self.particles.mean(axis=0)
        around = centre + BEYOND * (self.particles - centre)
        if self.is_ready and not (self._marginal.logp(around) > -np.inf).all():
            self._acceptance = 0.0, 0.0
            return
        plan, chain = self.plan(), self.new_chain(0, rng)
        for self._n_steps in STEP_COUNTS:
            chain = MultilevelChain(self.target, chain.position, chain.logp, rng)
            *_, last = draws = chain.run(
                TRIAL_DRAWS, replace(plan, n_jumps=2, n_steps=self._n_steps)
            )[1]
            if last.local_acceptance >= GOOD_ACCEPTANCE:
                break
        self._acceptance = last.jump_acceptance, last.local_acceptance
        offered, excess = np.array([(x.log_mean_weight, x.log_excess) for x in draws]).T
        self._log_evidence = balanced_log_evidence(offered, excess + plan.log_evidence)

    @property
    def _n_jumps(self) -> float:
        """A low acceptance hides places where it is far lower, so it counts twice."""
        return max(2 * EFFICIENCY / self._acceptance[0] ** 2, 1)

    @property
    def work(self) -> float:
        if not min(self._acceptance):
            return math.inf
        work = _work(self._cost, self._fit_work, self._n_jumps, self._n_steps)
        return work / self._acceptance[1] ** 2

    @property
    def serial_calls(self) -> float:
        return RUN_DRAWS * (self.plan().n_jumps + self._n_steps + 1)

    @property
    def particles(self) -> Array:
        return self._inner.particles

    @property
    def stats(self) -> EnsembleStats:
        return self._inner.stats._replace(chain_kind=self.kind)

    def typical_point(self) -> tuple[Array, float]:
        fit = self._marginal.approximation(self.particles[:1])
        centre = self._newton.joined(fit.scales, fit.mode)
        return centre[0], self.target.logp(centre).item()

    def refresh(self, fallback: Array) -> None:
        raise NotImplementedError("A compound step does not use the Laplace approximation.")

    def plan(self) -> MultilevelPlan:
        return MultilevelPlan(
            self._inner.pool.proposal,
            Approximation(self._newton, self._marginal.approximation(self.particles)),
            self._log_evidence,
            min(round(self._n_jumps), TRIAL_DRAWS) if min(self._acceptance) else 1,
            self._n_steps,
        )

    def new_chain(self, number: int, rng: np.random.Generator) -> MultilevelChain:
        """It starts at a draw of the effects, or at their mode if that draw is ruled out."""
        fits = self._marginal.approximation(
            self.particles[[self._inner.chosen_particle(number)] * 2]
        )
        residual = rng.standard_normal(fits.mode.shape) * [[1], [0]]
        position = self._newton.joined(fits.scales, fits.effects(residual))
        logp = self.target.logp(position)
        row = int(logp[0] == -np.inf)
        return MultilevelChain(self.target, position[row], logp[row], rng)
