"""The pool: the proposals that the ensemble has gathered, and what it has learnt of each."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.interface import Array, Index, Points, Rows
from pymc_ssvn.mcmc.mixture import Distribution, Mixture
from pymc_ssvn.mcmc.shape import Gaussian, HeavyTailed, Shape
from pymc_ssvn.mcmc.tiles import TIMES, Tiles
from pymc_ssvn.mcmc.trend import Trend

# By broad component: the Gaussian, the Student-t, the products of slices, the trend and the
# stretched trend. The floors of the heavy-tailed ones bound the weight of a point that nothing
# else covers.
LEAST_WEIGHTS = np.array([0.002, 0.03, 0.002, 0.002, 0.04])
LEAST_PROBING = np.array([0.02, 0.03, 0.03, 0.03, 0.15])
TREND = 3
EM_ROUNDS = 4
PRIOR_PROBES = 0.7  # a tile counts as like the others of its variant until it has had this many
NEGLIGIBLE_WEIGHT = 1e-6
TILES_PER_PARTICLE, MOST_TILES = 24, 4096
MATRIX_ELEMENTS = 2**20  # bounds the tiles' memory and cost in many dimensions
YOUNG, FLAT = 0.45, 0.15  # shares of the probes


@dataclass(frozen=True)
class Ledger(Rows):
    """A row for each component of the mixture."""

    weight: Array
    variant: Index  # tiles of one time and kind of curvature share a number
    youth: Array
    probes: Array  # a fading count of the probes that the component has had
    owned: Array  # the part of that count where it also made up the proposal

    @classmethod
    def new(cls, weight: Array, variant: Index, youth: Array) -> "Ledger":
        return cls(weight, variant, youth, np.zeros(len(weight)), np.zeros(len(weight)))


@dataclass(frozen=True)
class Survey:
    """How well the pool covers the posterior, judged at the probes and then the particles."""

    log_evidence: float
    probe_shares: Array  # of the posterior's probability
    log_excess: Array  # the log of the normalised posterior over the pool's proposal
    log_importance: Array  # the same over the density that the probes were drawn from
    nearest_tile: Index  # negative where a broad component is nearer than any tile


class Pool:
    def __init__(
        self, sites: Points, shape: Shape, products: Distribution, n_particles: int, n_kinds: int
    ) -> None:
        self._n_kinds = n_kinds
        self._capacity = capacity(n_particles, len(shape.mean))
        self._broad: list[Distribution] = [Gaussian(shape), HeavyTailed(shape), products]
        self.tiles = Tiles.around(sites, shape)
        n = len(self.tiles)
        self._ledger = Ledger.new(
            np.array([0.15, 0.05, 0.2]), np.arange(3), np.zeros(3)
        ) + Ledger.new(np.full(n, 0.6 / n), _variants(np.zeros(len(sites), dtype=int)), np.ones(n))

    @property
    def proposal(self) -> Mixture:
        return Mixture(tuple(self._broad), self.tiles, self._ledger.weight)

    @property
    def tiled_weight(self) -> float:
        return float(self._ledger.weight[len(self._broad) :].sum())

    @property
    def trend_weight(self) -> float:
        return float(self._ledger.weight[TREND : len(self._broad)].sum())

    def probing(self) -> Mixture:
        """The proposal, tilted towards new and light tiles: that is where its edges are."""
        ledger, n_broad = self._ledger, len(self._broad)
        flat = np.sqrt(ledger.weight)
        weights = (1 - YOUNG - FLAT) * ledger.weight + FLAT * flat / flat.sum()
        weights += YOUNG * ledger.youth / (ledger.youth.sum() + 1e-12)
        weights[:n_broad] = np.maximum(weights[:n_broad], LEAST_PROBING[:n_broad])
        return replace(self.proposal, weights=weights / weights.sum())

    def weight_by_curvature(self) -> Array:
        """The tiles' weight, split by the kind of curvature that made them."""
        return self._variant_shares().reshape(self._n_kinds, -1).sum(axis=1)

    def survey(self, probing: Mixture, position: Array, logp: Array, n_probes: int) -> Survey:
        """Judge the proposal, then refit its weights. The first rows were drawn from `probing`."""
        densities, top = probing.scaled_densities(position)
        scaled_logp = np.nan_to_num(logp - top, nan=-np.inf, neginf=-np.inf)
        probed = probing.weights @ densities
        log_importance = scaled_logp - np.log(probed)
        log_excess = scaled_logp - np.log(self._ledger.weight @ densities)
        peak = log_importance[:n_probes].max()
        if peak > -np.inf:
            importance = np.exp(log_importance[:n_probes] - peak)
            shares = importance / importance.sum()
            importance = np.minimum(importance, 2 * np.sqrt(n_probes) * importance.mean())
            log_evidence = peak + np.log(importance.mean())
            self._refit(densities[:, :n_probes], probing.weights, importance / importance.mean())
        else:
            shares = np.full(n_probes, 1 / n_probes)
            log_evidence = np.median(log_importance[n_probes:])
        nearest = (self._ledger.weight[:, None] * densities).argmax(axis=0) - len(self._broad)
        return Survey(
            log_evidence, shares, log_excess - log_evidence, log_importance - log_evidence, nearest
        )

    def add(self, sites: Points, kinds: Index, shape: Shape, log_evidence: float) -> None:
        """Add tiles around `sites`, and drop those that the proposal would miss least."""
        new, n_broad = Tiles.around(sites, shape), len(self._broad)
        at_site = new.own_log_densities(np.repeat(sites.position, len(TIMES), axis=0))
        fills_gap = np.exp(
            np.minimum(np.repeat(sites.logp, len(TIMES)) - log_evidence - at_site, 0)
        )
        variant = _variants(kinds)
        promise = self._variant_shares()[variant - len(LEAST_WEIGHTS)] + 0.03
        weight = 0.3 * promise * np.minimum(fills_gap, 1 / max(len(sites), 8))
        ledger = replace(self._ledger, youth=0.3 * self._ledger.youth)
        ledger += Ledger.new(weight, variant, promise)

        # By weight alone the tails would go first; a tile that nothing overlaps is worth more.
        worth = np.sqrt(ledger.weight) * (ledger.owned + 0.03) / (ledger.probes + 0.1)
        worth[-len(new) :] *= 1e3
        ranked = np.argsort(-worth[n_broad:])[: self._capacity]
        wanted = ledger.weight[n_broad + ranked] > NEGLIGIBLE_WEIGHT
        wanted[0] = True
        keep = np.sort(ranked[wanted])
        self.tiles = (self.tiles + new)[keep]
        self._ledger = ledger[np.concatenate([np.arange(n_broad), n_broad + keep])]
        self._set_weights(self._ledger.weight)

    def set_shapes(self, moments: Shape, scores: Shape) -> None:
        self._broad[:2] = [Gaussian(scores), HeavyTailed(moments)]

    def set_trend(self, trend: Trend) -> None:
        if len(self._broad) == TREND:
            entries = Ledger.new(np.zeros(2), TREND + np.arange(2), np.zeros(2))
            self._ledger = self._ledger[:TREND] + entries + self._ledger[TREND:]
        self._broad[TREND:] = [trend, replace(trend, stretched=True)]
        weights = self._ledger.weight.copy()
        weights[TREND] = max(
            weights[TREND], 0.15
        )  # a fresh chance, whatever became of the last fit
        self._set_weights(weights)

    def _refit(self, densities: Array, probing: Array, importance: Array) -> None:
        """EM: scale each weight by the mean excess of the posterior where that component proposes.

        As a ratio over the same probes, the mean has no noise once the proposal is right.
        """
        ledger, probed = self._ledger, probing @ densities
        seen = densities @ (1 / probed)  # about the number of probes, for every component
        for _ in range(EM_ROUNDS):
            weight = self._ledger.weight
            excess = np.minimum(importance * probed / (weight @ densities), 100)
            gain = densities @ (excess / probed)
            gain *= (weight @ seen) / (weight @ gain)
            pooled = [np.bincount(ledger.variant, weight * x) + PRIOR_PROBES for x in (gain, seen)]
            prior = PRIOR_PROBES * (pooled[0] / pooled[1])[ledger.variant]
            self._set_weights(weight * (probing * gain + prior) / (probing * seen + PRIOR_PROBES))
        weight = self._ledger.weight
        owned = weight * (densities**2 @ (1 / (probed * (weight @ densities))))
        self._ledger = replace(
            self._ledger,
            probes=0.7 * ledger.probes + probing * seen,
            owned=0.7 * ledger.owned + probing * owned,
        )

    def _set_weights(self, weights: Array) -> None:
        n_broad, weights = len(self._broad), np.maximum(weights / weights.sum(), 1e-30)
        weights[:n_broad] = np.maximum(weights[:n_broad], LEAST_WEIGHTS[:n_broad])
        self._ledger = replace(self._ledger, weight=weights / weights.sum())

    def _variant_shares(self) -> Array:
        first, n = len(LEAST_WEIGHTS), self._n_kinds * len(TIMES)
        totals = np.bincount(self._ledger.variant, self._ledger.weight, first + n)[first:]
        return totals / totals.sum()


def capacity(n_particles: int, dim: int) -> int:
    """The most tiles that a pool keeps."""
    wanted = min(TILES_PER_PARTICLE * max(n_particles, 32), MATRIX_ELEMENTS // dim**2, MOST_TILES)
    return max(wanted, len(TIMES) * n_particles)


def _variants(kinds: Index) -> Index:
    return len(LEAST_WEIGHTS) + (kinds[:, None] * len(TIMES) + np.arange(len(TIMES))).ravel()
