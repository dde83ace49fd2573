"""The points that the mixture learns from, and what each is worth."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.interface import Array, Distribution, Rows

DRAW_WORTH, MOST_WORTH = 0.5, 8  # in independent draws
NEGLIGIBLE_SHARE = 0.003  # of a typical sample's


def truncated(shares: Array) -> Array:
    """Cap the shares, so that one sample cannot take all the probability (Ionides 2008)."""
    return np.minimum(shares, len(shares) ** -0.5)


@dataclass(frozen=True)
class Weighted(Rows):
    """Points with what each is worth in independent draws. `logp` is NaN where it is unknown."""

    position: Array
    logp: Array
    worth: Array

    @classmethod
    def of_draws(cls, position: Array, logp: Array | float = np.nan) -> Self:
        ones = np.ones(len(position))
        return cls(position, logp * ones, DRAW_WORTH * ones)

    @classmethod
    def of_shares(cls, position: Array, logp: Array, shares: Array) -> Self:
        """Weigh an importance sample, so that one heavy point does not void the rest."""
        capped = truncated(shares)
        worth = np.minimum(shares * capped.sum() ** 2 / (capped @ capped), MOST_WORTH)
        return cls(position, logp, worth)[logp > -np.inf]

    def thinned(self, n: int, rng: np.random.Generator) -> Self:
        """Pick about `n` at most, with worths that sum to one."""
        chance = np.minimum(n * self.worth / self.worth.sum(), 1)
        kept = rng.random(len(self)) < chance
        worth = self.worth[kept] / chance[kept]
        return type(self)(self.position[kept], self.logp[kept], worth / worth.sum())


class Recycled:
    """Samples from one proposal after another, weighed as if all came from their mixture.

    One at which its own proposal was low then has a fair weight, and wide early proposals go on
    showing the tails (Cornuet et al. 2012). Each round costs a density at every sample.
    """

    def __init__(self, dim: int) -> None:
        self.position, self.logp = np.empty((0, dim)), np.empty(0)
        self.weighted = Weighted.of_draws(self.position)
        self._log_drawn = np.empty(0)  # the density of samples, over all the proposals
        self._proposals: list[tuple[Distribution, int]] = []

    def add(self, proposal: Distribution, position: Array, logp: Array) -> None:
        """Take in a proposal's samples. Those that failed count towards their number."""
        self._proposals.append((proposal, len(position)))
        position, logp = position[logp > -np.inf], logp[logp > -np.inf]
        old = np.logaddexp(self._log_drawn, _log_drawn(self._proposals[-1:], self.position))
        self._log_drawn = np.append(old, _log_drawn(self._proposals, position))
        self.position, self.logp = np.vstack([self.position, position]), np.append(self.logp, logp)

    def shares(self, log_density: Array) -> Array:
        """Return each sample's share of the probability, for a target with these densities."""
        return softmax(log_density - self._log_drawn)

    def weigh(self) -> None:
        """Set `weighted`, and drop the samples that have next to no probability."""
        if not len(self.logp):
            return
        shares = self.shares(self.logp)
        self.weighted = Weighted.of_shares(self.position, self.logp, shares)
        typical = np.quantile(shares, 0.5, weights=truncated(shares), method="inverted_cdf")
        kept = shares > NEGLIGIBLE_SHARE * typical
        self.position, self.logp = self.position[kept], self.logp[kept]
        self._log_drawn = self._log_drawn[kept]


def _log_drawn(proposals: list[tuple[Distribution, int]], position: Array) -> Array:
    if not len(position):
        return np.empty(0)
    terms = [np.log(n) + proposal.log_density(position) for proposal, n in proposals]
    return np.logaddexp.reduce(np.fmax(terms, -np.inf))
