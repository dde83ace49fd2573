"""What the ensemble's cycles have shown, and when that is enough to end warm-up.

The ensemble decides, as PyMC 5 does not tell a step how long tuning is.
"""

import statistics
from collections import deque
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.pool import Coverage

KEPT = 12  # cycles
THIN = 4.0  # the pool is thin where the posterior exceeds its proposal by this factor
TOLERATED_THIN_MASS = 0.002
NEARLY_GAUSSIAN = 0.6
FEWEST_CYCLES, INFORMED_CYCLES, ENOUGH_CYCLES, PATIENT_CYCLES = 3, 5, 24, 40
MOST_CYCLES = 80  # unless tuning lasts longer


@dataclass(frozen=True)
class Cycle:
    log_evidence: float
    mean_excess: float  # of the posterior over the proposal; 1 is perfect
    thin_mass: float  # the posterior probability of where the pool is thin
    gaussian_misfit: float  # the mean deviation of logp from the best Gaussian's
    median_logp: float
    spread: Array  # the particles' median absolute deviation on each axis


class History:
    def __init__(self) -> None:
        self.cycles: deque[Cycle] = deque(maxlen=KEPT)
        self.n_cycles = 0

    def record(
        self, coverage: Coverage, over_gaussian: Array, position: Array, logp: Array
    ) -> None:
        """`over_gaussian` is logp less the best Gaussian's, at each sample."""
        shares, excess = coverage.shares, np.exp(np.clip(coverage.log_excess, -600, 20))
        samples, particles = np.split(excess, [len(shares)])
        # Samples cannot see a place that they never reach, but a particle stranded there does.
        stranded = np.mean(particles > THIN**2)
        misfit = np.fmin(np.abs(over_gaussian - coverage.log_evidence), 100)
        cycle = Cycle(
            coverage.log_evidence,
            mean_excess=float(max(shares @ samples, np.median(particles), 1)),
            thin_mass=float(np.maximum(shares @ (samples > THIN), stranded)),
            gaussian_misfit=float(shares @ misfit),
            median_logp=float(np.median(logp)),
            spread=np.median(np.abs(position - np.median(position, axis=0)), axis=0),
        )
        self.cycles.append(cycle)
        self.n_cycles += 1

    @property
    def efficiency(self) -> float:
        """The effective share of the pool's proposals, of late."""
        return 1 / statistics.median(c.mean_excess for c in self._latest) if self.cycles else 0.0

    @property
    def thin_mass(self) -> float:
        return statistics.fmean(cycle.thin_mass for cycle in self._latest)

    def is_ready(self, local_weight: float, informed: bool) -> bool:
        """`informed` says that earlier draws of this posterior have been put to the pool.

        A pool can look complete with a tail missing. Only such draws, or a shape near to a
        Gaussian's, are grounds to stop early.
        """
        spell = list(self.cycles)[-max(FEWEST_CYCLES, self.n_cycles // 2) :]
        thin_mass = statistics.fmean(cycle.thin_mass for cycle in spell)
        misfit = statistics.median(cycle.gaussian_misfit for cycle in spell)
        if misfit < NEARLY_GAUSSIAN and thin_mass < TOLERATED_THIN_MASS:
            return self.n_cycles >= FEWEST_CYCLES
        covered = thin_mass < 0.02
        if informed and covered:
            return self.n_cycles >= INFORMED_CYCLES
        # Local components reach into a tail one cycle at a time: worth the wait if jumps work.
        growing = not covered or (local_weight > 0.2 and thin_mass > 1e-4)
        promising = growing and min(cycle.mean_excess for cycle in self.cycles) < THIN
        enough = self.n_cycles >= (PATIENT_CYCLES if promising else ENOUGH_CYCLES)
        return enough and (covered or self._is_steady())

    @property
    def _latest(self) -> list[Cycle]:
        return list(self.cycles)[-1 - min(self.n_cycles // 3, 3) :]

    def _is_steady(self) -> bool:
        """Whether logp and the spread on each axis are much the same in both halves."""
        rows = np.array([[c.median_logp, *np.log(c.spread + 1e-300)] for c in self.cycles])
        change = np.abs(rows[KEPT // 2 :].mean(axis=0) - rows[: KEPT // 2].mean(axis=0))
        return bool(change[0] < 1 + np.sqrt(len(change)) and change[1:].max() < np.log(2))
