"""Hamiltonian Monte Carlo, with a step that shortens where the posterior is stiff.

A trajectory is followed with the coarsest step that keeps its energy. This is delayed rejection
(Modi, Barnett and Carpenter 2024): it is reversible if each coarser step fails on the way back too.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.chain.metropolis import Candidates, accept
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.methods.hmc.leapfrog import DIVERGENT_ERROR, Legs, Metric, Phase, leapfrog
from pymc_ssvn.modes.affine import AffineMaps

MOST_LEAPFROGS = 512  # before any refinement
SHORTEST = 0.2  # of the longest trajectory; lengths vary, so that no direction keeps coming back
TOLERATED_ERROR = 4  # a larger one would nearly always be rejected, so a finer step is tried
REFINEMENTS = (1, 3, 9, 27)


@dataclass(frozen=True)
class Ends(Candidates):
    """The ends of some walkers' trajectories, with what ArviZ is told of them."""

    walker: Index
    start_energy: Array
    n_steps: Array
    step_size: Array


@dataclass(frozen=True)
class _Mapped:
    """The main mode's metric, mapped into each row's own mode."""

    metric: Metric
    maps: AffineMaps
    modes: Index

    def unwhiten(self, rows: Array) -> Array:
        return self.maps.stretched(self.metric.unwhiten(rows), self.modes)

    def whiten(self, rows: Array) -> Array:
        return self.metric.whiten(self.maps.unstretched(rows, self.modes))

    def whiten_gradient(self, rows: Array) -> Array:
        return self.metric.whiten_gradient(self.maps.stretched(rows, self.modes, transposed=True))

    def accelerate(self, rows: Array) -> Array:
        return self.unwhiten(self.whiten_gradient(rows))


@dataclass(frozen=True)
class HMC:
    """Proposes the ends of trajectories. With `maps`, each must end in the mode where it began."""

    metric: Metric
    step_size: float
    most_steps: float
    force: Callable[[Array], Array] | None = None  # by default the target's own
    maps: AffineMaps | None = None
    refinements: tuple[int, ...] = REFINEMENTS

    def in_modes(self, maps: AffineMaps) -> "Trajectories":
        return Trajectories(replace(self, maps=maps if len(maps) > 1 else None))

    def impatient(self) -> "HMC":
        """Refine once at most. Where the step does not suit, that is ten times as quick."""
        return replace(self, refinements=self.refinements[:2])

    @property
    def typical_steps(self) -> float:
        return (self.most_steps * (1 + SHORTEST) + 1) / 2

    def n_steps(self, rng: np.random.Generator) -> int:
        return int(self.most_steps * (1 - (1 - SHORTEST) * rng.random())) + 1

    def metric_in(self, modes: Index) -> Metric:
        return self.metric if self.maps is None else _Mapped(self.metric, self.maps, modes)

    def modes_of(self, position: Array) -> Index:
        return np.zeros(len(position), np.intp) if self.maps is None else self.maps.assign(position)

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Ends:
        """Follow each trajectory through all its retries. The `rows` are in order."""
        flights, parts = _Flights(self, walkers), list[Ends]()
        flights.launch(rows, rng)
        while flights.waiting:
            parts += flights.advance()
        ends = Ends.joined(parts)
        return ends[np.argsort(ends.walker)]


@dataclass(frozen=True)
class Trajectories:
    """HMC as a move that keeps its batches full.

    A retry goes on over several turns, in the same batches as the other walkers' next trajectories
    (Dance, Glaser, Orbanz and Adams 2025). Its walker is not ready until it ends.
    """

    kernel: HMC

    def __call__(self, walkers: Walkers, n_ahead: int, rng: np.random.Generator) -> Iterator[None]:
        flights = _Flights(self.kernel, walkers)
        while True:
            flights.launch(np.flatnonzero(walkers.is_ready), rng)
            walkers.is_ready[:] = False
            for ends in flights.advance():
                rows, (energy, n_steps, step_size) = ends.walker, walkers.trajectories
                taken = accept(walkers, rows, ends, rng)
                walkers.is_ready[rows] = True
                walkers.steps.add(np.count_nonzero(taken), len(rows))
                walkers.acceptance[rows] = np.exp(np.minimum(ends.log_ratio, 0))
                energy[rows] = ends.start_energy - np.where(taken, ends.log_ratio, 0)
                n_steps[rows] = np.fmax(n_steps[rows], 0) + ends.n_steps
                step_size[rows] = ends.step_size
            yield


