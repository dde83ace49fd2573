"""One iteration of any of the paper's algorithms, as published or corrected."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.differences import NUDGE
from pymc_ssvn.core.interface import Array, Points, Target
from pymc_ssvn.core.linalg import diagonals, positive_definite, square_root
from pymc_ssvn.stein import flows
from pymc_ssvn.stein.hessian import SteinHessian
from pymc_ssvn.stein.kernels import Interaction, Kernel
from pymc_ssvn.stein.solvers import Solver

FIRST_ORDER, NEWTON = ("svgd", "ssvgd"), ("svn", "svn-block", "ssvn")
CORRECTIONS = (None, "damping", "drift")
NEWTON_STEP = 0.1
DRIFT_STEP = 0.02  # the estimate of the divergence is too noisy for a longer step
STABLE_SHARE = 0.25  # of the inverse stiffness; Euler's method breaks down at 2


@dataclass(frozen=True)
class Dynamics:
    """One of the paper's algorithms, with its options."""

    method: str
    solver: Callable[[SteinHessian], Solver]
    kernel: Kernel
    step_size: float | None
    damping: float
    correction: str | None
    keeps_variance: bool = False

    @property
    def needs_curvature(self) -> bool:
        return self.method in NEWTON or self.kernel.curvature_metric or self.step_size is None

    def evaluate(self, target: Target, position: Array) -> Points:
        if not self.needs_curvature:
            return Points(position, *target.gradient(position), np.empty((len(position), 0, 0)))
        points = target.expand(position)
        return Points(position, points.logp, points.gradient, positive_definite(points.curvature))

    def displacement(
        self, target: Target, points: Points, progress: float, rng: np.random.Generator
    ) -> Array:
        """Return each particle's move. `progress` is the share of tuning that is done."""
        kernel, gradient = self.kernel(points.position, points.curvature), points.gradient
        if self.method in FIRST_ORDER:
            step = self.step_size or _stable_step(kernel, points)
            if self.method == "svgd":
                return flows.svgd(kernel, gradient, step)
            return flows.ssvgd(kernel, gradient, step, rng)
        if self.correction == "drift":
            return self._with_full_drift(target, kernel, points, rng)
        if self.correction == "damping" and progress > 0.5:
            return self._towards_ssvgd(kernel, points, 2 * progress - 1, rng)
        step = self.step_size or NEWTON_STEP
        if self.method == "svn-block":
            hessian = SteinHessian(kernel, points.curvature, self.damping)
            return flows.svn_block(hessian, gradient, step)
        solver = self._solver(kernel, points, self.damping)
        if self.method == "svn":
            return flows.svn(kernel, gradient, solver, step)
        noise_time = flows.steady_noise_time(step) if self.keeps_variance else step
        return flows.ssvn(kernel, gradient, solver, step, rng, noise_time)

    def _solver(self, kernel: Interaction, points: Points, damping: float) -> Solver:
        return self.solver(SteinHessian(kernel, points.curvature, damping))

    def _towards_ssvgd(
        self, kernel: Interaction, points: Points, progress: float, rng: np.random.Generator
    ) -> Array:
        """Take a step of sSVN with so much damping that it ends as sSVGD.

        Damping λ shrinks the diffusion to K / λ, so the step grows with λ to make up for it.
        """
        final_step = _stable_step(kernel, points)
        if progress >= 1:
            return flows.ssvgd(kernel, points.gradient, final_step, rng)
        added = 1e-4 ** (1 - progress) * 100**progress / final_step
        solver = self._solver(kernel, points, self.damping + added)
        step = (self.step_size or NEWTON_STEP) + added * final_step
        return flows.ssvn(kernel, points.gradient, solver, step, rng)

    def _with_full_drift(
        self, target: Target, kernel: Interaction, points: Points, rng: np.random.Generator
    ) -> Array:
        """Drift by D∇logp + ∇·D, with the divergence estimated along one random direction."""
        step, n = self.step_size or DRIFT_STEP, len(points)
        root = square_root(points.curvature.mean(axis=0))
        noise = rng.choice([-1.0, 1.0], points.position.shape)
        # E[direction covectorᵀ] is the identity, and the direction follows the posterior's scales.
        direction, covector = np.linalg.solve(root.T, noise.T).T, noise @ root.T
        solver = self._solver(kernel, points, self.damping)
        nudged = self.evaluate(target, points.position + NUDGE * direction)
        nudged_kernel = self.kernel(nudged.position, nudged.curvature)
        nudged_solver = self._solver(nudged_kernel, nudged, self.damping)
        change = flows.diffuse(nudged_kernel, nudged_solver, covector)
        change -= flows.diffuse(kernel, solver, covector)
        pull = step * kernel.gram @ points.gradient / n
        diffusion = kernel.gram @ solver.solve_with_noise(pull, np.sqrt(2 * step / n), rng)
        return diffusion + step * change / NUDGE


def _stable_step(kernel: Interaction, points: Points) -> float:
    """A first-order step that suits the posterior's stiffest direction, whatever its units."""
    steepest = np.linalg.eigvalsh(points.curvature)[:, -1]
    stiffness = np.abs(kernel.gram) @ steepest / len(points)
    return STABLE_SHARE / float((stiffness + diagonals(kernel.gradient_blocks).sum(axis=1)).max())
