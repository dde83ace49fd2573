"""Independence Metropolis-Hastings steps, and the evidence that their weights give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Distribution, Target
from pymc_ssvn.core.troubles import LOG_BRIDGE


class Offers(NamedTuple):
    """The proposals for one draw of one walker. Lists are quicker here than arrays."""

    position: Array
    logp: Array
    log_weights: list[float]  # of the target over their density
    bars: list[float]  # an offer is taken when its bar is above the walker's log weight
    evidence_terms: Array


@dataclass(frozen=True)
class IndependenceSteps:
    """Makes `n` steps as each draw ends. The proposals need no state, so are evaluated at once."""

    proposal: Distribution
    n: int
    log_evidence: float

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        hands = self._hands(walkers.target, n_ahead * len(walkers), rng)
        while True:
            rows = (walkers.is_ready & walkers.is_ending).nonzero()[0]
            if len(stale := rows[np.isnan(walkers.log_weight[rows])]):
                density = self.proposal.log_density(walkers.position[stale])
                walkers.log_weight[stale] = walkers.logp[stale] - density
            for row in rows.tolist():
                self._step(walkers, row, next(hands))
            yield

    def _hands(self, target: Target, n_at_once: int, rng: np.random.Generator) -> Iterator[Offers]:
        """Deal out fresh offers, `n` at a time."""
        while True:
            position = self.proposal.draw(n_at_once * self.n, rng)
            logp = target.logp(position)
            weights = np.full_like(logp, -np.inf)
            if (live := logp > -np.inf).any():
                weights[live] = log_weights(logp[live], self.proposal.log_density(position[live]))
            logp, weights = logp.reshape(-1, self.n), weights.reshape(-1, self.n)
            bars = weights + rng.standard_exponential(weights.shape)
            yield from map(
                Offers,
                position.reshape(n_at_once, self.n, -1),
                logp,
                weights.tolist(),
                bars.tolist(),
                evidence_terms(weights, self.log_evidence).T,
            )

    def _step(self, walkers: Walkers, row: int, offers: Offers) -> None:
        weight, taken, n_taken = walkers.log_weight.item(row), 0, 0
        for offer, bar in enumerate(offers.bars):
            if bar > weight:
                taken, weight, n_taken = offer, offers.log_weights[offer], n_taken + 1
        if n_taken:
            walkers.move(row, offers.position[taken], offers.logp[taken], weight)
        walkers.jumps.add(n_taken, self.n)
        walkers.evidence_terms[:, row] = offers.evidence_terms
        if math.isnan(walkers.acceptance[row]):
            walkers.acceptance[row] = n_taken / self.n


def log_weights(logp: Array, log_density: Array) -> Array:
    return np.fmax(logp - log_density, -np.inf)


def bennett_log_ratio(offered: Array, held: Array) -> float:
    """Estimate the log evidence from the log weights of proposals, and of draws from the target.

    The first alone run too low, and the second too high, by half the variance of either.
    """
    low, high = held.min() - np.ptp(held) - 100, held.max() + 100

    def imbalance(level: float) -> float:
        return expit(offered - level).mean() - expit(level - held).mean()

    if not (np.isfinite(low + high) and imbalance(low) > 0 > imbalance(high)):
        return float(np.median(held))
    return brentq(imbalance, low, high, xtol=0.01)


def bennett_error(offered: Array, held: Array, log_ratio: float) -> float:
    """Find the standard error of that estimate, which is infinite if either sample lies apart."""
    counts = expit(offered - log_ratio).sum(), expit(log_ratio - held).sum()
    return float(np.sqrt(np.sum(1 / np.array(counts))))


def evidence_terms(offered: Array, log_evidence: float) -> Array:
    """The log of the mean weight along the last axis, and of that under a smooth cap."""
    both = np.stack([offered, -np.logaddexp(-offered, -log_evidence - LOG_BRIDGE)])
    return np.logaddexp.reduce(both, axis=-1) - np.log(offered.shape[-1])
