"""Cholesky factors of bands with dense borders, in time linear in a band's length."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_ssvn.core.interface import Array, Rows
from pymc_ssvn.core.linalg import apply, diagonals

DAMPINGS = np.logspace(-3, 6, 10)  # relative to the diagonal, until a matrix is definite


@dataclass(frozen=True)
class BorderedCholesky(Rows):
    """For each row, H = L Lᵀ with L = [[band, 0], [cross, corner]]."""

    band: Array  # each is the transpose of LAPACK's lower form
    cross: Array
    corner_inverse: Array
    diagonal: Array  # of H
    log_determinant: Array  # of L; not finite where there is no factor

    def whiten_gradient(self, gradient: Array) -> Array:
        """L⁻¹ g."""
        n = self.band.shape[1]
        first = _solve(self.band, gradient[:, :n], "N")
        last = apply(self.corner_inverse, gradient[:, n:] - apply(self.cross, first))
        return np.concatenate([first, last], axis=1)

    def unwhiten(self, residual: Array) -> Array:
        """L⁻ᵀ u."""
        n = self.band.shape[1]
        last = residual[:, None, n:] @ self.corner_inverse
        first = _solve(self.band, residual[:, :n] - (last @ self.cross)[:, 0], "T")
        return np.concatenate([first, last[:, 0]], axis=1)

    def whiten(self, offset: Array) -> Array:
        """Lᵀ x."""
        n = self.band.shape[1]
        first = apply(self.cross.mT, offset[:, n:])
        for lag in range(self.band.shape[2]):
            first[:, : n - lag] += self.band[:, : n - lag, lag] * offset[:, lag:n]
        last = np.linalg.solve(self.corner_inverse.mT, offset[:, n:, None])[..., 0]
        return np.concatenate([first, last], axis=1)


def factorise(band: Array, border: Array) -> BorderedCholesky:
    """Factorise a batch of matrices H.

    `border` has the last rows of each H. An indefinite matrix is damped.
    """
    n, own = band.shape[1], np.arange(border.shape[1])
    diagonal = np.abs(np.hstack([band[..., 0], border[:, own, n + own]]))
    factors = _attempt(band, border, diagonal)
    for damping in DAMPINGS:
        if not (rows := ~np.isfinite(factors.log_determinant)).any():
            break
        band[..., 0], border[:, own, n + own] = np.hsplit((1 + damping) * diagonal, [n])
        factors = factors.with_rows(rows, _attempt(band[rows], border[rows], diagonal[rows]))
    return factors


def _attempt(band: Array, border: Array, diagonal: Array) -> BorderedCholesky:
    n = band.shape[1]
    if band.shape[2] == 1:
        factor = np.sqrt(band)
    else:
        factor = np.array([_or_nan(*lapack.dpbtrf(one.T, lower=1)).T for one in band])
    cross, corner = border[..., :n], border[..., n:]
    if border.shape[1]:
        cross = _solve(factor, cross.mT, "N").mT
        roots = (_or_nan(*lapack.dpotrf(one, lower=1)) for one in corner - cross @ cross.mT)
        corner = np.array([lapack.dtrtri(root, lower=1)[0] for root in roots])
    log_determinant = np.log(factor[..., 0]).sum(axis=1) - np.log(diagonals(corner)).sum(axis=1)
    return BorderedCholesky(factor, cross, corner, diagonal, log_determinant)


def _or_nan(factor: Array, failed: int) -> Array:
    return factor * np.nan if failed else factor


def _solve(bands: Array, values: Array, transpose: str) -> Array:
    if bands.shape[2] == 1:
        return values / (bands if values.ndim == 3 else bands[..., 0])
    pairs = zip(bands, values, strict=True)
    return np.array([lapack.dtbtrs(band.T, value, "L", transpose)[0] for band, value in pairs])
