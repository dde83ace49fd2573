"""The pool: a mixture whose weights follow the posterior, as in population Monte Carlo."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import Array, Index, Points, Rows, Target
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.proposal.gaussian import Gaussian, HeavyTailed, Shape
from pymc_ssvn.proposal.langevin import TIMES, LangevinGaussians
from pymc_ssvn.proposal.learnt import Learnt
from pymc_ssvn.proposal.mixture import EM_ROUNDS, Distribution, Mixture
from pymc_ssvn.proposal.samples import truncated
from pymc_ssvn.proposal.slices import NEGLIGIBLE_WEIGHT
from pymc_ssvn.proposal.triangular import Triangular

# The broad components come first, in this order.
GAUSSIAN, SLICES, MAP, LEARNT, STUDENT, STRETCHED, N_BROAD = range(7)
DEFENSIVE_WEIGHT = 0.03  # the least for the last two: it bounds a weight where all others are thin
DORMANT_WEIGHT = 0.002  # the least for the others, from which EM can revive them in one cycle
NEWCOMER_WEIGHT = 0.3  # the most for a cycle's new components together, or for a new fit
WEIGHT_POWER = 1.5  # in what a component is worth: 1 would ask only how alone it stands
THIN = 4.0  # the pool is thin where the posterior exceeds its proposal by this factor
USUAL_PARTICLES = 32  # fewer do not shrink the pool or its samples
LOCAL_PER_PARTICLE = 48  # which a thin ridge in seven dimensions fills
MATRIX_ELEMENTS = 2**18  # bounds the local components' memory and cost in many dimensions


@dataclass(frozen=True)
class Records(Rows):
    """A row for each component of the mixture."""

    weight: Array
    variant: Index  # local components of one time and kind of curvature share a number
    novelty: Array  # zero but for the latest cycle's components


@dataclass(frozen=True)
class Coverage:
    """How well the pool covers the posterior, judged at the samples and then the particles."""

    log_evidence: float
    shares: Array  # each sample's, of the posterior's probability
    log_excess: Array  # the log of the normalised posterior over the pool's proposal
    log_importance: Array  # the same over the density that the samples were drawn from
    nearest_local: Index  # negative where a broad component is nearer than any local one


class Pool:
    def __init__(
        self, target: Target, points: Points, shape: Shape, slices: Distribution, n_particles: int
    ) -> None:
        self._n_variants = target.n_curvatures * len(TIMES)
        self._turn = target if isinstance(target, OneTurn) else None
        self._capacity = capacity(n_particles, len(shape.mean))
        gaussian, student = Gaussian(shape), HeavyTailed(shape)
        self.broad: list[Distribution] = [gaussian, slices, gaussian, gaussian, student, student]
        self.local = LangevinGaussians.around(points, shape)
        broad, local = (np.full(n, 1 / n) for n in (N_BROAD, len(self.local)))
        self._records = Records(broad / 2, np.arange(N_BROAD), np.zeros(N_BROAD))
        self._records += Records(local / 2, _variants(np.zeros(len(points), dtype=int)), local)

    @property
    def proposal(self) -> Mixture:
        return Mixture(tuple(self.broad), self.local, self._records.weight, self._turn)

    def exploring(self, dilution: int = 1) -> Mixture:
        """The proposal, tilted towards its edges: its light, its new and its broad components."""
        weight = self._records.weight
        parts = weight, np.sqrt(weight), self._records.novelty, np.arange(len(weight)) < N_BROAD
        weights = np.sum([part / (part.sum() + TINY) for part in parts], axis=0)
        tilt = weights / weights.sum() - weight
        return replace(self.proposal, weights=weight + tilt / dilution)

    def weight_by_curvature(self) -> Array:
        """The local components' weight, split by the kind of curvature that made them."""
        return self._promise().reshape(-1, len(TIMES)).sum(axis=1)

    def assess(self, exploring: Mixture, position: Array, logp: Array, n_samples: int) -> Coverage:
        """Judge the proposal, then refit its weights. The first rows came from `exploring`."""
        densities, top = exploring.scaled_densities(position)
        scaled_logp = np.nan_to_num(logp - top, nan=-np.inf, neginf=-np.inf)
        log_importance = scaled_logp - np.log(exploring.weights @ densities)
        log_excess = scaled_logp - np.log(self._records.weight @ densities)
        peak = log_importance[:n_samples].max()
        if peak > -np.inf:
            importance = np.exp(log_importance[:n_samples] - peak)
            shares = importance / importance.sum()
            capped = truncated(shares)
            log_evidence = peak + np.log(importance.mean() * capped.sum())
            self._refit(densities[:, :n_samples], exploring.weights, capped / capped.mean())
        else:
            shares = np.full(n_samples, 1 / n_samples)
            log_evidence = np.median(log_importance[n_samples:])
        nearest = (self._records.weight[:, None] * densities).argmax(axis=0) - N_BROAD
        return Coverage(
            log_evidence, shares, log_excess - log_evidence, log_importance - log_evidence, nearest
        )

    def add(self, points: Points, kinds: Index, shape: Shape, log_evidence: float) -> None:
        """Add components around `points`, each heavy enough to fill the gap there."""
        new, variant = LangevinGaussians.around(points, shape), _variants(kinds)
        at_point = new.own_log_densities(np.repeat(points.position, len(TIMES), axis=0))
        fills_gap = np.exp(np.repeat(points.logp, len(TIMES)) - log_evidence - at_point)
        promise = self._promise()[variant - N_BROAD]
        weight = NEWCOMER_WEIGHT * promise * np.fmin(fills_gap, 1 / len(points))

        old = self._records.weight[N_BROAD:]
        room = max(self._capacity - len(new), 0)
        heaviest = np.argsort(-(old if len(old) <= room else self._worth()))[:room]
        kept = np.sort(heaviest[old[heaviest] > NEGLIGIBLE_WEIGHT])
        records = self._records[np.concatenate([np.arange(N_BROAD), N_BROAD + kept])]
        self.local = self.local[kept] + new
        self._records = replace(records, novelty=np.zeros(len(records)))
        self._records += Records(weight, variant, promise)
        self._set_weights(self._records.weight)

    def _worth(self) -> Array:
        """How much each local component would be missed: a light one too, if it stands alone."""
        weight, centre = self._records.weight[N_BROAD:], self.local.centre
        aloneness = np.exp(self.local.log_peak - self.proposal.log_density(centre))
        return weight**WEIGHT_POWER * aloneness

    def set_shapes(self, moments: Shape, scores: Shape) -> None:
        """These two also stand in for the components that there are none of yet."""
        new: dict[type, Distribution] = {
            Gaussian: Gaussian(scores),
            HeavyTailed: HeavyTailed(moments),
        }
        self.broad = [new.get(type(part), part) for part in self.broad]

    def set_map(self, fitted: Triangular) -> None:
        self.broad[STRETCHED] = replace(fitted, stretched=True)
        self.place(MAP, fitted, is_news=not isinstance(self.broad[LEARNT], Learnt))

    def place(self, slot: int, part: Distribution, is_news: bool = False) -> None:
        """EM would be slow to find the weight of one that is much better than before."""
        self.broad[slot], weights = part, self._records.weight.copy()
        weights[slot] = max(weights[slot], NEWCOMER_WEIGHT * is_news)
        self._set_weights(weights)

    @property
    def local_weight(self) -> float:
        return self._records.weight[N_BROAD:].sum()

    def _refit(self, densities: Array, exploring: Array, importance: Array) -> None:
        """EM: scale each weight by the mean excess of the posterior where that component proposes.

        As a ratio over the same samples, the mean has no noise once the proposal is right. One
        imagined sample, at the mean of its variant, steadies a component that has had few.
        """
        variant, explored = self._records.variant, exploring @ densities
        seen = densities @ (1 / explored)  # about the number of samples, for every component
        for _ in range(EM_ROUNDS):
            weight = self._records.weight
            excess = np.minimum(importance * explored / (weight @ densities), len(importance))
            gain = densities @ (excess / explored)
            gain *= (weight @ seen) / (weight @ gain)
            gains, counts = (np.bincount(variant, weight * x) + 1 for x in (gain, seen))
            imagined = (gains / counts)[variant]
            self._set_weights(weight * (exploring * gain + imagined) / (exploring * seen + 1))

    def _set_weights(self, weights: Array) -> None:
        weights = np.maximum(weights / weights.sum(), TINY)
        weights[:STUDENT] = np.maximum(weights[:STUDENT], DORMANT_WEIGHT)
        weights[STUDENT:N_BROAD] = np.maximum(weights[STUDENT:N_BROAD], DEFENSIVE_WEIGHT)
        self._records = replace(self._records, weight=weights / weights.sum())

    def _promise(self) -> Array:
        """Each variant's share of the local weight, and a little more so that none dies out."""
        records = self._records
        totals = np.bincount(records.variant, records.weight, N_BROAD + self._n_variants)[N_BROAD:]
        return totals / totals.sum() + DEFENSIVE_WEIGHT


def capacity(n_particles: int, dim: int) -> int:
    """The most local components that a pool keeps."""
    wanted = min(LOCAL_PER_PARTICLE * max(n_particles, USUAL_PARTICLES), MATRIX_ELEMENTS // dim**2)
    return max(wanted, 2 * len(TIMES) * n_particles)


def _variants(kinds: Index) -> Index:
    return N_BROAD + (kinds[:, None] * len(TIMES) + np.arange(len(TIMES))).ravel()
