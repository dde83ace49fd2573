"""The statistics that `SSVN` reports, and those that the model alone decides."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning

from pymc_ssvn.chain.chain import Draws
from pymc_ssvn.checks.bias import Bias
from pymc_ssvn.core.problem import TuningStats
from pymc_ssvn.core.troubles import name_code
from pymc_ssvn.model.calls.dispatch import COUNTS
from pymc_ssvn.model.graph import priors
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.target import ModelTarget

_DTYPES = {float: np.float64, int: np.int64, bool: bool}
# Where a mode lies that the chain lacks, and a boundary that it meets; as they are with none.
PLACES = {
    f"{kind}_{part}": none
    for kind in ("missed", "boundary")
    for part, none in (("variable", 0), ("element", 0), ("value", np.nan))
}
_INTEGERS = (
    *COUNTS,
    *("draws_since_move", "n_divergent", "walker", "mode", "trouble", "trouble_variable"),
    *("unverified_prior", "other_variable"),
)
_KINDS = dict.fromkeys(Draws._fields[1:], float) | TuningStats.__annotations__
_KINDS |= dict.fromkeys(_INTEGERS, int) | {"diverging": bool}
_KINDS |= {name: type(value) for name, value in PLACES.items()}

STATS: dict[str, tuple[type, list | None]] = {
    name: (_DTYPES[kind], []) for name, kind in _KINDS.items()
} | {"warning": (SamplerWarning, None)}

# A compound step leaves these out: PyMC would stack them with NUTS's, which ArviZ cannot read.
OF_NUTS = {"diverging", "acceptance_rate", "energy", "n_steps", "step_size"}
NO_BIAS = {"width_ratio": np.nan, "mean_shift": np.nan, "bias_variable": 0}
BIAS_STATS = {name: (_DTYPES[type(value)], list[int]()) for name, value in NO_BIAS.items()}


def bias_stats(bias: Bias, labels: list[str]) -> dict[str, Any]:
    values = bias.width_ratio, bias.mean_shift, name_code(labels[bias.axis])
    return dict(zip(NO_BIAS, values, strict=True))


class ModelStats:
    """The statistics that the model decides.

    `fixed` override a sampler's own. `others` has the variables that other steps sample.
    """

    def __init__(self, model: pm.Model, target: ModelTarget, point: Point) -> None:
        own = set(target.layout.labels)
        self.others = [name_code(rv.name) for rv in model.free_RVs if rv.name not in own] or [0]
        self.fixed: dict[str, Any] = {"log_mean_weight": np.nan, "unverified_prior": 0}
        if target.backend.has_context or priors.flat_priors(model):
            self.fixed["log_bridge_weight"] = np.nan
        elif not priors.ordered_priors(model):
            doubtful = [*priors.unverified_priors(model), *target.backend.truncated_priors(point)]
            self.fixed = {"unverified_prior": name_code(doubtful[0] if doubtful else None)}

    def for_each_draw(self) -> Iterator[dict[str, Any]]:
        """Yield them for ever. A statistic is one number, so the other variables take turns."""
        return cycle([self.fixed | {"other_variable": code} for code in self.others])
