"""The kernel Stein discrepancy, and the draws that greedily minimise it (Riabiz et al. 2022)."""

import numpy as np

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import square_root, squared_norms


def whitened(position: Array, gradient: Array) -> tuple[Array, Array]:
    """Rescale so that two typical draws are about 1 apart, whatever the model's own units."""
    centred = position - position.mean(axis=0)
    root = square_root(2 * position.shape[1] * centred.T @ centred / len(position))
    return np.linalg.solve(root, centred.T).T, gradient @ root


def stein_kernel(position: Array, gradient: Array, other: Array, its_gradient: Array) -> Array:
    """The Langevin Stein operator on both sides of (1 + |x - y|²)^(-1/2), row by row."""
    offset = position - other
    base = 1 + (squared := squared_norms(offset))
    middle = position.shape[-1] + np.sum((gradient - its_gradient) * offset, axis=-1)
    alignment = np.sum(gradient * its_gradient, axis=-1)
    return (alignment + (middle - 3 * squared / base) / base) / np.sqrt(base)


def greedy_rows(position: Array, gradient: Array, n: int) -> Index:
    """`n` distinct rows, each of which gives the least discrepancy with those before it."""
    objective, rows = stein_kernel(position, gradient, position, gradient) / 2, []
    for _ in range(n):
        rows.append(row := objective.argmin())
        objective += stein_kernel(position, gradient, position[row], gradient[row])
        objective[row] = np.inf
    return np.array(rows)
