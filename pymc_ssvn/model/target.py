"""A PyMC model as a `Target`: its own derivatives where they work, and differences elsewhere."""

import logging
import math
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core import differences
from pymc_ssvn.core.cost import Cost
from pymc_ssvn.core.interface import Array, Points, Target
from pymc_ssvn.core.linalg import symmetrised
from pymc_ssvn.model.backend import Backend
from pymc_ssvn.model.calls.audit import Audit, Discrepancy
from pymc_ssvn.model.calls.guard import FailureGuard
from pymc_ssvn.model.engine.failures import INFINITE, Failure
from pymc_ssvn.model.graph.layout import Point

TRIAL_POINTS = 3  # a majority of them can outvote one that sits on a kink
DEFERRING = (
    "SSVN's own evaluation gives a logp of {0.ours:.8g} where PyMC's gives {0.theirs:.8g}, so it "
    "goes on with PyMC's, which is slower. Please report this, with the model."
)


class Lessons(NamedTuple):
    """What a warm-up has shown about the model, for the chains that did not run it."""

    faulty: frozenset[str] | None = None  # the derivatives that fail, once they have been tried
    modes: Array | None = None
    excused: Failure | None = None
    is_plain: bool = False  # PyMC evaluates the model
    overhead: float = 0.0  # of small batches so far, which decides when to compile


