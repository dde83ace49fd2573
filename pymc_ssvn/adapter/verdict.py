"""Runs every check on one chain's draws, and keeps what they find in its statistics."""

import logging
from typing import Any

from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_ssvn.adapter.inspection import Inspection
from pymc_ssvn.adapter.statistics import NO_BIAS, PLACES, bias_stats
from pymc_ssvn.checks.bias import FEWEST_ITERATIONS, BiasMeter
from pymc_ssvn.checks.monitor import Monitor
from pymc_ssvn.core import messages, troubles
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import furthest_axis
from pymc_ssvn.core.troubles import Found, Trouble
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.flow import FlowSampler
from pymc_ssvn.sampler.sampler import Sampler


class Verdict:
    """Judges a chain, and keeps what it finds in `stats`. Only the first chain logs a boundary."""

    def __init__(self, target: ModelTarget, n_draws: int, known: Trouble, is_first: bool) -> None:
        self._target, self._is_first = target, is_first
        self._inspection = Inspection(target, 0 if known else n_draws)
        self.stats: dict[str, Any] = PLACES | {"trouble": known.value, "trouble_variable": 0}
        self.stats |= NO_BIAS if Trouble.APPROXIMATE in known else {}
        self._has_warned = False
        self.restart()

    def restart(self) -> None:
        """Forget the draws so far, as they were of another target."""
        self._monitor = Monitor(self._target.logp if self._target.is_conditional else None)
        self._bias = BiasMeter()

    def review(
        self, block: Block, sampler: Sampler | FlowSampler, n_divergent: int
    ) -> SamplerWarning | None:
        """Record every trouble. Warn of the first, and of one that voids all the draws."""
        found, known = self._troubles(block, sampler), Trouble(self.stats["trouble"])
        self.stats["trouble"] |= sum(found)
        if Trouble.UNVISITED in found and (missed := self._monitor.visits.missed) is not None:
            self._record("missed", missed, found[Trouble.UNVISITED] or 0)
        if (wall := self._inspection.boundary) is not None and not self.stats["trouble"]:
            place = self._record("boundary", wall.draw, wall.axis)
            if place and self._is_first:
                self._target.notices.append(
                    (logging.INFO, "SSVN: " + messages.BOUNDARY.format(place=place))
                )

        new = [x for x in messages.FINDINGS if x in found and x not in known]
        labels = self._target.layout.labels
        variable = next((labels[axis] for x in new if (axis := found[x]) is not None), None)
        if not self.stats["trouble_variable"]:  # an unsettled warm-up comes first, and names none
            self.stats["trouble_variable"] = troubles.name_code(variable)
        if not new or (self._has_warned and Trouble.MISEVALUATED not in new):
            return None
        self._has_warned = True
        tuning = block.tuning
        try_nuts = messages.suits_nuts(
            self._target.has_gradient, tuning.n_modes, tuning.pool_efficiency, n_divergent
        )
        finding = messages.describe(new[0], variable, try_nuts, tuning.chain_kind)
        return SamplerWarning(WarningType.CONVERGENCE, messages.warning(finding), "warn")

    def _troubles(self, block: Block, sampler: Sampler | FlowSampler) -> Found:
        target, draws = self._target, block.draws.states
        found: Found = dict.fromkeys(sampler.troubles)
        found |= self._monitor.review(block, sampler.particles, sampler.modes)
        if failure := target.failures.cutting(draws):
            found[Trouble.CUT_OFF] = furthest_axis(failure.position, sampler.particles)
        found |= self._inspection.review(draws)
        if target.audit.review_draws(draws):
            found[Trouble.MISEVALUATED] = None
        return found | self._review_bias(block)

    def _review_bias(self, block: Block) -> Found:
        if block.ensemble is None:
            return {}
        self._bias.add(block.ensemble)
        n_rounds, rest = divmod(len(self._bias), FEWEST_ITERATIONS)
        if rest or n_rounds.bit_count() > 2:  # ever more rarely
            return {}
        self.stats |= bias_stats(bias := self._bias.estimate(), self._target.layout.labels)
        return {Trouble.BIASED: bias.axis} if bias.is_large else {}

    def _record(self, kind: str, position: Array, axis: int) -> str | None:
        """Store a place under this kind's statistics, and name it, unless one is stored already."""
        if self.stats[f"{kind}_variable"]:
            return None
        name, element, value = self._target.backend.place_of(position, axis)
        self.stats[f"{kind}_variable"] = troubles.name_code(name)
        self.stats[f"{kind}_element"], self.stats[f"{kind}_value"] = element, value
        return f"{name} = {value:.4g}"
