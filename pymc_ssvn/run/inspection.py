"""Holds one chain's draws against the model, once it has made enough of them."""

import zlib
from collections.abc import Iterator

import numpy as np

from pymc_ssvn.checks import regions
from pymc_ssvn.checks.balance import Balance, Finding
from pymc_ssvn.compound import discrete
from pymc_ssvn.compound.joint import Joint
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.cost import COSTLY, UNNOTICED
from pymc_ssvn.core.interface import Array, Index, States
from pymc_ssvn.core.problem import RunawayError
from pymc_ssvn.core.troubles import LARGEST_EXPONENT, NOTICEABLE_MASS, USUAL_DRAWS, Found, Trouble
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.modes.affine import AffineMaps
from pymc_ssvn.warmup.warm_up import WarmedUp

FEWEST_INSPECTED = 100  # draws; fewer can show nothing
FEWEST_SPLIT_AXES = 64  # however dear a call is; the smallest variables come first
NEARLY_LOST = 0.05  # of logp to rounding, at a draw near the points that are ruled out for that


class Inspection:
    """Collects a chain's first draws and tests them.

    A wall of the model's own sets `boundary`, and a region that the draws lack sets `missed`.
    """

    def __init__(self, evaluator: Evaluator, warmed: WarmedUp, n_draws: int) -> None:
        self._evaluator, self._density, self._dim = evaluator, evaluator.density, evaluator.dim
        self._target, self._search = warmed.tuned.target, warmed.search
        self._data, self._n_wanted = self._density.fingerprint, min(n_draws, USUAL_DRAWS)
        self._blocks: list[States] = []  # with the other steps' variables after our own
        self._n_draws, self.is_done = 0, False
        self.boundary: Finding | None = None
        weighing = warmed.tuned.weighing
        self.missed = None if weighing.unjoined is None else weighing.peaks[weighing.unjoined]

    def review(self, block: States) -> Found:
        """Take in draws that were just made, and return what is wrong if the test is due."""
        if self.is_done or self._data != self._density.fingerprint:
            return {}
        self._blocks.append(States(self._evaluator.rows(block.position), block.logp))
        self._n_draws += len(block)
        if self._n_draws < self._n_wanted:
            return {}
        draws, self._blocks, self.is_done = States.joined(self._blocks), [], True
        found = self._at_rounding(draws.position[:, : self._dim])
        if len(draws) >= FEWEST_INSPECTED:
            found |= self._imbalances(draws)
            with self._evaluator.guard.excusing_all():
                found |= self._lacks(draws)
        return found

    def _at_rounding(self, position: Array) -> Found:
        """Look for draws that crowd against the points whose logp is lost to rounding.

        Those are ruled out, which can make an improper posterior look proper.
        """
        is_near = self._evaluator.rounding(position) > NEARLY_LOST
        if is_near.mean() < NOTICEABLE_MASS:
            return {}
        reach, exponents = np.abs(position[is_near]).mean(axis=0), self._density.exponents
        log_reach = np.log1p(reach)
        log_reach[exponents] = reach[exponents]
        if is_near.mean() > 1 / 2:
            raise RunawayError(int(log_reach.argmax()))
        return {Trouble.IMPROPER: int(log_reach.argmax())}

    def _imbalances(self, draws: States) -> Found:
        found: Found = {}
        for finding in self._findings(draws):
            is_extreme = abs(finding.draw[finding.axis]) > LARGEST_EXPONENT
            if is_extreme and finding.axis in self._density.exponents:
                found[Trouble.IMPROPER] = finding.axis
            elif finding.is_wall:
                self.boundary = self.boundary or finding
            else:
                found[Trouble.UNBALANCED] = finding.axis
        return found

    def _findings(self, draws: States) -> list[Finding]:
        target, joint, n = self._evaluator, Joint(self._evaluator, self._evaluator), len(draws)
        position, others = np.hsplit(draws.position, [self._dim])
        n_rows = int(np.clip(FEWEST_INSPECTED * COSTLY / target.cost.point, FEWEST_INSPECTED, n))
        rows, axes = np.linspace(0, n - 1, n_rows).astype(int), np.arange(self._dim)
        kinds = np.isin(axes, self._density.exponents), np.isin(axes, self._density.angles)

        def evaluate(rows: Index, moved: Array) -> Array:
            return joint.logp(np.hstack([moved, others[rows]]))

        balance, gradient = Balance(position, draws.logp, rows, evaluate, *kinds), None
        if target.has_gradient:
            gradient = joint.gradient(draws.position[rows])[1][:, : self._dim]
        return list(balance.findings(gradient, np.vstack([position[:0], *target.audit.ruled_out])))

    def _lacks(self, draws: States) -> Found:
        """Look for a region that holds probability and too few draws."""
        rng = np.random.default_rng(zlib.crc32(draws.logp.tobytes()))  # apart from the chain's
        joint = Joint(self._evaluator, self._target)
        lack = regions.lacking(joint, draws, list(self._splits(joint, draws, rng)), rng)
        if lack is None:
            return {}
        if lack.axis >= self._dim:
            return {Trouble.FROZEN: lack.axis}
        self.missed = lack.position[: self._dim]
        return {Trouble.UNVISITED: lack.axis}

    def _splits(
        self, joint: Joint, draws: States, rng: np.random.Generator
    ) -> Iterator[regions.Split]:
        """Split space around the search's optima, along the axes, and by any discrete values."""
        landmarks, prior_draws = self._search.landmarks, self._search.prior_draws
        assert landmarks is not None
        if len(landmarks) > 1:
            yield regions.around_optima(draws, AffineMaps.through(self._target, landmarks, rng))
        if prior_draws is None:
            return
        prior_draws = wrapped(self._target, prior_draws)
        along_axes = regions.along_axes(draws, prior_draws, self._axes_to_split(rng), rng)
        yield from regions.screened(joint, draws, along_axes, rng)
        if choices := discrete.choices_of(self._density, draws.position, rng):
            is_free = np.pad(landmarks.sharpness[0] > 0, (0, len(self._density.other_labels)))
            yield from discrete.at_other_values(joint, draws, choices, prior_draws, is_free, rng)

    def _axes_to_split(self, rng: np.random.Generator) -> Index:
        """Pick as many as there is time for. Each chain has its own pick of a large variable."""
        labels = self._density.labels
        _, variables, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        affordable = int(UNNOTICED / 8 / self._target.cost.of(regions.N_BINS))
        order = np.argsort(sizes[variables] + rng.random(self._dim))
        return order[: max(affordable, FEWEST_SPLIT_AXES)]
