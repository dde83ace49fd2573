"""Where the climbs start, for both entry points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from pymc_ssvn.adapter.options import check_number
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.model.graph import starts
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.priors import flat_priors
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.results import reading
from pymc_ssvn.search import start
from pymc_ssvn.search.start import NoFiniteStartError

FLAT_REACH, FLAT_REACH_IN_LOGS = 100, 5  # where a prior cannot be drawn, in multiples of the jitter
PRIOR_BATCH, MOST_PRIOR_DRAWS = 512, 2**15  # which find a region with 1 in 5,000 of the prior


class Initialisation:
    """Checks `init` when made, and draws fresh starting points on request."""

    def __init__(
        self, init: Any, spread: float, model: pm.Model, layout: Layout, point: Point
    ) -> None:
        check_number("init_spread", spread)
        self._model, self._spread = model, spread
        self._kind = init if isinstance(init, str) else None
        self.earlier_draws: Array | None = None
        if self._kind == "prior" and (flat := flat_priors(model)):
            raise ValueError(f'init="prior" cannot draw from the flat priors of {flat}.')
        if reading.group(init, "posterior") is not None:
            self.earlier_draws = starts.earlier_draws(model, layout, reading.drawn(init), point)
        elif self._kind not in ("auto", "jitter", "prior"):
            found = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
            raise ValueError(
                '`init` must be "auto", "jitter", "prior" or a result with a posterior group, '
                f"not {found}."
            )

    def starts(
        self,
        model: ModelTarget,
        point: Point,
        rng: np.random.Generator,
        target: Target,
        axes: Index | None,
        n: int,
    ) -> tuple[Array, int]:
        """Return `n` points where logp is finite, and how many points were screened for them.

        `target` is the model's own, or its marginal over `axes`.
        """
        centre, kept = model.layout.flatten(point), slice(None) if axes is None else axes
        position = start.jittered(np.tile(centre[kept], (n, 1)), self._spread, rng)
        position[0] = centre[kept]  # the jitter may be vast beside a parameter's own scale
        n_screened = 0
        if self.earlier_draws is not None:
            earlier = self.earlier_draws[:, kept]
            position = earlier[start.representatives(earlier, n, rng)]
        elif self._kind != "jitter":
            n_each = -(-n // 4) if self._kind == "auto" else 0  # jittered, and between the two
            n_between = min(n_each, n - n_each)
            chosen = [position[:0]]
            for count, shrunk in ((n_between, True), (n - n_each - n_between, False)):
                if count:
                    n_drawn = count * start.SCREENED_PER_START
                    drawn = self._from_prior(model, centre, n_drawn, shrunk, rng)[:, kept]
                    chosen.append(drawn[start.local_bests(drawn, target.logp(drawn), count, rng)])
                    n_screened += n_drawn
            found = np.concatenate(chosen)
            position[n - len(found) :] = found
        try:
            return start.finite_start(target, position, centre[kept], self._spread, rng), n_screened
        except NoFiniteStartError:
            if self._kind not in ("auto", "prior") or axes is not None:
                raise
        found, n_drawn = self._rare_prior_draw(model, centre, rng)
        position[0] = found
        return start.finite_start(target, position, found, self._spread, rng), n_screened + n_drawn

    def _rare_prior_draw(
        self, model: ModelTarget, centre: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """One at which logp is finite, where few are; and how many were drawn for it."""
        for n_drawn in range(PRIOR_BATCH, MOST_PRIOR_DRAWS + 1, PRIOR_BATCH):
            drawn = self._from_prior(model, centre, PRIOR_BATCH, False, rng)
            if (logp := model.logp(drawn)).max() > -np.inf:
                return drawn[logp.argmax()], n_drawn
        raise NoFiniteStartError

    def prior(
        self, model: ModelTarget, point: Point, rng: np.random.Generator
    ) -> Callable[[int], tuple[Array, int]] | None:
        """Gives unscreened prior draws, and how many are independent. None to stay local."""
        centre = model.layout.flatten(point)

        def draws(n: int) -> tuple[Array, int]:
            position = self._from_prior(model, centre, n, False, rng)
            return position, min(n, model.backend.most_prior_draws)

        return None if self._kind == "jitter" else draws

    def failure(self, model: ModelTarget, point: Point) -> SamplingError:
        """Explain a `NoFiniteStartError`. If the model has raised, that is raised instead."""
        model.guarded.raise_first_excused()
        return SamplingError(
            "No particle found a finite starting point. At the initial point "
            f"{starts.explain_bad_start(self._model, point)}. "
            "Check the model with model.debug(), or give `initvals` where logp is finite."
        )

    def _from_prior(
        self, target: ModelTarget, centre: Array, n: int, shrunk: bool, rng: np.random.Generator
    ) -> Array:
        """With `shrunk`, each lies at a random scale between the jitter's and its draw's.

        A vague prior's own draws are too wild to be of use.
        """
        reach = np.full(len(centre), FLAT_REACH * self._spread)
        reach[target.layout.exponents] = FLAT_REACH_IN_LOGS * self._spread
        stand_ins = centre + reach * rng.uniform(-1, 1, (n, len(centre)))
        shrinkage = rng.random((n, 1)) * shrunk

        def adjust(draws: Array, columns: slice) -> Array:
            offset = np.where(np.isfinite(draws), draws, stand_ins[:, columns]) - centre[columns]
            excess = np.maximum(np.abs(offset) / self._spread, 1)
            return centre[columns] + offset / excess**shrinkage

        return target.backend.prior_draws(np.tile(centre, (n, 1)), rng, adjust)
