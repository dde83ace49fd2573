"""A PyMC model as a `Target`: its own derivatives where they work, and differences elsewhere."""

import logging
import math
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core import differences
from pymc_ssvn.core.interface import Array, Index, Points
from pymc_ssvn.core.linalg import decoupled, symmetrised
from pymc_ssvn.core.work import WORTH_COMPILING, Cost, Meter
from pymc_ssvn.model.backend import PYMCS, Backend
from pymc_ssvn.model.calls.audit import Discrepancy
from pymc_ssvn.model.engine.failures import Failure
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.guarded import Guarded

TRIAL_POINTS = 3  # a majority of them can outvote one that sits on a kink
DEFERRING = (
    "SSVN's own evaluation gives a logp of {0.ours:.8g} where PyMC's gives {0.theirs:.8g}, so it "
    "goes on with PyMC's, which is slower. Please report this, with the model."
)


class Lessons(NamedTuple):
    """What a warm-up has shown about the model, for the chains that did not run it."""

    faulty: frozenset[str] | None = None  # the derivatives that fail, once they have been tried
    modes: Array | None = None
    is_serial: bool = False
    excused: Failure | None = None
    is_plain: bool = False  # PyMC evaluates the model


class ModelTarget(Meter):
    """The log density of the variables in the layout, unconstrained, given all the others."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.calls, self.notices = backend, backend.calls, backend.notices
        self.layout, self.bounded = backend.layout, backend.layout.bounded
        self.is_conditional = backend.has_context
        self.learn(Lessons())

    @property
    def n_curvatures(self) -> int:
        return len(self.backend.derivatives.kinds)

    @property
    def has_gradient(self) -> bool:
        return "gradient" in self._names

    @property
    def gradient_calls(self) -> int:
        return 1 if self.has_gradient else 2 * self.layout.dim + 1

    @property
    def cost(self) -> Cost:
        """Of a gradient."""
        if self.has_gradient:
            return self.backend.derivatives.gradient.cost
        call, point = self.backend.derivatives.logp.cost
        return Cost(call, point * self.gradient_calls)

    @property
    def spent(self) -> float:
        return self.calls.work + self.calls.n_batches * self.backend.derivatives.gradient.cost.call

    def expect(self, n_calls: float) -> None:
        """Is told that a compound step will take so many gradients, one at a time."""
        self.backend.is_serial = n_calls > WORTH_COMPILING and self.calls.checkpoint is None

    def begin_chain(self, point: Point) -> None:
        self.backend.begin_chain(point)
        self.is_conditional = self.backend.has_context
        self.forget_points()

    def begin_warm_up(self) -> None:
        self._forget_lessons()
        self.backend.begin_warm_up()

    def follow(self, point: Point) -> bool:
        """Whether the other variables or the data have changed since the last look."""
        has_moved = self.backend.has_context and self.backend.condition_on(point)
        has_new_data = self.backend.follow_data()
        self.is_conditional |= has_new_data
        if has_moved or has_new_data:
            self.forget_points()
        return has_moved or has_new_data

    def forget_points(self) -> None:
        """Drop the points that were kept for a later check, as the density has changed."""
        self.audit.forget()
        self.guarded.exceptions.numerical.clear()

    def defer_to_pymc(self, discrepancy: Discrepancy | None = None) -> None:
        """For the rest of this chain. What was learnt from our own values is void."""
        if discrepancy is not None:
            self.notices.append((logging.WARNING, DEFERRING.format(discrepancy)))
        self.backend.switch_to(PYMCS)
        self._forget_lessons()

    def _forget_lessons(self) -> None:
        self.learn(Lessons())
        self.guarded.exceptions.excuse_all()

    @property
    def lessons(self) -> Lessons:
        return Lessons(
            self._faulty,
            self.guarded.exceptions.modes,
            self.backend.is_serial,
            self.guarded.exceptions.first_excused,
            self.backend.graph.is_plain,
        )

    def learn(self, lessons: Lessons) -> None:
        if lessons.is_plain and not self.backend.graph.is_plain:
            self.defer_to_pymc()
        self._faulty = lessons.faulty
        self._names = self.backend.derivatives.functions.keys() - (lessons.faulty or ())
        self.backend.is_serial = lessons.is_serial
        self.guarded = Guarded(self.backend)
        self.guarded.exceptions.modes = lessons.modes
        self.guarded.exceptions.first_excused = lessons.excused
        self.audit = self.guarded.audit

    def logp(self, position: Array) -> Array:
        [logp] = self.guarded("logp", position, ())
        logp = np.where(np.isfinite(logp), logp, -np.inf)
        self.audit.note(position, logp)
        return logp

    def gradient(self, position: Array) -> tuple[Array, Array]:
        if self._faulty is None:
            self._vet(position)
        logp, gradient = self._raw_gradient(position, mended=False)
        if not math.isfinite(sum(logp.tolist()) + np.vdot(gradient, gradient)):
            differences.mend_gradient(self.logp, position, logp, gradient, self._stride(1))
            finite = np.isfinite(logp + gradient.sum(axis=1))
            logp[~finite], gradient[~finite] = -np.inf, 0
        self.audit.note(position, logp)
        return logp, gradient

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        if self._faulty is None:
            self._vet(position)
        names = np.broadcast_to(np.array(self.backend.derivatives.kinds)[kinds], len(position))
        points = self._expand(position, self.backend.derivatives.kinds[0])
        if (rows := names == "decoupled").any():
            points.curvature[rows] = decoupled(points.curvature[rows])
        return points

    def _expand(self, position: Array, name: str) -> Points:
        n, dim = position.shape
        curvature = np.full((n, dim, dim), np.nan)
        name = name if name in self._names else "hessian"
        if name in self._names:
            logp, gradient = self._raw_gradient(position)
            live = np.isfinite(logp)
            [curvature[live]] = self.guarded(name, position[live], (dim, dim))
            if self.has_gradient:  # a point counts under its highest derivative alone
                self.calls.counts["n_grad"] -= int(live.sum())
        else:
            logp, gradient, hessian = self._differenced_hessian(position)
            curvature = -symmetrised(hessian)
        return Points.cleaned(position, logp, gradient, curvature)

    def _raw_gradient(self, position: Array, mended: bool = True) -> list[Array]:
        if not self.has_gradient:
            return list(differences.gradient_of_logp(self.logp, position, self._stride(2))[:2])
        logp, gradient = self.guarded("gradient", position, (), position.shape[1:])
        if mended:
            differences.mend_gradient(self.logp, position, logp, gradient, self._stride(1))
        return [logp, gradient]

    def _differenced_hessian(self, position: Array) -> tuple[Array, Array, Array]:
        if not self.has_gradient:
            return differences.hessian_of_logp(self.logp, position, self._stride(2))
        hessian = np.full((*position.shape, position.shape[1]), np.nan)
        logp, gradient = self._raw_gradient(position)
        if (live := np.isfinite(logp + gradient.sum(axis=1))).any():
            hessian[live] = differences.jacobian_of_gradient(
                lambda moved: self._raw_gradient(moved)[1],
                position[live],
                gradient[live],
                self._stride(1),
            )
        return logp, gradient, hessian

    def _stride(self, order: int) -> float:
        return differences.stride_for(order, self.backend.derivatives.single_precision)

    def _vet(self, position: Array) -> None:
        """Try the derivatives at the best of the first points that need them."""
        if self._names == {"logp"}:
            return
        logp = self.logp(position)
        best = np.argsort(-logp)[:TRIAL_POINTS]
        if len(trials := position[best[logp[best] > -np.inf]]):
            faults = self.backend.derivatives.faults(
                lambda name, x: self.backend(name, x, []), trials
            )
            self._faulty, self._names = frozenset(faults), self._names - faults.keys()
            self.notices += [(logging.INFO, notice) for notice in faults.values() if notice]
