"""The paper's five flows. Each returns the displacement of every particle in one iteration."""

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import square_root
from pymc_ssvn.stein.hessian import SteinHessian
from pymc_ssvn.stein.kernels import Interaction
from pymc_ssvn.stein.solvers import Solver


def svgd_direction(kernel: Interaction, gradient: Array) -> Array:
    return kernel.gram @ gradient / len(gradient) + kernel.repulsion


def svgd(kernel: Interaction, gradient: Array, step: float) -> Array:
    return step * svgd_direction(kernel, gradient)


def ssvgd(kernel: Interaction, gradient: Array, step: float, rng: np.random.Generator) -> Array:
    noise = square_root(kernel.gram) @ rng.standard_normal(gradient.shape)
    return svgd(kernel, gradient, step) + np.sqrt(2 * step / len(gradient)) * noise


def svn(kernel: Interaction, gradient: Array, solver: Solver, step: float) -> Array:
    return kernel.gram @ solver.solve(svgd(kernel, gradient, step))


def svn_block(hessian: SteinHessian, gradient: Array, step: float) -> Array:
    direction = svgd(hessian.kernel, gradient, step)
    return np.linalg.solve(hessian.diagonal_blocks(), direction[..., None])[..., 0]


def ssvn(
    kernel: Interaction,
    gradient: Array,
    solver: Solver,
    step: float,
    rng: np.random.Generator,
    noise_time: float | None = None,
) -> Array:
    """Move by sSVN, with noise of covariance 2 `noise_time` D. In the paper that is `step`."""
    noise = np.sqrt(2 * (step if noise_time is None else noise_time) / len(gradient))
    return kernel.gram @ solver.solve_with_noise(svgd(kernel, gradient, step), noise, rng)


def steady_noise_time(step: float) -> float:
    """Return the noise that keeps a Gaussian's variance at any step; the paper's inflates it."""
    return step * (1 - step / 2)


def diffuse(kernel: Interaction, solver: Solver, vectors: Array) -> Array:
    """Multiply by sSVN's diffusion matrix, D = N K H⁻¹ K."""
    return kernel.gram @ solver.solve(kernel.gram @ vectors) / len(vectors)
