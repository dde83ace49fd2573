"""Keeps the mixture's components, and fits their weights as population Monte Carlo does."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Distribution, Index, Points, Rows, Target
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import USUAL_PARTICLES
from pymc_ssvn.methods.mixture.langevin import TIMES, LangevinGaussians
from pymc_ssvn.methods.mixture.proposal import EM_ROUNDS, Mixture
from pymc_ssvn.methods.mixture.samples import truncated

DEFENSIVE_WEIGHT = 0.03  # the least for a defensive component, which bounds importance weights
DORMANT_WEIGHT = 0.002  # the least for other broad ones, from which EM revives them in one cycle
NEWCOMER_WEIGHT = 0.3  # the most for a cycle's new components together, or for a new fit
WEIGHT_POWER = 1.5  # in what a component is worth: 1 would ask only how alone it stands
LEAST_WEIGHT = 1e-6  # below which a local component is dropped
LOCAL_PER_PARTICLE = 48  # which a thin ridge in seven dimensions fills
MATRIX_ELEMENTS = 2**18  # bounds the local components' memory and cost in many dimensions


class Slot(IntEnum):
    """The broad components, which come before the local ones. The last two are defensive."""

    GAUSSIAN, MAP, STUDENTS, HEAVY_TAILED, STRETCHED_MAP = range(5)


N_BROAD = len(Slot)


@dataclass(frozen=True)
class Records(Rows):
    """A row for each component of the mixture."""

    weight: Array
    variant: Index  # local components of one Langevin time share a number
    novelty: Array  # zero but for the latest cycle's components


@dataclass(frozen=True)
class Coverage:
    """How well the mixture covers the posterior, judged at the samples and then the particles."""

    log_evidence: float
    shares: Array  # each sample's, of the posterior's probability
    log_weight: Array  # the log of the normalised posterior over the proposal
    log_importance: Array  # the same over the density that the samples were drawn from
    nearest_local: Index  # negative where a broad component is nearer than any local one


class Components:
    """A mixture that changes. It begins as Langevin Gaussians around `points`, and `gaussian`."""

    def __init__(
        self, target: Target, points: Points, gaussian: Gaussian, n_particles: int
    ) -> None:
        self._turn = target if isinstance(target, OneTurn) else None
        self._capacity = capacity(n_particles, len(gaussian.mean))
        self.broad: list[Distribution] = [gaussian] * N_BROAD
        self.set_gaussians(gaussian, gaussian)
        self.local = LangevinGaussians.around(points, gaussian)
        broad, local = (np.full(n, 1 / n) for n in (N_BROAD, len(self.local)))
        self._records = Records(broad / 2, np.arange(N_BROAD), np.zeros(N_BROAD))
        self._records += Records(local / 2, _variants(len(points)), local)

    @property
    def proposal(self) -> Mixture:
        return Mixture(tuple(self.broad), self.local, self._records.weight, self._turn)

    @property
    def local_weight(self) -> float:
        return self._records.weight[N_BROAD:].sum()

    def exploring(self, dilution: int = 1) -> Mixture:
        """Tilt the proposal towards its edges: its light, its new and its broad components."""
        weight = self._records.weight
        parts = weight, np.sqrt(weight), self._records.novelty, np.arange(len(weight)) < N_BROAD
        weights = np.sum([part / (part.sum() + TINY) for part in parts], axis=0)
        tilt = weights / weights.sum() - weight
        return replace(self.proposal, weights=weight + tilt / dilution)

    def assess(self, exploring: Mixture, position: Array, logp: Array, n_samples: int) -> Coverage:
        """Judge the proposal, then refit its weights. The first rows came from `exploring`."""
        densities, top = exploring.scaled_densities(position)
        scaled_logp = np.fmax(logp - top, -np.inf)
        log_importance = scaled_logp - np.log(exploring.weights @ densities)
        log_weight = scaled_logp - np.log(self._records.weight @ densities)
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
            log_evidence, shares, log_weight - log_evidence, log_importance - log_evidence, nearest
        )

    def add(self, points: Points, overall: Gaussian, log_evidence: float) -> None:
        """Add components around `points`, each heavy enough to fill the gap there."""
        new, records = LangevinGaussians.around(points, overall), self._records
        variant = _variants(len(points))
        at_point = new.own_log_densities(np.repeat(points.position, len(TIMES), axis=0))
        fills_gap = np.exp(np.repeat(points.logp, len(TIMES)) - log_evidence - at_point)
        # Each time does as well as it has so far, and a little better so that none dies out.
        totals = np.bincount(records.variant, records.weight, N_BROAD + len(TIMES))
        promise = totals[variant] / self.local_weight + DEFENSIVE_WEIGHT
        weight = NEWCOMER_WEIGHT * promise * np.fmin(fills_gap, 1 / len(points))

        old, room = records.weight[N_BROAD:], max(self._capacity - len(new), 0)
        best = np.argsort(-(old if len(old) <= room else self._worth()))[:room]
        kept = np.sort(best[old[best] > LEAST_WEIGHT])
        records = records[np.concatenate([np.arange(N_BROAD), N_BROAD + kept])]
        self.local = self.local[kept] + new
        newcomers = Records(weight, variant, promise)
        self._records = replace(records, novelty=0 * records.novelty) + newcomers
        self._set_weights(self._records.weight)

    def set_gaussians(self, by_gradients: Gaussian, by_moments: Gaussian) -> None:
        """Replace the two Gaussians, which also stand in for the fits that are yet to be made."""
        heavy_tailed = replace(by_moments, heavy_share=1.0)
        for slot, part in zip(Slot, self.broad, strict=True):
            if isinstance(part, Gaussian):
                self.broad[slot] = by_gradients if slot < Slot.HEAVY_TAILED else heavy_tailed

    def place(self, slot: Slot, part: Distribution, is_news: bool = False) -> None:
        """Replace a broad component. If it `is_news`, EM would be slow to find its weight."""
        self.broad[slot], weights = part, self._records.weight.copy()
        weights[slot] = max(weights[slot], NEWCOMER_WEIGHT * is_news)
        self._set_weights(weights)

    def _worth(self) -> Array:
        """Estimate how much each local component would be missed, by its weight and isolation."""
        aloneness = np.exp(self.local.log_peak - self.proposal.log_density(self.local.centre))
        return self._records.weight[N_BROAD:] ** WEIGHT_POWER * aloneness

    def _refit(self, densities: Array, exploring: Array, importance: Array) -> None:
        """Scale each weight by the mean importance weight where that component proposes, by EM.

        As a ratio over the same samples, the mean has no noise once the proposal is right. One
        imagined sample, at the mean of its variant, steadies a component that has had few.
        """
        variant, explored = self._records.variant, exploring @ densities
        seen = densities @ (1 / explored)  # about the number of samples, for every component
        for _ in range(EM_ROUNDS):
            weight = self._records.weight
            ratio = np.minimum(importance * explored / (weight @ densities), len(importance))
            gain = densities @ (ratio / explored)
            gain *= (weight @ seen) / (weight @ gain)
            gains, counts = (np.bincount(variant, weight * x) + 1 for x in (gain, seen))
            imagined = (gains / counts)[variant]
            self._set_weights(weight * (exploring * gain + imagined) / (exploring * seen + 1))

    def _set_weights(self, weights: Array) -> None:
        least = np.full(len(weights), TINY)
        least[: Slot.HEAVY_TAILED] = DORMANT_WEIGHT
        least[Slot.HEAVY_TAILED : N_BROAD] = DEFENSIVE_WEIGHT
        weights = np.maximum(weights / weights.sum(), least)
        self._records = replace(self._records, weight=weights / weights.sum())


def capacity(n_particles: int, dim: int) -> int:
    """Count the local components that a mixture may keep."""
    wanted = min(LOCAL_PER_PARTICLE * max(n_particles, USUAL_PARTICLES), MATRIX_ELEMENTS // dim**2)
    return max(wanted, 2 * len(TIMES) * n_particles)


def _variants(n_points: int) -> Index:
    return N_BROAD + np.tile(np.arange(len(TIMES)), n_points)
