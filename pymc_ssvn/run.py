"""Hands a sampler's blocks of draws to PyMC one at a time, as points and statistics."""

from collections import deque
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssvn.mcmc.ensemble import RunawayError
from pymc_ssvn.mcmc.health import IMPROPER, Health
from pymc_ssvn.mcmc.sampler import Block, Sampler
from pymc_ssvn.target.layout import Point
from pymc_ssvn.target.model import COUNTS, ModelTarget
from pymc_ssvn.threads import single_blas_thread

Values = dict[str, np.ndarray]
Stats = dict[str, Any]


class Run:
    """One chain of `pm.sample`."""

    def __init__(self, target: ModelTarget, sampler: Sampler, has_evidence: bool) -> None:
        self._target, self.sampler, self._has_evidence = target, sampler, has_evidence
        self._health = Health(sampler, target.layout.labels, target.layout.exponents)
        self._waiting: deque[tuple[Values, Stats]] = deque()
        self._last: Values = {}
        self._tuning = True

    def next_draw(self, point: Point, tuning: bool) -> tuple[Values, Stats]:
        disturbed = self._target.is_conditional and self._target.condition_on(point)
        for name, value in self._last.items():
            if point[name] is not value and point[name].tobytes() != value.tobytes():
                disturbed = True
        if disturbed or tuning != self._tuning or not self._waiting:
            self._tuning = tuning
            with single_blas_thread(), np.errstate(all="ignore"):
                if disturbed:
                    self.sampler.resume_from(self._target.layout.flatten(point))
                self._queue(self._advance())
        self._last, stats = self._waiting.popleft()
        return self._last, stats

    def _advance(self) -> Block:
        try:
            return self.sampler.advance(self._tuning)
        except RunawayError as error:
            name = self._target.layout.labels[error.axis]
            raise SamplingError(
                IMPROPER.format(name=name, sign="the particles spread without bound")
            ) from None

    def _queue(self, block: Block) -> None:
        shared: Stats = dict.fromkeys(COUNTS, 0) | block.ensemble._asdict() | {"warning": None}
        if not self._has_evidence:
            shared["log_mean_weight"] = np.nan
        values = self._target.layout.unflatten(block.position).items()
        self._waiting = deque(
            ({name: array[t, ...] for name, array in values}, draw._asdict() | shared)
            for t, draw in enumerate(block.draws)
        )
        # The step that made the block bears its cost, and its warning.
        first = self._waiting[0][1]
        first |= self._target.take_counts()
        if not self._tuning and (advice := self._health.review(block)):
            first["warning"] = SamplerWarning(WarningType.CONVERGENCE, f"SSVN: {advice}", "warn")
