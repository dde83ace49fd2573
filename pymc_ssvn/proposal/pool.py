"""The pool: the proposals that the ensemble has gathered, and what it has learnt of each."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Rows
from pymc_ssvn.proposal.autoregressive import Autoregressive
from pymc_ssvn.proposal.gaussian import Gaussian, HeavyTailed, Shape
from pymc_ssvn.proposal.langevin import TIMES, LangevinGaussians
from pymc_ssvn.proposal.mixture import Distribution, Mixture

# By broad component: the Gaussian, the Student-t, the products of slices, the autoregressive
# proposal and its stretched copy. The floors of the heavy-tailed ones bound the weight of a point
# that nothing else covers.
LEAST_WEIGHTS = np.array([0.002, 0.03, 0.002, 0.002, 0.04])
LEAST_EXPLORING = np.array([0.02, 0.03, 0.03, 0.03, 0.15])
AUTOREGRESSIVE = 3
EM_ROUNDS = 4
PRIOR_SAMPLES = (
    0.7  # a component counts as like the others of its variant until it has had this many
)
NEGLIGIBLE_WEIGHT = 1e-6
LOCAL_PER_PARTICLE, MOST_LOCAL = 24, 4096
MATRIX_ELEMENTS = 2**20  # bounds the local components' memory and cost in many dimensions
RECENT, FLAT = 0.45, 0.15  # shares of the samples


@dataclass(frozen=True)
class Records(Rows):
    """A row for each component of the mixture."""

    weight: Array
    variant: Index  # local components of one time and kind of curvature share a number
    recency: Array
    samples: Array  # a fading count of the samples that the component has had
    owned: Array  # the part of that count where it also made up the proposal

    @classmethod
    def new(cls, weight: Array, variant: Index, recency: Array) -> "Records":
        return cls(weight, variant, recency, np.zeros(len(weight)), np.zeros(len(weight)))


@dataclass(frozen=True)
class Coverage:
    """How well the pool covers the posterior, judged at the samples and then the particles."""

    log_evidence: float
    shares: Array  # of the posterior's probability
    log_excess: Array  # the log of the normalised posterior over the pool's proposal
    log_importance: Array  # the same over the density that the samples were drawn from
    nearest_local: Index  # negative where a broad component is nearer than any component


class Pool:
    def __init__(
        self, points: Points, shape: Shape, products: Distribution, n_particles: int, n_kinds: int
    ) -> None:
        self._n_kinds = n_kinds
        self._capacity = capacity(n_particles, len(shape.mean))
        self._broad: list[Distribution] = [Gaussian(shape), HeavyTailed(shape), products]
        self.local = LangevinGaussians.around(points, shape)
        n = len(self.local)
        self._records = Records.new(
            np.array([0.15, 0.05, 0.2]), np.arange(3), np.zeros(3)
        ) + Records.new(
            np.full(n, 0.6 / n), _variants(np.zeros(len(points), dtype=int)), np.ones(n)
        )

    @property
    def proposal(self) -> Mixture:
        return Mixture(tuple(self._broad), self.local, self._records.weight)

    @property
    def local_weight(self) -> float:
        return float(self._records.weight[len(self._broad) :].sum())

    @property
    def autoregressive_weight(self) -> float:
        return float(self._records.weight[AUTOREGRESSIVE : len(self._broad)].sum())

    def exploring(self) -> Mixture:
        """The proposal, tilted towards new and light local: that is where its edges are."""
        records, n_broad = self._records, len(self._broad)
        flat = np.sqrt(records.weight)
        weights = (1 - RECENT - FLAT) * records.weight + FLAT * flat / flat.sum()
        weights += RECENT * records.recency / (records.recency.sum() + 1e-12)
        weights[:n_broad] = np.maximum(weights[:n_broad], LEAST_EXPLORING[:n_broad])
        return replace(self.proposal, weights=weights / weights.sum())

    def weight_by_curvature(self) -> Array:
        """The local components' weight, split by the kind of curvature that made them."""
        return self._variant_shares().reshape(self._n_kinds, -1).sum(axis=1)

    def assess(self, exploring: Mixture, position: Array, logp: Array, n_samples: int) -> Coverage:
        """Judge the proposal, then refit its weights. The first rows came from `exploring`."""
        densities, top = exploring.scaled_densities(position)
        scaled_logp = np.nan_to_num(logp - top, nan=-np.inf, neginf=-np.inf)
        explored = exploring.weights @ densities
        log_importance = scaled_logp - np.log(explored)
        log_excess = scaled_logp - np.log(self._records.weight @ densities)
        peak = log_importance[:n_samples].max()
        if peak > -np.inf:
            importance = np.exp(log_importance[:n_samples] - peak)
            shares = importance / importance.sum()
            importance = np.minimum(importance, 2 * np.sqrt(n_samples) * importance.mean())
            log_evidence = peak + np.log(importance.mean())
            self._refit(densities[:, :n_samples], exploring.weights, importance / importance.mean())
        else:
            shares = np.full(n_samples, 1 / n_samples)
            log_evidence = np.median(log_importance[n_samples:])
        nearest = (self._records.weight[:, None] * densities).argmax(axis=0) - len(self._broad)
        return Coverage(
            log_evidence, shares, log_excess - log_evidence, log_importance - log_evidence, nearest
        )

    def add(self, points: Points, kinds: Index, shape: Shape, log_evidence: float) -> None:
        """Add components around `points`, and drop those that the proposal would miss least."""
        new, n_broad = LangevinGaussians.around(points, shape), len(self._broad)
        at_point = new.own_log_densities(np.repeat(points.position, len(TIMES), axis=0))
        fills_gap = np.exp(
            np.minimum(np.repeat(points.logp, len(TIMES)) - log_evidence - at_point, 0)
        )
        variant = _variants(kinds)
        promise = self._variant_shares()[variant - len(LEAST_WEIGHTS)] + 0.03
        weight = 0.3 * promise * np.minimum(fills_gap, 1 / max(len(points), 8))
        records = replace(self._records, recency=0.3 * self._records.recency)
        records += Records.new(weight, variant, promise)

        # By weight alone the tails would go first; a component that nothing overlaps is worth more.
        worth = np.sqrt(records.weight) * (records.owned + 0.03) / (records.samples + 0.1)
        worth[-len(new) :] *= 1e3
        ranked = np.argsort(-worth[n_broad:])[: self._capacity]
        wanted = records.weight[n_broad + ranked] > NEGLIGIBLE_WEIGHT
        wanted[0] = True
        keep = np.sort(ranked[wanted])
        self.local = (self.local + new)[keep]
        self._records = records[np.concatenate([np.arange(n_broad), n_broad + keep])]
        self._set_weights(self._records.weight)

    def set_shapes(self, moments: Shape, scores: Shape) -> None:
        self._broad[:2] = [Gaussian(scores), HeavyTailed(moments)]

    def set_autoregressive(self, fitted: Autoregressive) -> None:
        if len(self._broad) == AUTOREGRESSIVE:
            entries = Records.new(np.zeros(2), AUTOREGRESSIVE + np.arange(2), np.zeros(2))
            self._records = (
                self._records[:AUTOREGRESSIVE] + entries + self._records[AUTOREGRESSIVE:]
            )
        self._broad[AUTOREGRESSIVE:] = [fitted, replace(fitted, stretched=True)]
        weights = self._records.weight.copy()
        weights[AUTOREGRESSIVE] = max(
            weights[AUTOREGRESSIVE], 0.15
        )  # a fresh chance, whatever became of the last fit
        self._set_weights(weights)

    def _refit(self, densities: Array, exploring: Array, importance: Array) -> None:
        """EM: scale each weight by the mean excess of the posterior where that component proposes.

        As a ratio over the same samples, the mean has no noise once the proposal is right.
        """
        records, explored = self._records, exploring @ densities
        seen = densities @ (1 / explored)  # about the number of samples, for every component
        for _ in range(EM_ROUNDS):
            weight = self._records.weight
            excess = np.minimum(importance * explored / (weight @ densities), 100)
            gain = densities @ (excess / explored)
            gain *= (weight @ seen) / (weight @ gain)
            pooled = [
                np.bincount(records.variant, weight * x) + PRIOR_SAMPLES for x in (gain, seen)
            ]
            prior = PRIOR_SAMPLES * (pooled[0] / pooled[1])[records.variant]
            self._set_weights(
                weight * (exploring * gain + prior) / (exploring * seen + PRIOR_SAMPLES)
            )
        weight = self._records.weight
        owned = weight * (densities**2 @ (1 / (explored * (weight @ densities))))
        self._records = replace(
            self._records,
            samples=0.7 * records.samples + exploring * seen,
            owned=0.7 * records.owned + exploring * owned,
        )

    def _set_weights(self, weights: Array) -> None:
        n_broad, weights = len(self._broad), np.maximum(weights / weights.sum(), 1e-30)
        weights[:n_broad] = np.maximum(weights[:n_broad], LEAST_WEIGHTS[:n_broad])
        self._records = replace(self._records, weight=weights / weights.sum())

    def _variant_shares(self) -> Array:
        first, n = len(LEAST_WEIGHTS), self._n_kinds * len(TIMES)
        totals = np.bincount(self._records.variant, self._records.weight, first + n)[first:]
        return totals / totals.sum()


def capacity(n_particles: int, dim: int) -> int:
    """The most local components that a pool keeps."""
    wanted = min(LOCAL_PER_PARTICLE * max(n_particles, 32), MATRIX_ELEMENTS // dim**2, MOST_LOCAL)
    return max(wanted, len(TIMES) * n_particles)


def _variants(kinds: Index) -> Index:
    return len(LEAST_WEIGHTS) + (kinds[:, None] * len(TIMES) + np.arange(len(TIMES))).ravel()


def floats_needed(n_particles: int, dim: int) -> int:
    """About the peak memory of a pool: its components, and their densities at a cycle's samples."""
    local, samples = capacity(n_particles, dim) + 4 * n_particles, 9 * max(n_particles, 32)
    return (5 * local + samples) * dim**2 + 3 * local * samples
