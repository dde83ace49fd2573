"""Two ways to solve with the Stein Hessian and to draw from N(0, H⁻¹)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import LinearOperator, cg

from pymc_ssvn.core.cost import Cost
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import apply, square_root
from pymc_ssvn.stein.hessian import SteinHessian

JITTERS = (1e-12, 1e-9, 1e-6, 1e-3)  # tried in turn, until a factorisation succeeds
LARGEST_FOR_CHOLESKY = 1024  # in particles times dimensions, which takes about 15 ms


class Solver(Protocol):
    """Solves with the Stein Hessian H."""

    def solve(self, vectors: Array) -> Array:
        """Return H⁻¹ v."""

    def solve_with_noise(self, vectors: Array, noise: float, rng: np.random.Generator) -> Array:
        """Return H⁻¹ v plus `noise` times a draw from N(0, H⁻¹)."""


class Cholesky:
    """Solves by one factor, H = L Lᵀ, which gives both the drift and the noise."""

    def __init__(self, hessian: SteinHessian) -> None:
        self._factor = _factorise(hessian.upper_triangle)

    def solve(self, vectors: Array) -> Array:
        return self._solve(vectors, 0.0)

    def solve_with_noise(self, vectors: Array, noise: float, rng: np.random.Generator) -> Array:
        return self._solve(vectors, noise * rng.standard_normal(vectors.size))

    def _solve(self, vectors: Array, perturbation: Array | float) -> Array:
        half = blas.dtrsv(self._factor, vectors.T.ravel(), lower=1) + perturbation
        return blas.dtrsv(self._factor, half, lower=1, trans=1).reshape(vectors.T.shape).T


class ConjugateGradients:
    """Solves with no matrix. The noise comes from perturbing the right-hand side by N(0, H).

    H is scaled by its diagonal blocks, which is exact for particles that are far apart. What
    remains is preconditioned as one N x N matrix shared by all axes, which is nearly exact for
    particles of equal curvature.
    """

    def __init__(
        self, hessian: SteinHessian, tolerance: float = 1e-5, max_iterations: int = 1000
    ) -> None:
        self._hessian, self._tolerance, self._max_iterations = hessian, tolerance, max_iterations
        self._scale = np.linalg.inv(square_root(hessian.diagonal_blocks()))
        self._coupling = _factorise(self._shared_coupling)

    def solve(self, vectors: Array) -> Array:
        scale, shape, size = self._scale, vectors.shape, vectors.size

        def product(flat: Array) -> Array:
            return apply(scale, self._hessian @ apply(scale.mT, flat.reshape(shape)))

        def precondition(flat: Array) -> Array:
            return lapack.dpotrs(self._coupling, flat.reshape(shape), lower=1)[0]

        solution, _ = cg(
            LinearOperator((size, size), product, dtype=float),
            apply(scale, vectors).ravel(),
            M=LinearOperator((size, size), precondition, dtype=float),
            rtol=self._tolerance,
            maxiter=self._max_iterations,
        )
        return apply(scale.mT, solution.reshape(shape))

    def solve_with_noise(self, vectors: Array, noise: float, rng: np.random.Generator) -> Array:
        return self.solve(vectors + noise * self._hessian.draw(rng))

    def _shared_coupling(self) -> Array:
        hessian, (n, dim, _) = self._hessian, self._scale.shape
        inverse_blocks, gram = self._scale.mT @ self._scale, hessian.kernel.gram
        reference = inverse_blocks.mean(axis=0)

        def size(blocks: Array) -> Array:
            return np.maximum(np.einsum("...ij,ij->...", blocks, reference), 0)

        coupling = (gram * size(hessian.curvature)) @ gram / n
        coupling += hessian.damping * size(np.eye(dim)) * gram
        coupling += np.diag(size(hessian.kernel.gradient_blocks))
        scale = np.sqrt(np.diag(coupling))
        return coupling / scale / scale[:, None]


SOLVERS: dict[str, Callable[[SteinHessian], Solver]] = {
    "cholesky": Cholesky,
    "cg": ConjugateGradients,
}


def is_cholesky_cheap(n_particles: int, dim: int, gradient: Cost) -> bool:
    """Whether the factor adds little to a cycle: it is small, or cheaper than the gradients."""
    size = n_particles * dim
    return size <= LARGEST_FOR_CHOLESKY or size**3 / 80 < gradient.of(n_particles)


def _factorise(upper_triangle: Callable[[], Array]) -> Array:
    """Factorise in place, building the matrix again with more jitter whenever that fails."""
    for jitter in JITTERS:
        matrix = upper_triangle()
        matrix.flat[:: len(matrix) + 1] *= 1 + jitter
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The Stein Hessian is not positive definite.")
