"""The ensemble moves in the scales alone, on their marginal by Laplace's method."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.chain.multilevel import Multilevel
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import NO_AXES, Array, Index, has_gradient
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import USUAL_DRAWS, Kind
from pymc_ssvn.core.work import NUMPY_CALL, Cost
from pymc_ssvn.laplace.conditional import Newton
from pymc_ssvn.laplace.marginal import Approximation, Marginal, best_fit
from pymc_ssvn.laplace.sparsity import MOST_PRODUCTS, Sparsity
from pymc_ssvn.sampler import pool_work
from pymc_ssvn.sampler.adaptation import Adaptation, RunawayError, known_work
from pymc_ssvn.sampler.block import EnsembleStats
from pymc_ssvn.sampler.carrying import Carrier
from pymc_ssvn.sampler.joining import unjoined_mode
from pymc_ssvn.sampler.mixing import balanced_log_evidence, thinning_for
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.sampler.problem import BURN_IN, EFFICIENCY, RUN_DRAWS, SHORTEST_PATH, Problem
from pymc_ssvn.sampler.rehearsal import MOST_REPEATS, rehearsed_time
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.climb import PATIENCE
from pymc_ssvn.search.findings import Findings
from pymc_ssvn.search.frames import MOST_MODES
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.multistart import Search, find_modes
from pymc_ssvn.search.start import NoFiniteStartError, representatives
from pymc_ssvn.search.terrain import Curved

TRIAL_WALKERS, TRIAL_DRAWS = 8, 6  # of a chain that shows how the moves do
STEP_COUNTS = (1, 2, 4, 8, 16)
GOOD_ACCEPTANCE = 0.9  # of the residual's trajectories
BEYOND = 1.5  # times the particles' spread
FEWER_PARTICLES = 4  # each evaluation is a whole fit, but the marginal is smooth and small


def suits(problem: Problem, modes: Modes) -> bool:
    is_plain = not (len(problem.angles) or problem.is_conditional) and len(modes) <= MOST_MODES
    return is_plain and has_gradient(problem.target) and 0 < len(problem.scales) < problem.dim


def least_work(problem: Problem, settings: Settings, n_products: int = 2) -> float:
    cost, n = problem.meter.cost, len(problem.scales)
    fit = _fit_work(cost, problem.dim, n_products)
    climbs = settings.n_particles / FEWER_PARTICLES * PATIENCE * (n + 1) * (n + 2) / 2 * fit
    return climbs + pool_work.tuning_work(fit, n) + _work(cost, fit, 1, 1)


def begin(
    problem: Problem,
    settings: Settings,
    modes: Modes,
    rng: np.random.Generator,
    tried: list[Adaptation],
) -> "LaplaceAdaptation | None":
    """The particles start where those of other kinds have been, and climb the marginal."""
    target, scales, n = problem.target, problem.scales, len(problem.scales)
    carrier = Carrier(target, modes, rng)
    leads = np.vstack([modes.peaks.position[:1], *(other.particles for other in tried)])
    leads = leads[carrier.findings.assign(leads) == 0]
    at = leads[-1] + rng.standard_normal(problem.dim) * (leads.std(axis=0) + abs(leads[-1]) / 100)
    effects = np.setdiff1d(np.arange(problem.dim), scales)
    sparsity = Sparsity.find(lambda x: target.gradient(x)[1], at, effects, MOST_PRODUCTS)
    if sparsity is None or least_work(problem, settings, sparsity.n_products) > known_work(tried):
        return None
    settings = replace(settings, n_particles=max(settings.n_particles // FEWER_PARTICLES, 2))
    leads = leads[np.union1d(0, representatives(leads[:, scales], settings.n_particles, rng))]
    if (first := best_fit(newton := Newton(target, scales, sparsity), leads)) is None:
        return None
    marginal = Marginal(newton, first)
    fit_work = _fit_work(problem.meter.cost, problem.dim, sparsity.n_products)
    earlier = np.empty((0, n)) if problem.earlier is None else problem.earlier[:, scales]
    with suppress(NoFiniteStartError, RunawayError):  # faults of the approximation, perhaps
        terrain = Curved(marginal, np.full(n, np.inf))
        search = Search(lambda _: (leads[:, scales], 0), (leads[:, scales], 0), most_rounds=1)
        found = find_modes(terrain, search, NO_AXES, rng)
        if min(len(found), len(modes)) > 1:  # one list cannot have both kinds of mode
            return None
        found = replace(modes, ends=found.ends, labels=found.labels)
        cost = Cost(0, fit_work * (2 * n + 1))
        inner = PoolAdaptation(marginal, found, cost, settings, earlier, rng, problem.n_draws)
        return LaplaceAdaptation(marginal, inner, carrier, problem.meter.cost, fit_work)
    return None


def _fit_work(cost: Cost, dim: int, n_products: int) -> float:
    """Newton's method takes about three steps, each with a Hessian and its factor."""
    return 3 * ((n_products + 2) * cost.point + 20 * NUMPY_CALL + dim * (100 + 20 * n_products))


