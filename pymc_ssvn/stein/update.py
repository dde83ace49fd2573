"""The paper's sSVN update, made free of units and safe to run unattended."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_ssvn.core.interface import Array, Points, States, Target
from pymc_ssvn.core.linalg import diagonals, from_eigen, square_root
from pymc_ssvn.stein.dynamics import Dynamics
from pymc_ssvn.stein.kernels import Kernel
from pymc_ssvn.stein.solvers import Cholesky, ConjugateGradients, is_cholesky_cheap

SHRINKINGS = 0.3 ** np.arange(4)  # of a step that loses too much logp


@dataclass(frozen=True)
class SteinUpdate:
    """Moves particles by sSVN, in coordinates whitened by a metric, where damping has no units.

    The `correction` is one of `sample_particles`. With `is_rough`, the particles only explore, so
    a rough solution of the linear system serves.
    """

    step_size: float
    damping: float
    solver: str
    correction: str | None = None
    is_rough: bool = True

    def __call__(
        self,
        target: Target,
        points: Points,
        rng: np.random.Generator,
        whitened: "Whitened | None" = None,
        progress: float = 1.0,
    ) -> States:
        """Return the new states. By default the metric is the particles' mean curvature."""
        try:
            whitened = whitened or Whitened(target, robust_mean(points.curvature))
            displacement = self.displacement(whitened, points, rng, progress)
        except np.linalg.LinAlgError:
            return States(points.position, points.logp)
        return move_safely(target, points, displacement)

    def displacement(
        self, whitened: "Whitened", points: Points, rng: np.random.Generator, progress: float = 1.0
    ) -> Array:
        """One step of the flow. `progress` is the share of tuning that is done."""
        is_cheap = is_cholesky_cheap(len(points), len(whitened.inverse), whitened.cost)
        is_dense = is_cheap if self.solver == "auto" else self.solver == "cholesky"
        rough = {"tolerance": 1e-2, "max_iterations": 30} if self.is_rough else {}
        solver = Cholesky if is_dense else partial(ConjugateGradients, **rough)  # type: ignore[arg-type]
        # The estimate of the divergence, which "drift" needs, is too noisy for a whole step.
        step = self.step_size / 10 if self.correction == "drift" else self.step_size
        kernel = Kernel(curvature_metric=False)
        dynamics = Dynamics("ssvn", solver, kernel, step, self.damping, self.correction, True)
        return (
            dynamics.displacement(whitened, whitened.view(points), progress, rng) @ whitened.inverse
        )


class Whitened(Target):
    """A target in coordinates whose metric is the identity, with a floor on its curvature."""

    def __init__(self, target: Target, metric: Array, least_curvature: float = 0.0) -> None:
        self._target, self._least_curvature, self.cost = target, least_curvature, target.cost
        self._root = square_root(metric)
        self.inverse = np.linalg.inv(self._root)

    def expand(self, position: Array) -> Points:
        return self.view(self._target.expand(position @ self.inverse))

    def view(self, points: Points) -> Points:
        """Express the target's own points in these coordinates."""
        curvature = self.inverse @ points.curvature @ self.inverse.T
        if self._least_curvature:
            values, vectors = np.linalg.eigh(curvature)
            curvature = from_eigen(np.maximum(np.abs(values), self._least_curvature), vectors)
        gradient = points.gradient @ self.inverse.T
        return Points(points.position @ self._root, points.logp, gradient, curvature)


def move_safely(target: Target, points: Points, displacement: Array) -> States:
    """Shrink each particle's step while it would lose more logp than chance explains."""
    position, logp = points.position.copy(), points.logp.copy()
    least = logp - 2 - 2 * np.sqrt(position.shape[1])
    rows = np.arange(len(points))
    for factor in SHRINKINGS:
        trial = position[rows] + factor * displacement[rows]
        trial_logp = target.logp(trial)
        is_fine = trial_logp > least[rows]
        position[rows[is_fine]], logp[rows[is_fine]] = trial[is_fine], trial_logp[is_fine]
        rows = rows[~is_fine]
    return States(position, logp)


def robust_mean(curvature: Array) -> Array:
    """Average the matrices, with any that is larger than the median one scaled down to it."""
    size = np.exp(np.log(diagonals(curvature)).mean(axis=1))
    return np.tensordot(np.minimum(np.median(size) / size, 1), curvature, 1) / len(size)