class ModelTarget(Target):
    """The log density of the variables in the layout, unconstrained, given all the others.

    `failures` judges the model's exceptions, and `audit` is shown the values that result.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.calls, self.notices = backend, backend.calls, backend.notices
        self.layout, self.bounded = backend.layout, backend.layout.bounded
        self.is_conditional = backend.has_context
        self.learn(Lessons())

    def logp(self, position: Array) -> Array:
        [logp] = self._evaluate("logp", position, ())
        logp = np.where(np.isfinite(logp), logp, -np.inf)
        self.audit.note(position, logp)
        return logp

    def gradient(self, position: Array) -> tuple[Array, Array]:
        if self._faulty is None:
            self._vet(position)
        if self.has_gradient:
            logp, gradient = self._evaluate("gradient", position, (), position.shape[1:])
        else:
            logp, gradient, *_ = differences.gradient_of_logp(self.logp, position, self._stride(2))
        if not math.isfinite(sum(logp.tolist()) + np.vdot(gradient, gradient)):
            differences.mend_gradient(self.logp, position, logp, gradient, self._stride(1))
            finite = np.isfinite(logp + gradient.sum(axis=1))
            logp[~finite], gradient[~finite] = -np.inf, 0
        self.audit.note(position, logp)
        return logp, gradient

    def expand(self, position: Array) -> Points:
        if self._faulty is None:
            self._vet(position)
        name = next((x for x in ("user", "gauss-newton", "hessian") if x in self._names), None)
        if name is None and not self.has_gradient:
            logp, gradient, hessian = differences.hessian_of_logp(
                self.logp, position, self._stride(2)
            )
            return Points.cleaned(position, logp, gradient, -hessian)
        (logp, gradient), dim = self.gradient(position), position.shape[1]
        curvature, live = np.full((len(position), dim, dim), np.nan), logp > -np.inf
        if name is not None:
            [curvature[live]] = self._evaluate(name, position[live], (dim, dim))
            # A point counts under its highest derivative alone.
            self.calls.counts["n_grad"] -= int(live.sum()) * self.has_gradient
        elif live.any():
            hessian = differences.jacobian_of_gradient(
                self._gradient_or_nan, position[live], gradient[live], self._stride(1)
            )
            curvature[live] = -symmetrised(hessian)
        return Points.cleaned(position, logp, gradient, curvature)

    def begin_chain(self, point: Point) -> None:
        self.backend.begin_chain(point)
        self.is_conditional = self.backend.has_context
        self.forget_points()

    def begin_warm_up(self) -> None:
        self.learn(Lessons())
        self.failures.excuse_all()
        self.backend.check_for_stale_calls()

    def follow(self, point: Point) -> bool:
        """Take in the other variables and the data. Returns whether either has changed."""
        has_moved = self.backend.has_context and self.backend.condition_on(point)
        has_new_data = self.backend.follow_data()
        self.is_conditional |= has_new_data
        if has_moved or has_new_data:
            self.forget_points()
        return has_moved or has_new_data

    def forget_points(self) -> None:
        """Drop the points that were kept for a later check, as the density has changed."""
        self.audit.forget()
        self.failures.numerical.clear()

    def defer_to_pymc(self, discrepancy: Discrepancy) -> None:
        """Let PyMC evaluate the model for the rest of this chain, and forget what ours showed."""
        self.notices.append((logging.WARNING, DEFERRING.format(discrepancy)))
        self.learn(Lessons(is_plain=True))
        self.failures.excuse_all()

    @property
    def lessons(self) -> Lessons:
        failures, backend = self.failures, self.backend
        return Lessons(
            self._faulty,
            failures.modes,
            failures.first_excused,
            backend.graph.is_plain,
            backend.overhead,
        )

    def learn(self, lessons: Lessons) -> None:
        """Start afresh from these lessons."""
        backend = self.backend
        if lessons.is_plain and not backend.graph.is_plain:
            backend.use_engine(is_ours=False)
        backend.overhead = lessons.overhead
        self._leave_out(lessons.faulty)
        reference = None if backend.graph.is_plain else backend.reference_logp
        precision = np.finfo("f4" if backend.graph.single_precision else "f8").eps.item()
        self.audit = Audit(reference, backend.rounding, backend.derivatives.logp.cost, precision)
        self.failures = FailureGuard(
            self._logp_or_failed, self.notices, lessons.modes, lessons.excused
        )

    def raise_first_excused(self) -> None:
        """Raise the model's own exception, if it has failed everywhere with one."""
        if self.failures.first_excused is not None:
            self.backend.raise_again("logp", self.failures.first_excused.position)

    def _evaluate(self, name: str, position: Array, *shapes: tuple[int, ...]) -> list[Array]:
        """Run a function on the finite rows; the others give NaN of the given shapes."""
        # The first test is the quick one, and fails only for vast values.
        if not (
            len(position) and (np.vdot(position, position) < np.inf or np.isfinite(position).all())
        ):
            outputs = [np.full((len(position), *shape), np.nan) for shape in shapes]
            if (finite := np.isfinite(position).all(axis=1)).any():
                for output, result in zip(
                    outputs, self._evaluate(name, position[finite]), strict=True
                ):
                    output[finite] = result
            return outputs
        failures: list[Failure] = []
        results = self.backend(name, position, failures)
        if results[0].ndim == 1 and np.inf in results[0]:
            failures += [Failure(x, INFINITE) for x in position[results[0] == np.inf]]
        for failure in failures:
            if not self.failures.excuses(failure):
                self.backend.raise_again(name, failure.position)
                raise RuntimeError(f"The model raised {failure.summary}")
        return results

    def _logp_or_failed(self, position: Array) -> float | None:
        failures: list[Failure] = []
        logp = self.backend("logp", position[None], failures)[0].item()
        return None if failures or logp == np.inf else logp

    def _gradient_or_nan(self, position: Array) -> Array:
        logp, gradient = self.gradient(position)
        return np.where(logp[:, None] > -np.inf, gradient, np.nan)

    def _stride(self, order: int) -> float:
        return differences.stride_for(order, self.backend.graph.single_precision)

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
            self._leave_out(frozenset(faults))
            self.notices += [(logging.INFO, notice) for notice in faults.values() if notice]

    def _leave_out(self, faulty: frozenset[str] | None) -> None:
        """Use all the derivatives but these."""
        derivatives = self.backend.derivatives
        self._faulty, self._names = faulty, derivatives.functions.keys() - (faulty or ())
        self.has_gradient = "gradient" in self._names
        call, point = derivatives.logp.cost
        by_differences = Cost(call, point * (2 * self.layout.dim + 1))
        self.cost = derivatives.gradient.cost if self.has_gradient else by_differences