def _work(cost: Cost, fit_work: float, n_jumps: float, n_steps: float) -> float:
    """A fit makes some six calls, each with its algebra."""
    n_calls = RUN_DRAWS * (6 * n_jumps + n_steps) / (USUAL_DRAWS // SHORTEST_PATH)
    overhead = n_calls * (cost.call + 200 * NUMPY_CALL)
    return RUN_DRAWS * (n_jumps * (fit_work + cost.point) + n_steps * cost.point) + overhead


def _by_scales(assign: Callable[[Array], Index], axes: Index, position: Array) -> Index:
    return assign(position[:, axes])


class LaplaceAdaptation:
    kind, hope = Kind.MULTILEVEL, 0.0

    def __init__(
        self,
        marginal: Marginal,
        inner: PoolAdaptation,
        carrier: Carrier,
        cost: Cost,
        fit_work: float,
    ) -> None:
        self._marginal, self._inner, self._cost, self._fit_work = marginal, inner, cost, fit_work
        self._newton = marginal.approximation.newton
        self.target, self.cycle_algebra = self._newton.target, inner.cycle_algebra
        self._carrier, self._n_rounds, self._time = carrier, 1, 1.0
        self._log_evidence = 0.0  # the model's own, from which Laplace's may be far
        self._n_steps, self._acceptance, self.is_ready = 1, (1.0, 1.0), False
        self._particles = self._states_at(inner.particles, 0.0)
        self._list_modes()

    def cycle(self, rng: np.random.Generator) -> None:
        try:
            self._inner.cycle(rng)
        except RunawayError:  # a fault of the approximation, perhaps
            self._acceptance, self.is_ready = (0.0, 0.0), True
            return
        self.is_ready = self._inner.is_ready
        self._particles = self._drawn_at(self._inner.particles, rng)
        self._list_modes()
        if self.is_ready or self._inner.history.n_cycles == 2:
            self._try_chain(rng)

    def _try_chain(self, rng: np.random.Generator) -> None:
        """Tune the moves on short chains, and see how well they do."""
        # The particles cannot enter a region where Newton's method fails, so look beyond them.
        centre = self._inner.particles.mean(axis=0)
        around = centre + BEYOND * (self._inner.particles - centre)
        if self.is_ready and not (self._marginal.logp(around) > -np.inf).all():
            self._acceptance = 0.0, 0.0
            return
        move, (position, logp) = self._move(), self._in_main_mode(0, TRIAL_WALKERS, rng)
        for self._n_steps in STEP_COUNTS:
            plan = Plan((replace(move, n_jumps=2, n_steps=self._n_steps),))
            draws = Chain(self.target, position, logp, rng).run(TRIAL_DRAWS, plan)
            position, logp = draws.position[-1], draws.lp[-1]
            if draws.local_acceptance[-1, 0] >= GOOD_ACCEPTANCE:
                break
        self._acceptance = draws.jump_acceptance[-1, 0], draws.local_acceptance[-1, 0]
        offered, held = draws.log_mean_weight.ravel(), draws.log_excess.ravel()
        self._log_evidence = balanced_log_evidence(offered, held)

    @property
    def _n_jumps(self) -> float:
        """A low acceptance hides places where it is far lower, so it counts twice."""
        return max(2 * EFFICIENCY / (self._acceptance[0] ** 2 + TINY), 1)

    @property
    def effort(self) -> float:
        return self._inner.effort

    @property
    def work(self) -> float:
        if not min(self._acceptance):
            return math.inf
        work = _work(self._cost, self._fit_work, self._n_jumps, self._n_steps)
        return work * max(self._acceptance[1] ** -2, EFFICIENCY * self._time)

    @property
    def particles(self) -> Array:
        return self._particles[0]

    @property
    def stats(self) -> EnsembleStats:
        return self._inner.stats._replace(chain_kind=self.kind, **self.findings.stats)

    def typical_point(self) -> tuple[Array, float]:
        return self._particles[0][0], self._particles[1][0]

    def _list_modes(self) -> None:
        """The search's; or, where that has one, those that the marginal has shown within it."""
        self.findings: Findings = self._carrier.findings
        if len((inner := self._inner.findings).centres) > 1:
            centres, heights = self._states_at(inner.centres, 0.0)
            assign = partial(_by_scales, inner.assign, self._newton.scale_axes)
            self.findings = replace(inner, centres=centres, heights=heights, assign=assign)

    def join_modes(self, rng: np.random.Generator) -> None:
        def states_in(modes: Index) -> tuple[Array, Array]:
            return self._drawn_at(self._inner.findings.centres[modes], rng)

        if self._carrier.hops:
            self._carrier.join(self._move, self._in_main_mode(0, 8 * TRIAL_WALKERS, rng), rng)
        else:
            lost = unjoined_mode(self.target, self.plan(False), self.findings, states_in, rng)
            if lost is None:
                self._inner.weigh_modes()
            else:
                self._inner.findings = replace(self._inner.findings, unjoined=lost)
        self._list_modes()
        self._time = rehearsed_time(self, rng)
        round_work = _work(self._cost, 0, 0, self._n_steps)
        self._n_rounds = min(thinning_for(self._time, round_work), MOST_REPEATS)

    def follow(self, chain: Walkers, n_draws: int, rng: np.random.Generator) -> bool:
        raise NotImplementedError("A compound step does not use the Laplace approximation.")

    def _move(self) -> Multilevel:
        return Multilevel(
            self._inner.pool.proposal,
            Approximation(self._newton, self._marginal.approximation(self._inner.particles)),
            self._carrier.frames,
            self._carrier.weights,
            self._log_evidence,
            round(min(self._n_jumps, pool_work.MOST_JUMPS)) if min(self._acceptance) else 1,
            self._n_steps,
            self._n_rounds,
        )

    def plan(self, is_conditional: bool) -> Plan:
        moves = *self._carrier.hops, self._move()
        return Plan(moves, self._log_evidence, USUAL_DRAWS, BURN_IN, self._n_rounds)

    def starts(self, number: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._carrier.spread(self._in_main_mode(number, n, rng), rng)

    def _in_main_mode(self, number: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._drawn_at(self._inner.starts(number, n, rng)[0], rng)

    def _drawn_at(self, scales: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """With a draw of the effects, or their mode if that draw is ruled out."""
        residual = rng.standard_normal((len(scales), len(self._newton.sparsity.axes)))
        position, logp = self._states_at(scales, residual)
        if (lost := logp == -np.inf).any():
            position[lost], logp[lost] = self._states_at(scales[lost], 0.0)
        return position, logp

    def _states_at(self, scales: Array, residual: Array | float) -> tuple[Array, Array]:
        fits = self._marginal.approximation(scales)
        position = self._newton.joined(scales, fits.effects(residual + np.zeros_like(fits.mode)))
        return position, self.target.logp(position)
