"""All that warm-up knows of a model, and what it is worth spending on it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pymc_ssvn.core.interface import NO_AXES, Array, Index, Target
from pymc_ssvn.core.troubles import USUAL_DRAWS, Kind
from pymc_ssvn.core.work import Meter
from pymc_ssvn.sampler.adaptation import Adaptation, Stage

RUN_DRAWS = 4 * USUAL_DRAWS  # what the choice of a chain is priced for
EFFICIENCY = 0.4  # effective draws for each draw that is dear, which is about what NUTS gives


@dataclass(frozen=True)
class Problem:
    target: Target
    dim: int
    starts: Callable[[Target, Index | None, int], tuple[Array, int]]  # over all axes, or some
    prior: Callable[[int], Array] | None = None  # its draws, unless the search is to stay local
    meter: Meter = field(default_factory=Meter)
    earlier: Array | None = None  # the draws of an earlier run
    angles: Index = field(default_factory=NO_AXES.copy)
    scales: Index = field(default_factory=NO_AXES.copy)  # few, given which the rest may be Gaussian
    positives: Index = field(default_factory=NO_AXES.copy)  # any funnels' necks are among these
    n_in_funnels: int = 0  # coordinates whose spread is set by a scale
    is_conditional: bool = False
    announce: Callable[[Stage, Kind | None], None] = lambda stage, kind: None
    on_found: Callable[[Array], None] = lambda modes: None  # is told where the posterior lies
    n_draws: int = RUN_DRAWS  # that were asked for
    tried: list[Adaptation] = field(default_factory=list)  # so far, for the next to learn from
