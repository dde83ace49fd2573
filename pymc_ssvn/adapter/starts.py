"""Where the search starts, for both entry points."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from pymc_ssvn.adapter.options import check_number
from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.graph import points
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.priors import flat_priors
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.modes import starts
from pymc_ssvn.results import reading

FLAT_REACH, FLAT_REACH_IN_LOGS = 100, 5  # where a prior cannot be drawn, in multiples of the jitter
PRIOR_BATCH, MOST_PRIOR_DRAWS = 512, 2**15  # which find a region with 1 in 5,000 of the prior


class Init:
    """The options `init` and `init_spread`, checked."""

    def __init__(
        self, init: Any, spread: float, model: pm.Model, layout: Layout, point: Point
    ) -> None:
        check_number("init_spread", spread)
        self.kind, self.spread = init if isinstance(init, str) else None, spread
        self.earlier_draws: Array | None = None
        if self.kind == "prior" and (flat := flat_priors(model)):
            raise ValueError(f'init="prior" cannot draw from the flat priors of {flat}.')
        if reading.group(init, "posterior") is not None:
            self.earlier_draws = points.earlier_draws(model, layout, reading.drawn(init), point)
        elif self.kind not in ("auto", "jitter", "prior"):
            found = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
            raise ValueError(
                '`init` must be "auto", "jitter", "prior" or a result with a posterior group, '
                f"not {found}."
            )


class Starts:
    """Draws fresh starting points for one warm-up."""

    def __init__(
        self, init: Init, target: ModelTarget, point: Point, rng: np.random.Generator
    ) -> None:
        self._init, self._target, self._rng = init, target, rng
        self._centre = target.layout.flatten(point)

    def __call__(self, n: int) -> tuple[Array, int]:
        """Return `n` points where logp is finite, and how many points were screened for them."""
        init, rng, n_screened = self._init, self._rng, 0
        position = starts.jittered(np.tile(self._centre, (n, 1)), init.spread, rng)
        position[0] = self._centre  # the jitter may be vast beside a parameter's own scale
        if init.earlier_draws is not None:
            position = init.earlier_draws[starts.representatives(init.earlier_draws, n, rng)]
        elif init.kind != "jitter":
            n_jittered = -(-n // 4) if init.kind == "auto" else 0
            n_between = min(n_jittered, n - n_jittered)
            found = np.vstack(
                [self._screened(n_between, True), self._screened(n - n_jittered - n_between, False)]
            )
            position[n - len(found) :] = found
            n_screened = (n - n_jittered) * starts.SCREENED_PER_START
        try:
            return self._made_finite(position), n_screened
        except starts.NoFiniteStartError:
            if init.kind not in ("auto", "prior"):
                raise
        position[0] = self._centre = self._rare_prior_draw()
        return self._made_finite(position), n_screened

    def prior(self, n: int, least: int = 0) -> tuple[Array, int]:
        """Return unscreened prior draws, and how many of them are independent.

        A prior that is slow to draw repeats itself within a batch, but not in the first `least`.
        """
        drawn = self._from_prior(n)
        n_independent = size = min(n, self._target.backend.most_prior_draws)
        while n_independent < min(least, n):
            more = min(size, n - n_independent)
            drawn[n_independent : n_independent + more] = self._from_prior(more)
            n_independent += more
        return drawn, n_independent

    def _made_finite(self, position: Array) -> Array:
        spread = self._init.spread
        return starts.finite_start(self._target, position, self._centre, spread, self._rng)

    def _screened(self, n: int, shrunk: bool) -> Array:
        """Pick up to `n` of many prior draws, each the best of its neighbourhood."""
        if not n:
            return np.empty((0, len(self._centre)))
        drawn = self._from_prior(n * starts.SCREENED_PER_START, shrunk)
        return drawn[starts.local_bests(drawn, self._target.logp(drawn), n, self._rng)]

    def _rare_prior_draw(self) -> Array:
        """Draw until logp is finite, in a model where it seldom is."""
        for _ in range(MOST_PRIOR_DRAWS // PRIOR_BATCH):
            drawn = self._from_prior(PRIOR_BATCH)
            if (logp := self._target.logp(drawn)).max() > -np.inf:
                return drawn[logp.argmax()]
        raise starts.NoFiniteStartError

    def _from_prior(self, n: int, shrunk: bool = False) -> Array:
        """Draw from the prior; with `shrunk`, at a random scale between that and the jitter's.

        A vague prior's own draws are too wild to be of use.
        """
        centre, spread, rng = self._centre, self._init.spread, self._rng
        reach = np.full(len(centre), FLAT_REACH * spread)
        reach[self._target.layout.exponents] = FLAT_REACH_IN_LOGS * spread
        stand_ins = centre + reach * rng.uniform(-1, 1, (n, len(centre)))
        shrinkage = rng.random((n, 1)) * shrunk

        def adjust(draws: Array, columns: slice) -> Array:
            offset = np.where(np.isfinite(draws), draws, stand_ins[:, columns]) - centre[columns]
            return centre[columns] + offset / np.maximum(np.abs(offset) / spread, 1) ** shrinkage

        return self._target.backend.prior_draws(np.tile(centre, (n, 1)), rng, adjust)


def failure_to_start(target: ModelTarget, point: Point) -> SamplingError:
    """Explain a `NoFiniteStartError`. If the model has raised, that is raised instead."""
    target.raise_first_excused()
    return SamplingError(
        "No particle found a finite starting point. At the initial point "
        f"{points.explain_bad_start(target.backend.graph.model, point)}. "
        "Check the model with model.debug(), or give `initvals` where logp is finite."
    )
