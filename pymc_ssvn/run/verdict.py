"""Runs every check on one chain's draws, and keeps what they find in its statistics."""

from typing import Any

from pymc_ssvn.chain.block import Block
from pymc_ssvn.checks.bias import FEWEST_ITERATIONS, BiasMeter
from pymc_ssvn.checks.monitor import Monitor
from pymc_ssvn.core import messages
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import furthest_axis
from pymc_ssvn.core.troubles import Found, Trouble, name_code
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.results.schema import OF_BIAS
from pymc_ssvn.run.inspection import Inspection
from pymc_ssvn.warmup.warm_up import WarmedUp


class Verdict:
    """Judges a chain, whose draws are approximate if it was not `warmed` up.

    `stats` has what it has found. Only the first chain speaks of a boundary.
    """

    def __init__(
        self, evaluator: Evaluator, warmed: WarmedUp | None, n_draws: int, is_first: bool
    ) -> None:
        self._evaluator, self._warmed, self._is_first = evaluator, warmed, is_first
        self._monitor, self._bias = Monitor(evaluator.is_conditional), BiasMeter()
        self._inspection = warmed and Inspection(evaluator, warmed, n_draws)
        self._has_warned = False
        self.stats: dict[str, Any] = {"trouble": 0, "trouble_variable": 0}
        if warmed is None:
            self.stats |= OF_BIAS | {"trouble": Trouble.APPROXIMATE.value}

    def review(self, block: Block, n_divergent: int) -> str | None:
        """Record every trouble. Warn of the first, and of one that voids all the draws."""
        found, known = self._troubles(block), Trouble(self.stats["trouble"])
        self.stats["trouble"] |= sum(found)
        self._record_places(found)
        if not (new := [x for x in messages.FINDINGS if x in found and x not in known]):
            return None
        density = self._evaluator.density
        labels = [*density.labels, *density.other_labels]
        variable = next((labels[axis] for x in new if (axis := found[x]) is not None), None)
        if not self.stats["trouble_variable"]:  # an unsettled warm-up comes first, and names none
            self.stats["trouble_variable"] = name_code(variable)
        if self._has_warned and Trouble.MISEVALUATED not in new:
            return None
        self._has_warned = True
        return messages.warning(self._finding(new[0], variable, block, n_divergent))

    def _troubles(self, block: Block) -> Found:
        evaluator, draws = self._evaluator, block.draws.states
        found = self._monitor.review(block)
        if failure := evaluator.guard.cutting(draws):
            found[Trouble.CUT_OFF] = furthest_axis(failure.position, block.particles)
        if self._warmed and self._inspection:
            found |= self._warmed.troubles | self._inspection.review(draws)
            self.stats["checks_pending"] = not self._inspection.is_done
        if evaluator.audit.objects_to(draws):
            found[Trouble.MISEVALUATED] = None
        return found | self._review_bias(block)

    def _review_bias(self, block: Block) -> Found:
        if block.ensemble is None:
            return {}
        self._bias.add(block.ensemble)
        n_rounds, rest = divmod(len(self._bias), FEWEST_ITERATIONS)
        if rest or n_rounds.bit_count() > 2:  # ever more rarely
            return {}
        bias = self._bias.estimate()
        self.stats |= bias.stats(self._evaluator.density.labels)
        return {Trouble.BIASED: bias.axis} if bias.is_large else {}

    def _record_places(self, found: Found) -> None:
        """Store where a mode lies that the chain lacks, and a boundary that it meets."""
        if self._inspection is None:
            return
        if Trouble.UNVISITED in found and (missed := self._inspection.missed) is not None:
            self._record("missed", missed, found[Trouble.UNVISITED] or 0)
        if (wall := self._inspection.boundary) is not None and not self.stats["trouble"]:
            place = self._record("boundary", wall.draw, wall.axis)
            if place and self._is_first:
                self._evaluator.progress.say("SSVN: " + messages.BOUNDARY.format(place=place))

    def _record(self, kind: str, position: Array, axis: int) -> str | None:
        """Store a place under this kind's statistics, and name it, unless one is stored already."""
        if f"{kind}_variable" in self.stats:
            return None
        density, [row] = self._evaluator.density, self._evaluator.rows(position[None])
        name, (element, value) = density.labels[axis], density.element_at(row, axis)
        self.stats[f"{kind}_variable"] = name_code(name)
        self.stats[f"{kind}_element"], self.stats[f"{kind}_value"] = element, value
        return f"{name} = {value:.4g}"

    def _finding(
        self, trouble: Trouble, variable: str | None, block: Block, n_divergent: int
    ) -> messages.Finding:
        if self._warmed is None:
            return messages.describe(trouble, variable)
        search, n_modes = self._warmed.search, len(self._warmed.tuned.weighing.weights)
        try_nuts = messages.suits_nuts(
            self._evaluator.has_gradient, n_modes, block.tuning.pool_efficiency, n_divergent
        )
        effort = messages.Effort(block.tuning.chain_kind, search.n_particles, search.n_climbs)
        return messages.describe(trouble, variable, try_nuts, effort)
