"""The Cholesky factor of a band with a dense border, in time linear in the band's length."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from pymc_ssvn.core.interface import Array

DAMPINGS = (0, *np.logspace(-3, 6, 10))  # relative to the diagonal, until a matrix is definite


@dataclass(frozen=True)
class BorderedCholesky:
    """H = L Lᵀ for L = [[band, 0], [cross, corner]]."""

    band: Array  # in LAPACK's lower form
    cross: Array
    corner_inverse: Array
    diagonal: Array  # of H
    log_determinant: float  # of L

    @classmethod
    def of(cls, band: Array, border: Array) -> Self | None:
        """`border` has the last rows of H. An indefinite matrix is damped."""
        n, own = band.shape[1], np.arange(len(border))
        diagonal = np.abs(np.concatenate([band[0], border[own, n + own]]))
        for damping in DAMPINGS:
            if damping:
                band[0], border[own, n + own] = np.split((1 + damping) * diagonal, [n])
            factor, failed = lapack.dpbtrf(band, lower=1)
            cross, corner, inverse = border[:, :n], border[:, n:], border[:, n:]
            if len(border) and not failed:
                cross = lapack.dtbtrs(factor, cross.T, uplo="L")[0].T
                corner, failed = lapack.dpotrf(corner - cross @ cross.T, lower=1)
                inverse = lapack.dtrtri(corner, lower=1)[0]
            if not failed:
                log_determinant = np.log(factor[0]).sum() + np.log(corner.diagonal()).sum()
                if np.isfinite(log_determinant):
                    return cls(factor, cross, inverse, diagonal, float(log_determinant))
        return None

    def whiten_gradient(self, gradient: Array) -> Array:
        """L⁻¹ g."""
        n = self.band.shape[1]
        first = lapack.dtbtrs(self.band, gradient[:n], uplo="L")[0]
        return np.concatenate([first, self.corner_inverse @ (gradient[n:] - self.cross @ first)])

    def unwhiten(self, residual: Array) -> Array:
        """L⁻ᵀ u."""
        n = self.band.shape[1]
        last = residual[n:] @ self.corner_inverse
        first = lapack.dtbtrs(self.band, residual[:n] - last @ self.cross, uplo="L", trans="T")[0]
        return np.concatenate([first, last])

    def whiten(self, offset: Array) -> Array:
        """Lᵀ x."""
        n = self.band.shape[1]
        first = offset[n:] @ self.cross
        for lag, entries in enumerate(self.band):
            first[: n - lag] += entries[: n - lag] * offset[lag:n]
        return np.concatenate([first, np.linalg.solve(self.corner_inverse.T, offset[n:])])
