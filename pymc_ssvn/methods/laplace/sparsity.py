"""Finds the latent field's Hessian to be a band with a border, and takes it in few gradients.

That shape covers groups (a narrow band), time series and lattices (a wider one), and shared
coefficients or the smaller of two crossed factors (the border).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import row_chunks

MOST_PRODUCTS = 200  # beyond which the border is too large to factorise for each draw
LEAST_CHANGE = 1e-9  # relative to the largest change that a nudge makes
RELATIVE_NUDGE = 1e-3  # relative; short of most walls, and far beyond rounding


@dataclass(frozen=True)
class Sparsity:
    """The pattern of a Hessian. `axes` lists the band's coordinates, and then the border's.

    Those of one colour share no row, so one difference of gradients gives all their columns
    (Curtis, Powell and Reid 1974).
    """

    axes: Index
    colours: Index
    rows: Index  # of the band's non-zeros, on or below the diagonal
    columns: Index
    n_band: int

    @classmethod
    def find(
        cls, gradient: Callable[[Array], Array], at: Array, axes: Index, most: int = MOST_PRODUCTS
    ) -> Self | None:
        """Find the pattern over `axes` at a generic point, unless it needs over `most` colours."""
        if (pattern := _pattern(gradient, at, axes, most)) is None:
            return None
        degree = pattern.sum(axis=1)
        by_degree = np.argsort(-degree, kind="stable")
        options = []
        for n_border in range(min(most, len(axes))):
            if n_border and degree[by_degree[n_border - 1]] == degree[by_degree[n_border]]:
                continue
            band = np.sort(by_degree[n_border:])
            band = band[reverse_cuthill_mckee(pattern[band][:, band], symmetric_mode=True)]
            inner = pattern[band][:, band]
            if n_border + inner.sum(axis=1).max() <= most:
                colours = _colours(inner)
                colours = np.append(colours, colours.max() + 1 + np.arange(n_border))
                order, lower = np.append(band, by_degree[:n_border]), sparse.tril(inner).tocoo()
                options.append(cls(axes[order], colours, lower.row, lower.col, len(band)))
        best = min(options, key=lambda option: (option.n_products, option.width), default=None)
        return best if best is not None and best.n_products <= most else None

    @cached_property
    def n_products(self) -> int:
        return int(self.colours.max()) + 1

    @cached_property
    def width(self) -> int:
        return int((self.rows - self.columns).max())

    def displaced(self, position: Array, steps: Array) -> Array:
        """For each row, the position itself and then a copy for each colour."""
        moved = np.repeat(position[:, None], self.n_products + 1, axis=1)
        moved[:, self.colours + 1, self.axes] += steps
        return moved

    def curvature(self, gradients: Array, steps: Array) -> tuple[Array, Array]:
        """Minus each Hessian's band and border, from the gradients at the displaced positions."""
        change, n = gradients[:, :1] - gradients[:, 1:], self.n_band
        band = np.zeros((len(steps), n, self.width + 1))
        entries = change[:, self.colours[self.columns], self.rows] / steps[:, self.columns]
        band[:, self.columns, self.rows - self.columns] = entries
        return band, change[:, self.colours[n:]] / steps[:, n:, None]

    def diagonal(self, values: Array) -> tuple[Array, Array]:
        """The band and border of diagonal matrices."""
        n, own = self.n_band, np.arange(self.n_band, len(self.axes))
        band = values[:, :n, None] * (np.arange(self.width + 1) == 0)
        return band, values[:, None] * (own[:, None] == np.arange(len(self.axes)))


def _pattern(
    gradient: Callable[[Array], Array], at: Array, axes: Index, most: int
) -> sparse.csr_array | None:
    """Which gradients change when each coordinate moves."""
    here, parts, n_dense = gradient(at[None])[:, axes], [], 0
    for rows in row_chunks(len(axes), len(at)):
        moved = np.repeat(at[None], len(axes[rows]), axis=0)
        nudges = RELATIVE_NUDGE * np.maximum(np.abs(at[axes[rows]]), 1)
        moved[np.arange(len(moved)), axes[rows]] += nudges
        change = np.abs(gradient(moved)[:, axes] - here)
        changed = change > LEAST_CHANGE * change.max(axis=1, keepdims=True)
        parts.append(sparse.csr_array(changed))
        if (n_dense := n_dense + int(np.sum(changed.sum(axis=1) > most))) > most:
            return None
    pattern = sparse.vstack(parts)
    return sparse.csr_array(pattern + pattern.T + sparse.eye_array(len(axes), dtype=bool))


def _colours(pattern: sparse.csr_array) -> Index:
    """Colour the columns greedily, so that no two of one colour share a row."""
    conflicts, colours = pattern @ pattern, np.full(pattern.shape[0], -1)
    for column, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[column] = next(colour for colour in count() if colour not in taken)
    return colours
