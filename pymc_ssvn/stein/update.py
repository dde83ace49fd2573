"""The paper's sSVN update, made safe to run unattended."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import Array, Points, Target
from pymc_ssvn.core.linalg import diagonals, square_root
from pymc_ssvn.stein import flows
from pymc_ssvn.stein.hessian import SteinHessian
from pymc_ssvn.stein.kernels import Kernel
from pymc_ssvn.stein.solvers import Cholesky, ConjugateGradients, Solver, faster_solver

SHRINKINGS = 0.3 ** np.arange(4)


@dataclass(frozen=True)
class SteinUpdate:
    step_size: float
    damping: float
    solver: str

    def displacement(self, points: Points, rng: np.random.Generator) -> Array:
        """Work in coordinates whitened by the kernel's metric, where the damping has no units."""
        root = square_root(robust_mean(points.curvature))
        inverse = np.linalg.inv(root)
        kernel = Kernel(curvature_metric=False)(points.position @ root)
        hessian = SteinHessian(kernel, inverse @ points.curvature @ inverse.T, self.damping)
        solver: Solver
        name = faster_solver(*points.position.shape) if self.solver == "auto" else self.solver
        if name == "cholesky":
            solver = Cholesky(hessian)
        else:  # the particles only explore, so a rough solution serves
            solver = ConjugateGradients(hessian, tolerance=1e-2, max_iterations=30)
        noise_time = flows.steady_noise_time(self.step_size)
        gradient = points.gradient @ inverse.T
        return flows.ssvn(kernel, gradient, solver, self.step_size, rng, noise_time) @ inverse

    def __call__(
        self, target: Target, points: Points, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the new positions and their logp."""
        try:
            displacement = self.displacement(points, rng)
        except np.linalg.LinAlgError:  # the jumps will move the particles on from here
            return points.position, points.logp
        return move_safely(target, points, displacement)


def move_safely(target: Target, points: Points, displacement: Array) -> tuple[Array, Array]:
    """Shrink each particle's step while it would lose more logp than chance explains."""
    position, logp = points.position.copy(), points.logp.copy()
    least = logp - 2 - 2 * np.sqrt(position.shape[1])
    rows = np.arange(len(points))
    for factors in (SHRINKINGS[:1], SHRINKINGS[1:]):  # in two batches
        trial = position[rows] + factors[:, None, None] * displacement[rows]
        trial_logp = target.logp(trial.reshape(-1, position.shape[1])).reshape(len(factors), -1)
        fine = trial_logp > least[rows]
        moved = fine.any(axis=0)
        longest = fine.argmax(axis=0)[moved], np.flatnonzero(moved)
        position[rows[moved]], logp[rows[moved]] = trial[longest], trial_logp[longest]
        if not len(rows := rows[~moved]):
            break
    return position, logp


def robust_mean(curvature: Array) -> Array:
    """Scale down any matrix that is larger than the median one, so that none can dominate."""
    size = np.exp(np.log(diagonals(curvature)).mean(axis=1))
    return np.tensordot(np.minimum(np.median(size) / size, 1), curvature, 1) / len(size)