class _Flights:
    """The trajectories that are under way.

    Those that set out together are a coroutine, which yields the next legs that it needs and is
    sent their ends. A leg has as many steps as the first try, so a refined trajectory has several.
    """

    def __init__(self, kernel: HMC, walkers: Walkers) -> None:
        self._kernel, self._walkers, self._ended = kernel, walkers, list[Ends]()
        self.waiting: dict[Generator[Legs, Phase, None], Legs] = {}

    def launch(self, rows: Index, rng: np.random.Generator) -> None:
        if len(rows):
            position, gradient = self._walkers.position[rows], self._walkers.gradient(rows)
            momentum = rng.standard_normal(position.shape)
            start = Phase(position, self._walkers.logp[rows], gradient, momentum)
            flight = self._fly(rows, start, self._kernel.n_steps(rng))
            self.waiting[flight] = next(flight)

    def advance(self) -> list[Ends]:
        """Follow every trajectory's next leg in one batch, and return those that have ended."""
        (kernel, target), waiting = (self._kernel, self._walkers.target), self.waiting
        all_legs = Legs.joined(list(waiting.values()))
        ends = leapfrog(target, kernel.force or target.force, kernel.metric_in, all_legs)
        self.waiting, self._ended = {}, []
        for flight, legs in waiting.items():
            with suppress(StopIteration):
                self.waiting[flight] = flight.send(ends[: len(legs)])
            ends = ends[len(legs) :]
        return self._ended

    def _fly(self, rows: Index, start: Phase, n_steps: int) -> Generator[Legs, Phase, None]:
        kernel, n_legs = self._kernel, np.zeros(len(rows))
        modes = kernel.modes_of(start.position)

        def follow(here: Phase, modes: Index, refinement: int) -> Generator[Legs, Phase, Phase]:
            for _ in range(refinement):
                if np.isfinite(here.logp).any():
                    here = yield Legs.of(here, modes, kernel.step_size / refinement, n_steps)
            return here

        for level, refinement in enumerate(kernel.refinements):
            end = yield from follow(start, modes, refinement)
            error, n_legs = end.energy - start.energy, n_legs + refinement
            is_kept = np.abs(error) <= TOLERATED_ERROR
            for coarser in kernel.refinements[:level]:
                back = replace(end, momentum=-end.momentum)[is_kept]
                home = yield from follow(back, modes[is_kept], coarser)
                n_legs[is_kept] += coarser
                is_kept[is_kept.copy()] = _fail_on_the_way_back(home.energy - back.energy)

            log_ratio = np.where(
                is_kept & (kernel.modes_of(end.position) == modes), -error, -np.inf
            )
            outcome = (
                end.position,
                end.logp,
                end.gradient,
                log_ratio,
                np.abs(error) > DIVERGENT_ERROR,
            )
            step_size = np.full(len(rows), kernel.step_size / refinement)
            ends = Ends(*outcome, rows, start.energy, n_legs * n_steps, step_size)
            again = (np.abs(error) > TOLERATED_ERROR) & (refinement < kernel.refinements[-1])
            if not again.any():
                self._ended.append(ends)
                return
            self._ended.append(ends[~again])
            rows, start, modes, n_legs = rows[again], start[again], modes[again], n_legs[again]


def _fail_on_the_way_back(errors: Array) -> Mask:
    return np.abs(errors) > TOLERATED_ERROR
