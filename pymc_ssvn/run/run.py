"""A run of some chains: its source of draws, their checks, and their statistics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_ssvn.chain.block import Block, Source
from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.compound.turns import Turns
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.problem import Method, Settings, Stage
from pymc_ssvn.core.threads import computing
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.results.schema import DEFAULTS
from pymc_ssvn.run.flow import Flow
from pymc_ssvn.run.paths import Paths
from pymc_ssvn.run.request import Request
from pymc_ssvn.run.verdict import Verdict
from pymc_ssvn.warmup.warm_up import WarmedUp, problem_of


class Record(NamedTuple):
    """Consecutive draws of one chain. Each of today's statistics is in `columns` or `constants`."""

    chain: int  # among those of its run
    position: Array
    columns: dict[str, np.ndarray]
    constants: dict[str, Any]
    warning: str | None


class Run:
    """Warms up when it is made, and then gives records. Approximate draws come one chain to a run.

    `warm_up` may give the result of another run's.
    """

    _source: Source

    def __init__(
        self,
        evaluator: Evaluator,
        settings: Settings,
        request: Request,
        warm_up: Callable[[], WarmedUp],
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._constants, warmed = evaluator, DEFAULTS, None
        with computing():
            if settings.is_exact:
                self._start(warmed := warm_up(), request, rng)
            else:
                self._source = Flow(
                    problem_of(evaluator, settings, request.start, rng), request, rng
                )
        self.verdicts = [
            Verdict(evaluator, warmed, request.n_draws, x == 0) for x in request.chains
        ]
        self._n_divergent = [0] * len(request.chains)

    def advance(self, tuning: bool = False) -> Record:
        """Return the next draws of one of the chains."""
        with computing():
            block, warning = self._source.advance(tuning), None
            n_divergent = self._n_divergent[block.chain] + block.draws.diverging.cumsum()
            if not tuning:
                self._n_divergent[block.chain] = int(n_divergent[-1])
                try:
                    warning = self.verdicts[block.chain].review(block, int(n_divergent[-1]))
                except KeyboardInterrupt:
                    self._source.interrupt()
        columns = self._columns(block, tuning) | {"n_divergent": n_divergent}
        constants = self._constants | block.tuning._asdict() | self.verdicts[block.chain].stats
        return Record(block.chain, block.draws.position, columns, constants, warning)

    def resume_at(self, position: Array) -> None:
        """Go on after another step has changed the position or the target."""
        with computing():
            self._source = self._source.resumed_at(position)

    def _start(self, warmed: WarmedUp, request: Request, rng: np.random.Generator) -> None:
        tuned, search, progress = warmed.tuned, warmed.search, self._evaluator.progress
        self._evaluator.learn(warmed.lessons)
        progress.announce(Stage.SAMPLING, Method(tuned.stats.chain_kind))
        if tuned.retune is None:
            self._source = Paths(warmed, request, self._evaluator, rng)
        else:  # the particles have a stream of their own
            chain_rng, tuning_rng = map(np.random.default_rng, rng.integers(2**63, size=(2, 2)))
            chain = Chain(tuned.target, tuned.starts.cycled(request.chains.start, 1), chain_rng)
            self._source = Turns(tuned, chain, tuning_rng)
        self._constants = DEFAULTS | {
            "n_modes": len(tuned.weighing.weights),
            "n_climbs": search.n_climbs,
            "n_stalled": search.n_stalled,
            "n_screened": search.n_screened,
            "n_particles": search.n_particles,
            "n_held": search.n_held,
            "missable_share": search.missable_share,
        }

    def _columns(self, block: Block, tuning: bool) -> dict[str, np.ndarray]:
        draws = block.draws
        columns = draws._asdict() | {"walker": block.walkers, "mode": block.modes}
        del columns["position"]
        # With no trajectory there is no momentum, and the energy is the potential alone.
        columns["energy"] = np.where(np.isnan(draws.energy), -draws.lp, draws.energy)
        if self._evaluator.is_conditional:  # there is no evidence
            del columns["log_mean_weight"], columns["log_bridge_weight"]
        if not tuning:  # those draws may be dropped, so the first of the rest bears their calls
            is_first = np.arange(len(block)) == 0
            columns |= {x: n * is_first for x, n in self._evaluator.calls.take_counts().items()}
        return columns
