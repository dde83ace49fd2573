"""Small operations on stacks of symmetric matrices."""

from functools import cache

import numpy as np

from pymc_ssvn.core.interface import Array, Index

TINY = 1e-100  # keeps a spread of zero from being divided by
ROUNDING = 1e-12  # relative: what is smaller than this is taken for zero
LOG_LARGEST = 700  # of a float; it stands in for an infinite log
CACHE_SIZED = 2**16  # elements in a temporary array


def row_chunks(n_rows: int, row_size: int, least: int = 0) -> list[slice]:
    """Split rows into chunks that fit the cache.

    `least` is for a product with a large matrix, which is read once for each chunk.
    """
    size = max(CACHE_SIZED // row_size, least, 32)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


@cache
def upper_indices(dim: int) -> tuple[Index, Index]:
    return np.triu_indices(dim)


def symmetrised(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def from_eigen(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def squared_norms(vectors: Array) -> Array:
    return np.vecdot(vectors, vectors)


def unitless_eigh(matrices: Array, least_diagonal: Array | float = 0.0) -> tuple[Array, ...]:
    """Diagonalise after scaling to a unit diagonal, so that the units of the axes do not matter.

    Returns the scale of each axis, and the eigenvalues and eigenvectors of the scaled matrices.
    """
    diagonal = np.maximum(np.abs(diagonals(matrices)), least_diagonal)
    scale = np.sqrt(np.where(diagonal > 1e-150, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrices / scale[..., None] / scale[..., None, :])
    return scale, values, vectors


def positive_part(matrices: Array) -> Array:
    scale, values, vectors = unitless_eigh(matrices)
    return from_eigen(np.maximum(values, 0), scale[..., None] * vectors)


def positive_definite(matrices: Array, floor: float = 1e-10) -> Array:
    """Flip negative eigenvalues and raise those near zero."""
    scale, values, vectors = unitless_eigh(matrices)
    return from_eigen(np.maximum(np.abs(values), floor), scale[..., None] * vectors)


def furthest_axis(position: Array, cloud: Array) -> int:
    """Find the axis on which a position lies furthest from a cloud of points, for its spread."""
    return int((np.abs(position - cloud.mean(axis=0)) / (cloud.std(axis=0) + TINY)).argmax())


def square_root(matrices: Array) -> Array:
    """Return R with R Rᵀ = A, also where A is singular or slightly indefinite by rounding."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        scale, values, vectors = unitless_eigh(matrices, 1e-140)
        return scale[..., None] * vectors * np.sqrt(np.maximum(values, 1e-14))[..., None, :]
