"""Hands a sampler's blocks of draws to PyMC one at a time, as points and statistics."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssvn.adapter.verdict import Verdict
from pymc_ssvn.core.messages import describe
from pymc_ssvn.core.problem import RunawayError
from pymc_ssvn.core.threads import single_blas_thread
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.model.calls.dispatch import COUNTS
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.flow import FlowSampler
from pymc_ssvn.sampler.sampler import Sampler

_log = logging.getLogger("pymc_ssvn")

Values = dict[str, np.ndarray]
Stats = dict[str, Any]


class Run:
    """One chain of `pm.sample`. `model_stats` override the sampler's own.

    Only the process that called `pm.sample` can print above the progress bar. Any other sends its
    notices there through the `warning` statistic.
    """

    def __init__(
        self,
        target: ModelTarget,
        new_sampler: Callable[[Point], Sampler | FlowSampler],
        start: Point,
        model_stats: Iterator[Stats],
        in_main_process: bool,
        n_draws: int,
        is_first: Callable[[], bool],
    ) -> None:
        self._target, self._new_sampler, self._model_stats = target, new_sampler, model_stats
        self.sampler = sampler = new_sampler(start)
        self._in_main_process = in_main_process
        self._verdict = Verdict(target, n_draws, sampler.troubles, is_first())
        self._n_divergent = 0
        self._waiting: deque[tuple[Values, Stats]] = deque()
        self._last: Values = {}
        self._tuning, self._disturbed, self._in_company = True, False, target.is_conditional

    def next_draw(self, point: Point, tuning: bool) -> tuple[Values, Stats]:
        self._notice_changes(point)
        if self._disturbed or tuning != self._tuning or not self._waiting:
            self._n_divergent *= tuning == self._tuning
            self._tuning = tuning
            with single_blas_thread(), np.errstate(all="ignore"):
                if self._disturbed:
                    self.sampler.resume_from(self._target.layout.flatten(point))
                self._disturbed = False
                self._advance()
        self._last, stats = self._waiting.popleft()
        if self._target.notices:
            self._pass_on_notices(stats)
        return self._last, stats

    def in_compound(self, stats: Stats, earlier: list[Stats]) -> Stats:
        """Have `lp` revised when a compound step ends. `earlier` are its other methods' so far."""
        if not self._in_company:
            return stats

        def on_end(compound: Mapping[str, Any]) -> None:
            self._revise(ours, compound.get("point"))
            # ArviZ gets NUTS's "model_logp" as `lp` too, in place of ours or not, by chance.
            for index, other in enumerate(every := compound.get("stats", [])):
                if "model_logp" in other:
                    every[index] = other | {"model_logp": ours["lp"]}

        ours = _Revisable(stats, on_end)
        earlier[:] = [_Revisable(x, on_end) if "model_logp" in x else x for x in earlier]
        return ours

    def _notice_changes(self, point: Point) -> bool:
        """Whether another step method or a callback has changed anything since the last look."""
        was_conditional = self._target.is_conditional
        changed = self._target.follow(point)
        if self._target.is_conditional and not was_conditional:  # its tuning was for other data
            self.sampler = self._new_sampler(point)
            self._verdict.restart()
        for name, value in self._last.items():
            if point[name] is not value and point[name].tobytes() != value.tobytes():
                changed = self._in_company = True
        self._disturbed |= changed
        return changed

    def _revise(self, stats: Stats, point: Point | None) -> None:
        """Make `lp` that of the point at which a compound step ended."""
        if point is not None and self._notice_changes(point):
            with single_blas_thread(), np.errstate(all="ignore"):
                stats["lp"] = self.sampler.resume_from(self._target.layout.flatten(point))
            self._disturbed = False
            self._last = {name: point[name] for name in self._last}
            self._waiting.clear()
            for name, count in self._target.calls.take_counts().items():
                stats[name] += count

    def _advance(self) -> None:
        try:
            self._queue(self.sampler.advance(self._tuning))
        except RunawayError as error:
            name = self._target.layout.labels[error.axis]
            raise SamplingError(str(describe(Trouble.IMPROPER, name))) from None

    def _queue(self, block: Block) -> None:
        columns: Values = block.draws._asdict()
        columns |= {"walker": block.walkers, "mode": block.modes}
        columns["n_divergent"] = self._n_divergent + block.draws.diverging.cumsum()
        self._n_divergent = int(columns["n_divergent"][-1])
        warning = (
            None if self._tuning else self._verdict.review(block, self.sampler, self._n_divergent)
        )
        shared: Stats = dict.fromkeys(COUNTS, 0) | block.tuning._asdict() | {"warning": None}
        shared |= self._verdict.stats
        if self._target.is_conditional:
            shared |= dict.fromkeys(("log_mean_weight", "log_bridge_weight"), np.nan)
        values = self._target.layout.unflatten(columns.pop("position")).items()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        self._waiting = deque(
            (
                {name: x[t, ...] for name, x in values},
                dict(zip(columns, row, strict=True)) | shared | next(self._model_stats),
            )
            for t, row in enumerate(rows)
        )
        # The step that made the block bears its cost, and its warning.
        self._waiting[0][1].update(self._target.calls.take_counts(), warning=warning)

    def _pass_on_notices(self, stats: Stats) -> None:
        notices = self._target.notices
        if self._in_main_process:
            while notices:
                _log.log(*notices.pop(0))
        elif stats["warning"] is None:
            level, line = notices.pop(0)
            name = "warn" if level >= logging.WARNING else "info"
            stats["warning"] = SamplerWarning(WarningType.BAD_PARAMS, line, name)


class _Revisable(Stats):
    """Statistics that are brought up to date if later steps run.

    After its last method, `CompoundStep.step` pops "model_logp" from the others' statistics as
    stale. That is the only sign a step gets, and the caller's frame is the only way to the point.
    Without either, `lp` stays that of our own part of the step.
    """

    def __init__(self, stats: Stats, on_end: Callable[[Mapping[str, Any]], None]) -> None:
        super().__init__(stats)
        self._on_end = on_end

    def pop(self, key: str, *default: Any) -> Any:
        if key == "model_logp":
            self._on_end(sys._getframe(1).f_locals)
        return super().pop(key, *default)

    def __reduce__(self) -> tuple[type, tuple[Stats]]:
        return dict, (dict(self),)
