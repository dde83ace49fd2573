"""The ensemble moves in the scales alone, on their marginal by Laplace's method."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_ssvn.chain.multilevel import MultilevelChain, MultilevelPlan
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.laplace.conditional import Conditionals, Newton
from pymc_ssvn.laplace.marginal import SMOOTH, Approximation, Marginal
from pymc_ssvn.laplace.sparsity import Sparsity
from pymc_ssvn.sampler.adaptation import EnsembleStats
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation
from pymc_ssvn.search.climb import HOPELESS

TRIAL_DRAWS = 24  # of a chain that the ensemble runs for itself, to see how the moves do
STEP_COUNTS = (1, 2, 4, 8, 16)
GOOD_ACCEPTANCE = 0.9  # of the residual's trajectories
LEAST_ACCEPTANCE = 0.4  # of either move; below it trajectories in the whole space cost less
ACCEPTED_JUMPS = 1.5  # for each draw
LARGEST_MISFIT = 0.4  # the variance of the error in logp for each effect, times the products
BEYOND = 1.5  # times the particles' spread


def marginal_of(
    target: Target, scales: Index, starts: Array, most_products: int
) -> Marginal | None:
    """None unless the Hessian is cheap, and Newton's method takes all `starts` to one mode."""
    centre, effects = starts[0], np.setdiff1d(np.arange(starts.shape[1]), scales)
    at = centre + (starts[1] - centre) / np.maximum(np.abs(starts[1] - centre).max(), 1)
    sparsity = Sparsity.find(lambda x: target.gradient(x)[1], at, effects, most_products)
    if sparsity is None:
        return None
    newton = Newton(target, scales, sparsity)
    fit = _only_mode(newton, starts, centre[scales])
    return None if fit is None else Marginal(newton, fit)


def has_one_mode(marginal: Marginal, starts: Array, scales: Array) -> bool:
    """Whether the effects have, given these scales. Other scales may have blurred two into one."""
    newton, fit = marginal.approximation.newton, marginal.approximation(scales[None])
    starts = np.vstack([starts, newton.joined(fit.scales, fit.mode)])
    return _only_mode(newton, starts, scales) is not None


def _only_mode(newton: Newton, starts: Array, scales: Array) -> Conditionals | None:
    fits = newton.fit(newton.guesses(starts), np.tile(scales, (len(starts), 1)), SMOOTH)
    if (peak := fits.log_marginal.max()) == -np.inf:
        return None
    best = fits[np.full(len(fits), fits.log_marginal.argmax())]
    is_elsewhere = squared_norms(best.residual(fits.mode)) > 1
    return None if (is_elsewhere & (fits.log_marginal > peak - HOPELESS)).any() else best[:1]


def is_near_gaussian(marginal: Marginal, scales: Array, rng: np.random.Generator) -> bool:
    """Whether the effects are, given these scales. The costlier a fit, the better it must be."""
    newton = marginal.approximation.newton
    fits = marginal.approximation(scales[None])[np.zeros(TRIAL_DRAWS, dtype=np.intp)]
    residual = rng.standard_normal(fits.mode.shape)
    logp = newton.target.logp(newton.joined(fits.scales, fits.effects(residual)))
    misfit = stats.iqr(logp - fits.log_density(residual), scale="normal") ** 2 / residual.shape[1]
    return bool(misfit * newton.sparsity.n_products < LARGEST_MISFIT)


class LaplaceAdaptation:
    def __init__(self, marginal: Marginal, inner: PoolAdaptation) -> None:
        self._marginal, self._inner = marginal, inner
        self._newton = marginal.approximation.newton
        self.target, self.axes = self._newton.target, self._newton.scale_axes
        self.findings: Findings | None = inner.findings
        self._n_jumps, self._n_steps = 1, 1

    def cycle(self, rng: np.random.Generator) -> None:
        self._inner.cycle(rng)

    @property
    def particles(self) -> Array:
        return self._inner.particles

    @property
    def stats(self) -> EnsembleStats:
        return self._inner.stats

    @property
    def is_ready(self) -> bool:
        return self._inner.is_ready

    def typical_point(self) -> tuple[Array, float]:
        fit = self._marginal.approximation(self.particles[:1])
        centre = self._newton.joined(fit.scales, fit.mode)
        return centre[0], self.target.logp(centre).item()

    def refresh(self, fallback: Array) -> None:
        raise NotImplementedError("A compound step does not use the Laplace approximation.")

    def passes_trial(self, rng: np.random.Generator) -> bool:
        """Tune the moves on a short chain, and return whether they do well enough to be used."""
        # The particles cannot enter a region where Newton's method fails, so look beyond them.
        centre = self.particles.mean(axis=0)
        around = centre + BEYOND * (self.particles - centre)
        if not (self._marginal.logp(around) > -np.inf).all():
            return False
        plan = self.plan()
        chain = self.new_chain(rng)
        for self._n_steps in STEP_COUNTS:
            chain = MultilevelChain(self.target, chain.position, chain.logp, rng)
            *_, last = chain.run(TRIAL_DRAWS, replace(plan, n_jumps=2, n_steps=self._n_steps))[1]
            if last.local_acceptance >= GOOD_ACCEPTANCE:
                break
        self._n_jumps = round(ACCEPTED_JUMPS / max(last.jump_acceptance, LEAST_ACCEPTANCE))
        return min(last.jump_acceptance, last.local_acceptance) >= LEAST_ACCEPTANCE

    def plan(self) -> MultilevelPlan:
        return MultilevelPlan(
            self._inner.pool.proposal,
            Approximation(self._newton, self._marginal.approximation(self.particles)),
            self._inner.history.cycles[-1].log_evidence,
            self._n_jumps,
            self._n_steps,
        )

    def new_chain(self, rng: np.random.Generator) -> MultilevelChain:
        """It starts at a draw of the effects, or at their mode if that draw is ruled out."""
        fits = self._marginal.approximation(self.particles[[self._inner.chosen_particle(rng)] * 2])
        residual = rng.standard_normal(fits.mode.shape) * [[1], [0]]
        position = self._newton.joined(fits.scales, fits.effects(residual))
        logp = self.target.logp(position)
        row = int(logp[0] == -np.inf)
        return MultilevelChain(self.target, position[row], logp[row], rng)
