"""Hands a sampler's blocks of draws to PyMC one at a time, as points and statistics."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssvn.adapter.inspection import Inspection
from pymc_ssvn.adapter.statistics import NO_BOUNDARY, NO_MISSED_MODE
from pymc_ssvn.core import troubles
from pymc_ssvn.core.threads import single_blas_thread
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.health.runaway import Runaway
from pymc_ssvn.health.signs import furthest_axis
from pymc_ssvn.health.watch import Watch
from pymc_ssvn.model.calls.dispatch import COUNTS
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.adaptation import RunawayError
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
        self._watch, self._is_first = self._new_watch(), is_first()
        self._inspection = Inspection(target, 0 if isinstance(sampler, FlowSampler) else n_draws)
        known = Trouble.APPROXIMATE.value * isinstance(sampler, FlowSampler)
        self._verdict: Stats = (
            NO_MISSED_MODE | NO_BOUNDARY | {"trouble": known, "trouble_variable": 0}
        )
        self._warned, self._n_divergent = False, 0
        self._waiting: deque[tuple[Values, Stats]] = deque()
        self._last: Values = {}
        self._tuning, self._disturbed, self._in_company = True, False, target.is_conditional

    def _new_watch(self) -> Watch:
        target = self._target
        runaway = Runaway(target.layout.exponents, target.backend.rounding)
        return Watch(runaway, target.logp if target.is_conditional else None)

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
            self.sampler, self._watch = self._new_sampler(point), self._new_watch()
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
            message = " ".join(troubles.describe(Trouble.IMPROPER, name, False))
            raise SamplingError(message) from None

    def _queue(self, block: Block) -> None:
        columns: Values = block.draws._asdict()
        columns |= {"walker": block.walkers, "mode": block.modes}
        columns["n_divergent"] = self._n_divergent + block.draws.diverging.cumsum()
        self._n_divergent = int(columns["n_divergent"][-1])
        warning = None if self._tuning else self._review(block)
        shared: Stats = dict.fromkeys(COUNTS, 0) | block.ensemble._asdict() | {"warning": None}
        shared |= self._verdict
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

    def _review(self, block: Block) -> SamplerWarning | None:
        """Record every trouble, and warn of the first, and of one that voids all the draws."""
        found: dict[Trouble, int | None] = {}
        found |= self._watch.review(block, *self.sampler.surroundings())
        if not self.sampler.settled:
            found[Trouble.UNSETTLED] = None
        found |= dict.fromkeys(self.sampler.troubles)
        draws, particles = (block.draws.position, block.draws.lp), self.sampler.surroundings()[0]
        if failure := self._target.guarded.exceptions.cutting(*draws):
            found[Trouble.CUT_OFF] = furthest_axis(failure.position, particles)
        found |= self._inspection.review(*draws)
        if self._target.audit.review_draws(*draws):
            found[Trouble.MISEVALUATED] = None
        if not (found or self._verdict["trouble"] or self._verdict["boundary_variable"]):
            self._record_boundary()
        missed = self._watch.visits.missed
        if missed is not None and not self._verdict["missed_variable"]:
            telling_axis = found[Trouble.UNVISITED] or 0
            name, element, value = self._target.backend.place_of(missed, telling_axis)
            place = troubles.name_code(name), element, value
            self._verdict |= dict(zip(NO_MISSED_MODE, place, strict=True))
        is_new = found.keys() - set(Trouble(self._verdict["trouble"]))
        self._verdict["trouble"] |= sum(found)
        if not found or (self._warned and Trouble.MISEVALUATED not in is_new):
            return None
        self._warned = True
        axis = found[gravest := next(x for x in troubles.DESCRIPTIONS if x in found)]
        variable = None if axis is None else self._target.layout.labels[axis]
        self._verdict["trouble_variable"] = troubles.name_code(variable)
        nuts_suits = troubles.suits_nuts(
            self._target.has_gradient,
            block.ensemble.n_modes,
            block.ensemble.pool_efficiency,
            self._n_divergent,
        )
        finding, advice = troubles.describe(gravest, variable, nuts_suits)
        message = f"SSVN: {finding} {advice} See pymc_ssvn.diagnose(idata)."
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")

    def _record_boundary(self) -> None:
        if (wall := self._inspection.boundary) is None:
            return
        name, element, value = self._target.backend.place_of(wall.draw, wall.axis)
        place = troubles.name_code(name), element, value
        self._verdict |= dict(zip(NO_BOUNDARY, place, strict=True))
        if self._is_first:
            line = "SSVN: " + troubles.BOUNDARY.format(place=f"{name} = {value:.4g}")
            self._target.notices.append((logging.INFO, line))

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
