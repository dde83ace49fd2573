"""Hamiltonian Monte Carlo, with a step that shortens where the posterior is stiff."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymc_ssvn.chain.metropolis import Candidates, Trajectories
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.modes.affine import AffineMaps

MOST_LEAPFROGS = 512  # before any refinement
SHORTEST = 0.2  # of the longest trajectory; lengths vary, so that no direction keeps coming back
DIVERGENT_ERROR = 1000  # of the energy, as in NUTS; a trajectory that falls so far is abandoned
TOLERATED_ERROR = 4  # a larger one would nearly always be rejected, so a finer step is tried
REFINEMENTS = (1, 3, 9, 27)


class Metric(Protocol):
    """A square root R of the inverse mass matrix."""

    def unwhiten(self, rows: Array) -> Array:
        """R v for each row."""

    def whiten_gradient(self, rows: Array) -> Array:
        """Rᵀ g for each row."""


@dataclass(frozen=True)
class Phase(States):
    """Points in phase space."""

    gradient: Array
    momentum: Array

    @property
    def energy(self) -> Array:
        return squared_norms(self.momentum) / 2 - self.logp


@dataclass(frozen=True)
class _Mapped:
    """The main mode's metric, mapped into each row's own mode."""

    metric: Metric
    maps: AffineMaps
    modes: Index

    def unwhiten(self, rows: Array) -> Array:
        return self.maps.stretched(self.metric.unwhiten(rows), self.modes)

    def whiten_gradient(self, rows: Array) -> Array:
        return self.metric.whiten_gradient(self.maps.stretched(rows, self.modes, transposed=True))


@dataclass(frozen=True)
class HMC:
    """Proposes the ends of trajectories. With `maps`, each must end in the mode where it began."""

    metric: Metric
    step_size: float
    most_steps: float
    maps: AffineMaps | None = None
    refinements: tuple[int, ...] = REFINEMENTS

    def in_modes(self, maps: AffineMaps) -> "HMC":
        return replace(self, maps=maps if len(maps) > 1 else None)

    def impatient(self) -> "HMC":
        """Refine once at most. Where the step does not suit, that is ten times as quick."""
        return replace(self, refinements=self.refinements[:2])

    @property
    def typical_steps(self) -> float:
        return (self.most_steps * (1 + SHORTEST) + 1) / 2

    def n_steps(self, rng: np.random.Generator) -> int:
        return int(self.most_steps * (1 - (1 - SHORTEST) * rng.random())) + 1

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates:
        """Follow each trajectory with the coarsest step that keeps its energy.

        This is delayed rejection (Modi, Barnett and Carpenter 2024): it is reversible if each
        coarser step fails on the way back too.
        """
        position, gradient = walkers.position[rows], walkers.gradient(rows)
        start = Phase(position, walkers.logp[rows], gradient, rng.standard_normal(position.shape))
        modes = np.zeros_like(rows) if self.maps is None else self.maps.assign(position)
        n_steps, n_taken, finest = self.n_steps(rng), np.zeros(len(rows)), np.ones(len(rows))

        def attempt(state: Phase, rows: Index, refinement: int) -> tuple[Phase, Array]:
            metric = self.metric
            if self.maps is not None:
                metric = _Mapped(metric, self.maps, modes[rows])
            step = self.step_size / refinement
            n_taken[rows] += n_steps * refinement
            return leapfrog(walkers.target, state, metric, step, n_steps * refinement)

        end, error = attempt(start, rows := np.arange(len(rows)), 1)
        for level, refinement in enumerate(self.refinements[1:], start=1):
            if not len(rows := rows[np.abs(error[rows]) > TOLERATED_ERROR]):
                break
            finer, error[rows] = attempt(start[rows], rows, refinement)
            finest[rows] = refinement
            end, kept = end.with_rows(rows, finer), rows[np.abs(error[rows]) <= TOLERATED_ERROR]
            for coarser in self.refinements[:level]:
                if len(kept):
                    back = replace(end[kept], momentum=-end.momentum[kept])
                    is_reversible = _fail_on_the_way_back(attempt(back, kept, coarser)[1])
                    error[kept[~is_reversible]], kept = np.nan, kept[is_reversible]
        is_kept = np.abs(error) <= TOLERATED_ERROR
        if self.maps is not None:
            is_kept &= self.maps.assign(end.position) == modes
        log_ratio, diverged = np.where(is_kept, -error, -np.inf), np.abs(error) > DIVERGENT_ERROR
        made = Trajectories(
            energy := start.energy, energy + error, n_taken, self.step_size / finest
        )
        return Candidates(end.position, end.logp, end.gradient, log_ratio, diverged, made)


def _fail_on_the_way_back(errors: Array) -> np.ndarray:
    return np.abs(errors) > TOLERATED_ERROR


def leapfrog(
    target: Target,
    start: Phase,
    metric: Metric,
    step: Array | float,
    n_steps: int,
    on_step: Callable[[Array], None] = lambda drift: None,
) -> tuple[Phase, Array]:
    """Integrate Hamilton's equations, and return the ends and their errors in energy.

    An error is NaN at a wall, which no step can soften. `step` may be a column. `on_step` is shown
    each move, in the whitened space.
    """
    energy, position, lowest = start.energy, start.position, start.logp
    floor = -energy - DIVERGENT_ERROR
    # `drift` is the momentum half a step ahead, times the step.
    drift = step * (start.momentum + step / 2 * metric.whiten_gradient(start.gradient))
    for _ in range(n_steps):
        on_step(drift)
        position = position + metric.unwhiten(drift)
        logp, gradient = target.gradient(position)
        drift += (kick := step * step * metric.whiten_gradient(gradient))
        if (fallen := logp < floor).any():  # it is abandoned, and NaN costs no call
            logp = np.where(np.isnan(position[:, 0]), lowest, logp)
            drift[fallen] = np.nan
        lowest = np.fmin(lowest, logp)
        if fallen.all():
            break
    end = Phase(position, logp, gradient, (drift - kick / 2) / step)
    error = end.energy - energy
    error = np.where(lowest >= floor - np.minimum(error, 0), error, np.inf)
    return end, np.where(lowest > -np.inf, error, np.nan)
