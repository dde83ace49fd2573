"""Hamiltonian Monte Carlo, with a step that shortens where the posterior is stiff."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_ssvn.chain.move import Candidate, vetoed
from pymc_ssvn.core.interface import Array, Leapfrogged, Target
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.proposal.low_rank import LowRankGaussian

TARGET_ACCEPTANCE = 0.8  # as in NUTS
MOST_LEAPFROGS = 256  # before any refinement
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
class Trajectories:
    """They last about a quarter turn in a direction of whitened standard deviation `reach`."""

    metric: Metric
    step_size: float
    reach: float = 1.0

    @property
    def typical_steps(self) -> float:
        return min(np.pi / 2 * self.reach / self.step_size, MOST_LEAPFROGS)

    def n_steps(self, rng: np.random.Generator) -> int:
        """Random, so that no direction keeps coming back to where it began."""
        return int(self.typical_steps * (0.5 + rng.random())) + 1


class _State(NamedTuple):
    position: Array
    logp: Array
    gradient: Array
    momentum: Array
    energy: Array


def _state(position: Array, logp: Array, gradient: Array, momentum: Array) -> _State:
    return _State(position, logp, gradient, momentum, squared_norms(momentum) / 2 - logp)


def trajectory(
    target: Target,
    position: Array,
    metric: Metric,
    steps: Array | float,
    n_steps: int,
    rng: np.random.Generator,
) -> Candidate:
    """Plain trajectories, for a batch. `steps` may be a column with a size for each."""
    start = _state(position, *target.gradient(position), rng.standard_normal(position.shape))
    end, _ = _leapfrog(target, start, metric, steps, n_steps, -np.inf)
    return Candidate(end.position, end.logp, end.gradient, vetoed(start.energy - end.energy))


def refined_trajectory(
    target: Target,
    position: Array,
    trajectories: Trajectories,
    rng: np.random.Generator,
    known: tuple[Array, Array] | None = None,
) -> tuple[Candidate, bool]:
    """Follow one trajectory with the coarsest step that keeps its energy.

    This is delayed rejection (Modi, Barnett and Carpenter 2023): it is reversible if each coarser
    step fails on the way back too. Also returns whether even the finest diverged.
    `known` saves evaluating logp and its gradient at the start.
    """
    logp, gradient = known or target.gradient(position)
    start = _state(position, logp, gradient, rng.standard_normal(position.shape))
    n_steps = trajectories.n_steps(rng)
    rejected = Candidate(position, logp, gradient, np.array([-np.inf]))

    def attempt(state: _State, refinement: int) -> tuple[_State, float]:
        """The end, and the size of the energy's error: NaN at a wall, which no step can soften."""
        energy, step = state.energy.item(), trajectories.step_size / refinement
        floor = -energy - DIVERGENT_ERROR
        end, lowest = _leapfrog(
            target, state, trajectories.metric, step, n_steps * refinement, floor
        )
        if lowest == -np.inf:
            return end, np.nan
        error = end.energy.item() - energy
        return end, abs(error) if lowest >= floor - min(error, 0) else np.inf

    for level, refinement in enumerate(REFINEMENTS):
        end, error = attempt(start, refinement)
        if np.isnan(error):
            return rejected, False
        if error <= TOLERATED_ERROR:
            back = end._replace(momentum=-end.momentum)
            if not _all_fail(attempt(back, coarser)[1] for coarser in REFINEMENTS[:level]):
                return rejected, False
            log_ratio = vetoed(start.energy - end.energy)
            return Candidate(end.position, end.logp, end.gradient, log_ratio), False
    return rejected, error > DIVERGENT_ERROR


def _all_fail(errors: Iterator[float]) -> bool:
    return all(error > TOLERATED_ERROR for error in errors)


def _leapfrog(
    target: Target, start: _State, metric: Metric, step: Array | float, n_steps: int, floor: float
) -> tuple[_State, float]:
    """Also returns how low the batch's best logp fell, and gives up when that is below `floor`."""
    drift = step * (start.momentum + step / 2 * metric.whiten_gradient(start.gradient))
    arguments, found = (step * step, n_steps, floor), None
    if isinstance(metric, LowRankGaussian) and hasattr(target, "compiled_leapfrog"):
        found = target.compiled_leapfrog(start.position, drift, metric.root, *arguments)
    found = found or _loop(target, start.position, drift, metric, *arguments)
    position, logp, gradient, drift, kick, lowest = found
    return _state(position, logp, gradient, (drift - kick / 2) / step), lowest


def _loop(
    target: Target,
    position: Array,
    drift: Array,
    metric: Metric,
    squared_step: Array | float,
    n_steps: int,
    floor: float,
) -> Leapfrogged:
    """`drift` is the momentum half a step ahead, times the step."""
    lowest = np.inf
    for _ in range(n_steps):
        position = position + metric.unwhiten(drift)
        logp, gradient = target.gradient(position)
        drift = drift + (kick := squared_step * metric.whiten_gradient(gradient))
        if (lowest := min(lowest, max(logp.tolist()))) < floor:
            break
    return position, logp, gradient, drift, kick, lowest


def acceptance(candidates: Candidate) -> Array:
    return np.exp(np.minimum(candidates.log_ratio, 0))


def step_size_change(candidates: Candidate) -> float:
    """The log of the factor that would bring the batch's acceptance nearer to its target."""
    inside = candidates.logp > -np.inf  # a shorter step does not make a wall any softer
    return float(acceptance(candidates)[inside].sum() / (inside.sum() or 1) - TARGET_ACCEPTANCE)
