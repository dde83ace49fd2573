"""The fixed recipe that picks a method. `docs/method.md` has it as a table."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.mixing import pilot_time
from pymc_ssvn.compound import retuning
from pymc_ssvn.methods.hmc import tuning as hmc
from pymc_ssvn.methods.laplace import tuning as laplace
from pymc_ssvn.methods.mixture import tuning as mixture
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.affine import MOST_MODES
from pymc_ssvn.modes.joining import UNSEEN_MASS
from pymc_ssvn.warmup.survey import Survey, affords_hessians

FEW_DIMENSIONS = 16  # with more, the mixture has only a few cycles to prove good
CHEAP_MARGINAL = 300  # gradients in a Hessian of the marginal; with more, slow HMC is quicker


class Recipe:
    """Tunes methods for what a survey has found. One that does not apply gives None."""

    _by_hmc: Tuned

    def __init__(self, found: Survey, rng: np.random.Generator) -> None:
        (self._problem, self._modes, self._explored), self._rng = found, rng

    def follow(self) -> Tuned:
        """Keep the first method that does well; or else the one whose pilot run mixes best."""
        tried = []
        for tuned in filter(None, (tune() for tune in self._methods())):
            if tuned.is_good or self._modes.are_incomplete:  # no method mends that
                return tuned
            tried.append(tuned)
        return min(tried, key=self._rank) if len(tried) > 1 else tried[0]

    def _methods(self) -> list[Callable[[], Tuned | None]]:
        problem, fits = self._problem, affords_hessians(self._problem)
        if problem.settings.method is not None:
            return [[self._mixture, self._hmc, self._laplace][problem.settings.method - 1]]
        if fits and not problem.target.has_gradient:
            return [self._mixture]
        if problem.is_conditional:
            return [self._hmc]
        if fits and self._modes.weights[MOST_MODES:].sum() > UNSEEN_MASS:
            return [self._mixture]
        if self._explored is None and problem.dim <= FEW_DIMENSIONS:
            return [self._mixture, self._hmc, self._laplace_after_hmc]
        if self._explored is None:
            return [self._brief_mixture, self._hmc, self._laplace_after_hmc, self._last_mixture]
        return [self._brief_hmc, self._laplace_after_hmc, self._rest_of_hmc, self._last_mixture]

    def _mixture(self) -> Tuned:
        tune = retuning.tune_mixture if self._problem.is_conditional else mixture.tune
        return tune(self._problem, self._modes, self._rng)

    def _brief_mixture(self) -> Tuned | None:
        return mixture.tune_briefly(self._problem, self._modes, self._rng)

    def _last_mixture(self) -> Tuned | None:
        """Tune it in full, where it must beat the others in a pilot run."""
        if not affords_hessians(self._problem):
            return None
        tuned = mixture.tune_unless_hopeless(self._problem, self._modes, self._rng)
        return tuned and replace(tuned, is_good=False)

    def _hmc(self) -> Tuned:
        tune = retuning.tune_hmc if self._problem.is_conditional else hmc.tune
        self._by_hmc = tune(self._problem, self._modes, self._rng, self._explored)
        return self._by_hmc

    def _brief_hmc(self) -> Tuned:
        """Give up half way if it mixes very badly, and Laplace's method may serve."""
        has_levels = len(self._problem.hierarchy.hyperparameters) > 0
        self._by_hmc = hmc.tune(self._problem, self._modes, self._rng, self._explored, has_levels)
        return self._by_hmc

    def _rest_of_hmc(self) -> Tuned | None:
        return self._hmc() if self._by_hmc.has_given_up else None

    def _laplace(self) -> Tuned:
        seen = self._modes.optima if self._explored is None else self._explored.particles
        return laplace.tune(self._problem, self._modes, self._rng, seen.position)

    def _laplace_after_hmc(self) -> Tuned | None:
        """Try it unless the mode jumps that it shares have failed; if HMC would serve, cheaply."""
        by_hmc, problem = self._by_hmc, self._problem
        if not (by_hmc.has_given_up or by_hmc.weighing.is_sound):
            return None
        n_fits = math.comb(len(problem.hierarchy.hyperparameters) + 2, 2)
        most_products = CHEAP_MARGINAL // n_fits if by_hmc.is_settled else laplace.MOST_PRODUCTS
        try:
            return laplace.tune(problem, self._modes, self._rng, by_hmc.particles, most_products)
        except laplace.UnsuitableError:
            return None

    def _rank(self, tuned: Tuned) -> float:
        """Find its autocorrelation time, and put last a method that will warn."""
        if not (tuned.is_settled and tuned.weighing.is_sound):
            return math.inf
        return pilot_time(tuned.target, tuned.plan, tuned.starts, tuned.weighing.assign, self._rng)
