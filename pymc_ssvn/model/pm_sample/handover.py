"""Hands a run's records to PyMC one draw at a time, as points and statistics."""

import logging
from collections import deque
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssvn.core.problem import Settings
from pymc_ssvn.core.troubles import USUAL_DRAWS, name_code
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.pm_sample.frame import Call
from pymc_ssvn.model.pm_sample.sharing import SharedWarmUp, warm_up_seed
from pymc_ssvn.model.pm_sample.status import Status
from pymc_ssvn.results.schema import DEFAULTS, OF_BIAS
from pymc_ssvn.run.request import Request
from pymc_ssvn.run.run import Record, Run
from pymc_ssvn.warmup.warm_up import WarmedUp, warm_up

# A compound step leaves these out: PyMC would stack them with NUTS's, which ArviZ cannot read.
OF_NUTS = ("diverging", "acceptance_rate", "energy", "n_steps", "step_size")
DTYPES = {float: np.float64, int: np.int64, bool: bool}

Values = dict[str, np.ndarray]
Stats = dict[str, Any]


def declared_stats(is_exact: bool, is_compound: bool) -> Stats:
    """List the types and shapes of the statistics, as PyMC wants them."""
    defaults = DEFAULTS if is_exact else DEFAULTS | OF_BIAS
    stats: Stats = {name: (DTYPES[type(value)], []) for name, value in defaults.items()}
    return (_beside_others(stats) if is_compound else stats) | {"warning": (SamplerWarning, None)}


def _beside_others(stats: Stats) -> Stats:
    """Name logp as NUTS does, so that PyMC keeps only the last step's, which is the draw's."""
    return {"model_logp" if x == "lp" else x: stats[x] for x in stats if x not in OF_NUTS}


class Handover:
    """One chain of `pm.sample`, which begins at `start`."""

    def __init__(
        self,
        density: ModelDensity,
        evaluator: Evaluator,
        settings: Settings,
        shared: SharedWarmUp,
        status: Status,
        call: Call,
        rng: np.random.Generator,
        start: Point,
    ) -> None:
        self._evaluator, self._density, self._settings = evaluator, density, settings
        self._shared, self._status, self._call = shared, status, call
        checkpoint = evaluator.calls.checkpoint
        density.refresh()
        evaluator.condition_on(density.graph.others.flatten(start))
        evaluator.begin_run(status)
        self._rng = checkpoint.resumed(rng) if checkpoint and not call.has_seed else rng
        self._run, self._prior_stats = self._new_run(start), density.prior_stats
        # A statistic is one number, so the other steps' variables take turns.
        self._others = cycle(map(name_code, dict.fromkeys(density.other_labels) or [None]))
        self._waiting: deque[tuple[Values, Stats]] = deque()
        self._last: Values = {}
        self._tuning = True

    def next_draw(self, point: Point, tuning: bool) -> tuple[Values, Stats]:
        if is_disturbed := self._notice_changes(point):
            self._run.resume_at(self._density.layout.flatten(point))
        if is_disturbed or tuning != self._tuning or not self._waiting:
            self._tuning = tuning
            self._queue(self._run.advance(tuning))
        self._last, stats = self._waiting.popleft()
        if self._status.notices and stats["warning"] is None:  # PyMC shows it in the main process
            line, level = self._status.notices.pop(0)
            name = "warn" if level >= logging.WARNING else "info"
            stats["warning"] = SamplerWarning(WarningType.BAD_PARAMS, line, name)
        return self._last, stats

    def _new_run(self, point: Point) -> Run:
        evaluator, call, start = self._evaluator, self._call, self._density.layout.flatten(point)
        seed, number = warm_up_seed(self._rng, start, shared=not evaluator.is_conditional)
        self._status.begin_chain(number)
        # Only a `tune` beyond PyMC's usual lengthens warm-up.
        request = Request(
            start, call.draws, range(number, number + 1), max(call.tune / USUAL_DRAWS, 1)
        )
        own_warm_up = partial(warm_up, evaluator, self._settings, start, seed, request.patience)

        def shared_warm_up() -> WarmedUp:
            evaluator.calls.n_threads = call.warm_up_threads
            warmed = self._shared.reuse_or_run(seed, own_warm_up)
            evaluator.calls.n_threads = call.chain_threads
            return warmed

        evaluator.calls.n_threads = call.chain_threads
        chosen = own_warm_up if evaluator.is_conditional else shared_warm_up
        return Run(evaluator, self._settings, request, chosen, self._rng)

    def _notice_changes(self, point: Point) -> bool:
        """Whether another step method or a callback has changed anything since the last draw."""
        evaluator, graph = self._evaluator, self._density.graph
        has_changed = graph.others.dim > 0 and evaluator.condition_on(graph.others.flatten(point))
        if graph.data.have_changed():
            has_changed, was_conditional = True, evaluator.is_conditional
            self._density.refresh()
            evaluator.follow_data()
            if not was_conditional:  # its tuning was for other data
                self._run = self._new_run(point)
        for name, value in self._last.items():
            if point[name] is not value and point[name].tobytes() != value.tobytes():
                has_changed = True
        return has_changed

    def _queue(self, record: Record) -> None:
        constants = record.constants | self._prior_stats | {"warning": None}
        columns = {x: record.columns[x].tolist() for x in record.columns.keys() - self._prior_stats}
        if self._density.other_labels:
            constants, columns = _beside_others(constants), _beside_others(columns)
        values = self._density.layout.unflatten(record.position).items()
        self._waiting = deque()
        for t, row in enumerate(zip(*columns.values(), strict=True)):
            stats = constants | dict(zip(columns, row, strict=True))
            stats["other_variable"] = next(self._others)
            self._waiting.append(({name: x[t, ...] for name, x in values}, stats))
        if record.warning is not None:
            warning = SamplerWarning(WarningType.CONVERGENCE, record.warning, "warn")
            self._waiting[0][1]["warning"] = warning
