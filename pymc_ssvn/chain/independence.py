"""Independence Metropolis-Hastings steps, and the evidence that their weights give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Distribution
from pymc_ssvn.core.troubles import LOG_BRIDGE


@dataclass(frozen=True)
class IndependenceSteps:
    """Makes `n` steps in each draw. The proposals need no state, so are evaluated at once."""

    proposal: Distribution
    n: int  # in a draw
    log_evidence: float

    def __call__(self, walkers: Walkers, n_draws: int, rng: np.random.Generator) -> Iterator[None]:
        offers = self.proposal.draw(n_draws * len(walkers) * self.n, rng)
        logp, offered = walkers.target.logp(offers), np.full(len(offers), -np.inf)
        if (live := logp > -np.inf).any():
            offered[live] = log_weights(logp[live], self.proposal.log_density(offers[live]))
        # An offer is taken when its bar is above the walker's log weight.
        bars, weights = (offered + rng.standard_exponential(len(offers))).tolist(), offered.tolist()
        terms = evidence_terms(offered.reshape(n_draws, len(walkers), self.n), self.log_evidence)
        for t in range(n_draws):
            if (stale := np.isnan(walkers.log_weight)).any():
                density = self.proposal.log_density(walkers.position[stale])
                walkers.log_weight[stale] = walkers.logp[stale] - density
            for row, weight in enumerate(walkers.log_weight.tolist()):
                first, taken, n_taken = (t * len(walkers) + row) * self.n, 0, 0
                for offer in range(first, first + self.n):
                    if bars[offer] > weight:
                        taken, weight, n_taken = offer, weights[offer], n_taken + 1
                if n_taken:
                    walkers.move(row, offers[taken], logp[taken], weight)
                walkers.jumps.add(n_taken, self.n)
                if math.isnan(walkers.acceptance[row]):
                    walkers.acceptance[row] = n_taken / self.n
            walkers.evidence_terms = terms[:, t]
            yield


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


def evidence_terms(offered: Array, log_evidence: float) -> Array:
    """The log of the mean weight along the last axis, and of that under a smooth cap."""
    both = np.stack([offered, -np.logaddexp(-offered, -log_evidence - LOG_BRIDGE)])
    return np.logaddexp.reduce(both, axis=-1) - np.log(offered.shape[-1])
