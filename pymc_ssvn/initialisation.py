"""Where the particles start, for both entry points."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from pymc_ssvn import results
from pymc_ssvn.interface import Array, Points
from pymc_ssvn.mcmc.start import NoFiniteStartError, finite_start, jittered, representatives
from pymc_ssvn.options import check_number
from pymc_ssvn.target import starts
from pymc_ssvn.target.layout import Layout, Point
from pymc_ssvn.target.model import ModelTarget
from pymc_ssvn.target.priors import flat_priors


class Initialisation:
    """Checks `init` when made, and draws a fresh set of particles for each chain."""

    def __init__(
        self, init: Any, spread: float, model: pm.Model, layout: Layout, point: Point
    ) -> None:
        check_number("init_spread", spread)
        self._model, self._spread = model, spread
        self._from_prior = isinstance(init, str) and init == "prior"
        self.earlier_draws: Array | None = None
        if self._from_prior:
            if flat := flat_priors(model):
                raise ValueError(f'init="prior" cannot draw from the flat priors of {flat}.')
        elif (posterior := results.group(init, "posterior")) is not None:
            self.earlier_draws = starts.earlier_draws(model, layout, posterior, point)
        elif not (isinstance(init, str) and init == "jitter"):
            found = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
            raise ValueError(
                f'`init` must be "jitter", "prior" or a result with a posterior group, not {found}.'
            )

    def particles(
        self, target: ModelTarget, point: Point, n: int, rng: np.random.Generator
    ) -> Points:
        centre = target.layout.flatten(point)
        position = jittered(np.tile(centre, (n, 1)), self._spread, rng)
        position[0] = centre  # the jitter may be vast beside a parameter's own scale
        if self.earlier_draws is not None:
            position = self.earlier_draws[representatives(self.earlier_draws, n, rng)]
        elif self._from_prior:
            drawn = starts.prior_draws(self._model, target.layout, n, rng)
            position = np.where(np.isfinite(drawn), drawn, position)
        try:
            return finite_start(target, position, centre, self._spread, rng)
        except NoFiniteStartError:
            raise SamplingError(
                "No particle found a finite starting point. At the initial point "
                f"{starts.explain_bad_start(self._model, point)}. "
                "Check the model with model.debug(), or give `initvals` where logp is finite."
            ) from None
