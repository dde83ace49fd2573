"""What the latest cycles have shown of the mixture, and when that is enough to end tuning."""

import statistics
from collections import deque
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import NEGLIGIBLE, Array, States
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, TOLERATED_MASS
from pymc_ssvn.methods.mixture.components import Coverage
from pymc_ssvn.methods.mixture.samples import truncated
from pymc_ssvn.modes.modes import Modes

UNDERCOVERED = 4.0  # the importance weight from which a place counts as that
FEWEST_CYCLES = 3
KEPT_CYCLES = 12  # over which the noise of one averages out
ENOUGH_CYCLES = 32  # the mixture reaches into a tail one cycle at a time
MOST_CYCLES = 80  # while places stay under-covered
GAUSSIAN_MISFIT = 0.6  # in logp; so near to a Gaussian, no tail is left to find
TAIL_LEVELS = (0.025, 0.975)  # half as far out again, an exponential tail has under 0.5% left
MOST_EFFORT = 3  # times the usual samples in a cycle, and local steps in a draw


@dataclass(frozen=True)
class Cycle:
    """The summary of one cycle, and its importance sample."""

    log_evidence: float
    mean_weight: float  # the posterior's mean importance weight; 1 is perfect
    undercovered_mass: float
    misfit: float  # the mean deviation of logp from the Gaussian component
    median_logp: float
    spread: Array  # the particles' median absolute deviation on each axis
    samples: Array
    shares: Array  # truncated, or one sample could pass for a mode


class History:
    """The latest cycles."""

    def __init__(self) -> None:
        self.cycles: deque[Cycle] = deque(maxlen=KEPT_CYCLES)
        self.n_cycles = 0

    def record(self, samples: Array, coverage: Coverage, errors: Array, particles: States) -> None:
        """Add a cycle. `errors` are logp less the Gaussian's log density, at each sample."""
        shares, weights = coverage.shares, np.exp(np.fmin(coverage.log_weight, NEGLIGIBLE))
        at_samples, at_particles = np.split(weights, [len(shares)])
        # Samples cannot see a place that they never reach, but a particle stranded there does.
        stranded = np.mean(at_particles > UNDERCOVERED**2)
        offsets = particles.position - np.median(particles.position, axis=0)
        cycle = Cycle(
            coverage.log_evidence,
            mean_weight=float(max(shares @ at_samples, np.median(at_particles), 1)),
            undercovered_mass=float(np.maximum(shares @ (at_samples > UNDERCOVERED), stranded)),
            misfit=float(np.fmin(abs(errors - coverage.log_evidence), NEGLIGIBLE) @ shares),
            median_logp=float(np.median(particles.logp)),
            spread=np.median(np.abs(offsets), axis=0),
            samples=np.nan_to_num(samples),
            shares=truncated(shares),
        )
        self.cycles.append(cycle)
        self.n_cycles += 1

    @property
    def efficiency(self) -> float:
        """The effective share of the proposals, of late."""
        return 1 / statistics.median(cycle.mean_weight for cycle in self._latest)

    @property
    def undercovered_mass(self) -> float:
        return statistics.fmean(cycle.undercovered_mass for cycle in self._latest)

    @property
    def effort(self) -> int:
        """The factor by which poor coverage multiplies the efforts that make up for it."""
        return int(np.clip(self.undercovered_mass / NOTICEABLE_MASS, 1, MOST_EFFORT))

    @property
    def is_gaussian(self) -> bool:
        return statistics.median(cycle.misfit for cycle in self._latest) < GAUSSIAN_MISFIT

    def mode_weights(self, modes: Modes) -> Array:
        """Weigh the modes by importance sampling, which is sound for those that it reaches."""
        samples, shares = self._importance_sample()
        return np.bincount(modes.assign(samples), shares, len(modes))

    def beyond_the_tails(self) -> Array:
        """Return two points for each axis, half as far out again as its 95% interval's ends."""
        samples, shares = self._importance_sample()
        rows = [
            order[np.searchsorted(shares[order].cumsum(), TAIL_LEVELS)]
            for order in np.argsort(samples.T)
        ]
        ends = samples[np.concatenate(rows)]
        return ends + (ends - shares @ samples) / 2

    def is_ready(self, is_informed: bool, is_patient: bool, is_costly: bool) -> bool:
        """Whether more cycles are needless, or in vain.

        A mixture can look complete with a tail missing. So tuning ends early only for a Gaussian
        shape, if it `is_informed` by earlier draws, or if the model `is_costly`.
        """
        if self.undercovered_mass < TOLERATED_MASS:
            if is_informed or self.is_gaussian:
                return self.n_cycles >= FEWEST_CYCLES
            is_patient = False
        if is_costly and self.undercovered_mass < NOTICEABLE_MASS:
            needed = KEPT_CYCLES
        else:
            needed = MOST_CYCLES - KEPT_CYCLES if is_patient else ENOUGH_CYCLES
        return self.n_cycles >= needed and self._is_steady()

    def _importance_sample(self) -> tuple[Array, Array]:
        """Join the samples of the later half of the cycles, with shares that sum to one."""
        cycles = list(self.cycles)[-1 - self.n_cycles // 2 :]
        shares = np.concatenate([cycle.shares for cycle in cycles])
        return np.concatenate([cycle.samples for cycle in cycles]), shares / shares.sum()

    @property
    def _latest(self) -> list[Cycle]:
        return list(self.cycles)[-min(1 + self.n_cycles // 2, KEPT_CYCLES // 2) :]

    def _is_steady(self) -> bool:
        """Whether logp and the spread on each axis are much the same in both halves."""
        rows = np.array([[c.median_logp, *np.log(c.spread + TINY)] for c in self.cycles])
        change = np.abs(np.subtract(*np.mean(np.split(rows, 2), axis=1)))
        return bool(change[0] < 1 + np.sqrt(len(change)) and change[1:].max() < np.log(2))
