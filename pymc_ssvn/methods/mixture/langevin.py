"""The mixture's local components: Gaussians that each cover a patch of the posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import Array, Index, Points, Rows
from pymc_ssvn.core.linalg import ROUNDING, apply, row_chunks, squared_norms, upper_indices

TIMES = np.array([500, 0.5, 0.05])  # in units of the posterior's overall covariance
LARGEST_EXPANDED_TERM = 1e10  # keeps the rounding error of a log density near 1e-6


@dataclass(frozen=True)
class LangevinGaussians(Rows):
    """A batch of Gaussians, each with covariance `root @ root.T`. `whiten` is root's inverse."""

    centre: Array
    root: Array
    whiten: Array
    log_peak: Array
    quadratic: Array  # the coefficients of x_i x_j, for i <= j, in the log density

    @classmethod
    def around(cls, points: Points, overall: Gaussian) -> Self:
        """Make one for each point and each of `TIMES`: where Langevin dynamics would carry it.

        The longest time gives the stochastic Newton proposal. Shorter ones still redraw the stiff
        directions but stay close in the soft ones, along which a ridge bends.
        """
        dim = len(overall.mean)
        values, axes = np.linalg.eigh(overall.root.T @ points.curvature @ overall.root)
        out, back = overall.root @ axes, axes.mT @ overall.inverse_root
        rate = np.maximum(np.abs(values), ROUNDING)[:, None]
        decay = -np.expm1(-rate * TIMES[:, None])
        # Where the curvature is negative, the drift would lead down a funnel's neck.
        slope = apply(out.mT, points.gradient) * (values > 0)
        centre = points.position[:, None] + (decay / rate * slope[:, None]) @ out.mT
        scale = np.sqrt(decay * (2 - decay) / rate)
        whiten = (back[:, None] / scale[..., None]).reshape(-1, dim, dim)
        i, j = upper_indices(dim)
        return cls(
            centre.reshape(-1, dim),
            (out[:, None] * scale[:, :, None]).reshape(-1, dim, dim),
            whiten,
            -overall.log_volume - np.log(np.sqrt(2 * np.pi) * scale).sum(axis=2).ravel(),
            (whiten.mT @ whiten)[:, i, j] * np.where(i == j, -0.5, -1),
        )

    def draw(self, chosen: Index, rng: np.random.Generator) -> Array:
        """Draw one point from each of the `chosen` local components."""
        dim = self.centre.shape[1]
        offset = rng.standard_normal((len(chosen), dim))
        for rows in row_chunks(len(chosen), dim**2):
            offset[rows] = apply(self.root[chosen[rows]], offset[rows])
        return self.centre[chosen] + offset

    def own_log_densities(self, position: Array) -> Array:
        """The density of each component at one position of its own."""
        return self.log_peak - squared_norms(apply(self.whiten, position - self.centre)) / 2

    def log_densities(self, position: Array, out: Array) -> None:
        """Fill `out`, which has a row for each component and a column for each position."""
        origin, coefficients, delicate = self._polynomials
        x = (position - origin).T.copy()
        i, j = upper_indices(len(x))
        np.matmul(coefficients, np.concatenate([x[i] * x[j], x, np.ones_like(x[:1])]), out=out)
        if len(delicate):
            whitened = (position - self.centre[delicate, None]) @ self.whiten[delicate].mT
            out[delicate] = self.log_peak[delicate, None] - squared_norms(whitened) / 2

    @cached_property
    def _polynomials(self) -> tuple[Array, Array, Index]:
        """Expand the log densities, so that all of them are one matrix product.

        Also lists the local components whose terms would cancel too badly for that.
        """
        origin = self.centre[np.argmax(self.log_peak)]
        offset = self.centre - origin
        whitened = apply(self.whiten, offset)
        constant = self.log_peak - squared_norms(whitened) / 2
        coefficients = np.column_stack([self.quadratic, apply(self.whiten.mT, whitened), constant])
        reach = np.abs(offset) + np.sqrt(squared_norms(self.root))
        largest_term = squared_norms(apply(np.abs(self.whiten), reach))
        return origin, coefficients, np.flatnonzero(largest_term > LARGEST_EXPANDED_TERM)
