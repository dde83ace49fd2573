"""The damped Stein Hessian, as a matrix or as an operator."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import apply, square_root, upper_indices
from pymc_ssvn.stein.kernels import Interaction


@dataclass(frozen=True)
class SteinHessian:
    """H = k G k / N + B + λ k, on arrays with a row for each of N particles.

    k is the Gram matrix and λ the damping. G, the curvature, and B, the kernel's gradient
    blocks, are block diagonal.
    """

    kernel: Interaction
    curvature: Array
    damping: float

    def __matmul__(self, vectors: Array) -> Array:
        gram = self.kernel.gram
        inner = apply(self.curvature, gram @ vectors) / len(gram) + self.damping * vectors
        return gram @ inner + apply(self.kernel.gradient_blocks, vectors)

    def upper_triangle(self) -> Array:
        """The Nd x Nd matrix, ordered by axis and then by particle; the lower part is not set.

        In this order each block is k diag(G_ij) k, so a row of blocks is one matrix product.
        """
        gram, (n, dim, _) = self.kernel.gram, self.curvature.shape
        matrix, particles = np.empty((dim * n, dim * n)), np.arange(n)
        for i in range(dim):
            right = (self.curvature[:, i, i:, None] / n) * gram[:, None, :]
            right[particles, 0, particles] += self.damping
            np.matmul(gram, right.reshape(n, -1), out=matrix[i * n : (i + 1) * n, i * n :])
        rows, columns = upper_indices(dim)
        blocks = self.kernel.gradient_blocks[:, rows, columns].T
        matrix[rows[:, None] * n + particles, columns[:, None] * n + particles] += blocks
        return matrix

    def diagonal_blocks(self) -> Array:
        n, dim, _ = self.curvature.shape
        smoothed = (self.kernel.gram**2 @ self.curvature.reshape(n, -1)).reshape(n, dim, dim)
        return smoothed / n + self.kernel.gradient_blocks + self.damping * np.eye(dim)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw from N(0, H) term by term, without forming H."""
        gram, (n, dim, _) = self.kernel.gram, self.curvature.shape
        first, second, third = rng.standard_normal((3, n, dim))
        return (
            gram @ apply(square_root(self.curvature), first) / np.sqrt(n)
            + apply(square_root(self.kernel.gradient_blocks), second)
            + np.sqrt(self.damping) * square_root(gram) @ third
        )
