"""An autoregressive proposal: one curved density for the whole posterior.

Local Gaussians cover a ridge or a funnel only as far as particles have gone. A fitted curve
carries on beyond them, which is how the far tails are found.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.proposal.gaussian import HEAVY_DOF, student_log_density

DOF = 20  # tails a little heavier than normal, at almost no loss
STRETCH = 2.0
LIMIT = 1e6  # on standardised values, so that a chain of squares cannot overflow
LOG_SCALE_LIMIT = 12.0


@dataclass(frozen=True)
class Autoregressive:
    """Each coordinate is a Student-t given the earlier ones.

    Its mean is quadratic in them, without cross terms, and its log scale is linear.

    When `stretched`, one coordinate of each draw is wider and heavier-tailed: most often one
    that bends or scales the others.
    """

    order: slice  # reads the coordinates forwards or backwards
    origin: Array
    unit: Array
    mean: Array  # a row for each coordinate, and a column for each of 1, x and x²
    log_scale: Array  # a row for each coordinate, and a column for each of 1 and x
    stretched: bool = False

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        dim = len(self.origin)
        x, terms = rng.standard_t(DOF, (dim, n)), regressors(np.zeros((dim, n)))
        if self.stretched:
            axes = rng.choice(dim, n, p=self._influence)
            x[axes, np.arange(n)] = STRETCH * rng.standard_t(HEAVY_DOF, n)
        for i in range(dim):
            x[i] = self.mean[i] @ terms + np.exp(self._log_scale(terms, i)) * x[i]
            terms[1 + i] = np.minimum(np.maximum(x[i], -LIMIT), LIMIT)
            terms[1 + dim + i] = terms[1 + i] ** 2
        return (self.origin + self.unit * x.T)[:, self.order]

    def log_density(self, position: Array) -> Array:
        x = ((position[:, self.order] - self.origin) / self.unit).T
        terms = regressors(x)
        log_scale = self._log_scale(terms, slice(None))
        residual = (x - self.mean @ terms) * np.exp(-log_scale)
        by_axis = student_log_density(residual**2, DOF)
        total = (by_axis - log_scale).sum(axis=0) - np.log(self.unit).sum()
        if self.stretched:
            gain = student_log_density((residual / STRETCH) ** 2, HEAVY_DOF) - by_axis
            top = gain.max(axis=0)
            total += top + np.log(self._influence @ np.exp(gain - top) / STRETCH)
        return total

    @cached_property
    def _influence(self) -> Array:
        dim = len(self.origin)
        influence = np.abs(self.mean[:, 1 + dim :]).sum(0) + np.abs(self.log_scale[:, 1:]).sum(0)
        influence = influence**2 + 1 / dim
        return influence / influence.sum()

    def _log_scale(self, terms: Array, rows: int | slice) -> Array:
        value = self.log_scale[rows] @ terms[: len(self.origin) + 1]
        return np.minimum(np.maximum(value, -LOG_SCALE_LIMIT), LOG_SCALE_LIMIT)


def regressors(x: Array) -> Array:
    """Rows for 1, x and x², given a row for each coordinate."""
    x = np.clip(x, -LIMIT, LIMIT)
    return np.concatenate([np.ones((1, x.shape[1])), x, x**2])
