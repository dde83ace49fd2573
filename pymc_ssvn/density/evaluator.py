"""A `Density` as a `Target`: its own derivatives where they work, and differences elsewhere."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_ssvn.core import differences
from pymc_ssvn.core.cost import Cost
from pymc_ssvn.core.interface import Array, Force, Points, Target
from pymc_ssvn.core.linalg import symmetrised
from pymc_ssvn.core.problem import FailedWarmUpError, Progress
from pymc_ssvn.density import vetting
from pymc_ssvn.density.audit import Audit, DiscrepancyError
from pymc_ssvn.density.calls import CURVATURES, Calls
from pymc_ssvn.density.checkpoint import Checkpoint
from pymc_ssvn.density.density import Density
from pymc_ssvn.density.failures import INFINITE, Failure, Failures
from pymc_ssvn.density.guard import FailureGuard
from pymc_ssvn.density.workers import UNREACHABLE, Workers

TRIAL_POINTS = 3  # a majority of them can outvote one that sits on a kink
MOST_BY_DIFFERENCES = 500  # dimensions; the points for a batch of gradients then take 250 MB
TOO_WIDE = (
    "This model has {dim:,} continuous parameters and no usable gradient, and the limit of SSVN is "
    f"then {MOST_BY_DIFFERENCES}. Give its black box a gradient, or use fewer parameters."
)
DEFERRING = "{0}, so it goes on with PyMC's, which is slower. Please report this, with the model."

T = TypeVar("T")


class Lessons(NamedTuple):
    """What a warm-up has shown about the model, for the chains that did not run it."""

    faulty: frozenset[str] | None = None  # the derivatives that fail, once they have been tried
    modes: Array | None = None
    excused: Failure | None = None
    has_deferred: bool = False  # to the density's trusted functions


class Evaluator(Target):
    """Evaluates a density, with the other steps' variables at the `given` values.

    The `guard` judges the model's exceptions, and the `audit` is shown the values that result.
    """

    def __init__(self, density: Density, executor: Any = None, checkpoint: Any = None) -> None:
        self.density, self.dim, self.bounded = density, len(density.labels), density.bounded
        self.calls = Calls(
            None if executor is None else Workers(executor),
            None if checkpoint is None else Checkpoint(checkpoint, density.identity()),
        )
        self.given = np.zeros(len(density.other_labels))
        self.is_conditional = len(self.given) > 0  # the target changes between draws
        self._doubts_rows = False  # so the next batch of logp is held against its rows
        self.learn(Lessons())

    def logp(self, position: Array) -> Array:
        [logp] = self._evaluate("logp", position, ())
        logp = np.where(np.isfinite(logp), logp, -np.inf)
        self.audit.note(position, logp)
        if self._doubts_rows and np.sum(logp > -np.inf) >= vetting.TRIED_ROWS:
            self._doubts_rows = False
            vetting.check_rows_are_independent(self._quietly, position, logp)
        return logp

    def gradient(self, position: Array) -> tuple[Array, Array]:
        if self._faulty is None:
            self._vet(position)
        if self.has_gradient:
            logp, gradient = self._evaluate("gradient", position, (), (self.dim,))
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
        name = next((x for x in CURVATURES if x in self._names), None)
        if name is None and not self.has_gradient:
            logp, gradient, hessian = differences.hessian_of_logp(
                self.logp, position, self._stride(2)
            )
            return Points.cleaned(position, logp, gradient, -hessian)
        (logp, gradient), shape = self.gradient(position), (self.dim, self.dim)
        curvature, live = np.full((len(position), *shape), np.nan), logp > -np.inf
        if name is not None:
            [curvature[live]] = self._evaluate(name, position[live], shape)
            # A point counts under its highest derivative alone.
            self.calls.counts["n_grad"] -= int(live.sum()) * self.has_gradient
        elif live.any():
            hessian = differences.jacobian_of_gradient(
                self.force, position[live], gradient[live], self._stride(1)
            )
            curvature[live] = -symmetrised(hessian)
        return Points.cleaned(position, logp, gradient, curvature)

    def forces(self) -> list[Force]:
        if self._has_deferred or not self.has_gradient:
            return []
        forces = self.density.forces()
        self.calls.use({**self.calls.functions, **forces})
        return [Force(partial(self._stand_in, name), forces[name].cost) for name in forces]

    def rounding(self, position: Array) -> Array:
        """Find how much of logp is known to be lost to rounding."""
        function = self.density.functions.get("rounding")
        return function(self.rows(position), [])[0] if function else np.zeros(len(position))

    def rows(self, position: Array) -> Array:
        """Append the other variables' values to each position."""
        if not len(self.given):
            return position
        return np.concatenate([position, self.given[None].repeat(len(position), 0)], axis=1)

    @property
    def progress(self) -> Progress:
        return self.calls.progress

    def begin_run(self, progress: Progress) -> None:
        """Forget earlier runs, and take the density as it is now."""
        calls = self.calls
        calls.progress, self.is_conditional = progress, len(self.given) > 0
        calls.take_counts()
        self.learn(Lessons())
        if calls.workers and not calls.workers.reachable:
            progress.say(UNREACHABLE, logging.WARNING)
        if calls.checkpoint:
            calls.checkpoint.begin(self.density.identity())

    def begin_warm_up(self) -> None:
        """Excuse every exception for now, and say if the run resumes."""
        self.learn(Lessons(has_deferred=self._has_deferred))
        self.guard.excuse_all()
        self.calls.doubts_workers = self.density.is_opaque
        self._doubts_rows = self.calls.functions["logp"].fails_together
        if (checkpoint := self.calls.checkpoint) and checkpoint.n_earlier and not checkpoint.engine:
            self.progress.say(f"SSVN resumes from {checkpoint.path!r}.")

    def audited(self, attempt: Callable[[], T]) -> T:
        """Make an attempt that audits itself; and if that fails, one by trusted functions."""
        try:
            try:
                return attempt()
            except FailedWarmUpError:
                self.audit.require_latest()
                raise
        except DiscrepancyError as error:
            self.progress.say(DEFERRING.format(error), logging.WARNING)
            self.learn(Lessons(has_deferred=True))
        return attempt()

    def condition_on(self, given: Array) -> bool:
        """Take the other variables' values, and return whether they have changed."""
        if has_changed := given.tobytes() != self.given.tobytes():
            self.given = given
            self.forget_points()
        return has_changed

    def follow_data(self) -> None:
        """Go on within a run, after the density's data have changed."""
        self.is_conditional = True
        self.calls.use(self.calls.functions)
        self.forget_points()
        if self.calls.checkpoint:
            self.calls.checkpoint.variant = self.density.fingerprint

    def forget_points(self) -> None:
        """Drop the points that were kept for a later check, as the target has changed."""
        self.audit.forget()
        self.guard.numerical.clear()

    @property
    def lessons(self) -> Lessons:
        modes, excused = self.guard.modes, self.guard.first_excused
        return Lessons(self._faulty, modes, excused, self._has_deferred)

    def learn(self, lessons: Lessons) -> None:
        """Start afresh from these lessons."""
        density, calls = self.density, self.calls
        self._has_deferred = lessons.has_deferred
        calls.use(density.trusted_functions() if lessons.has_deferred else density.functions)
        if calls.checkpoint:
            calls.checkpoint.engine = "PyMC" if lessons.has_deferred else ""
        self._leave_out(lessons.faulty)
        self.audit = Audit(
            self._reference if "reference" in self._names else None,
            self._logp_by_each_function,
            self.rounding,
            calls.functions["logp"].cost,
            np.finfo("f4" if density.is_single_precision else "f8").eps.item(),
        )
        self.guard = FailureGuard(
            self._logp_or_failed, self.progress, lessons.modes, lessons.excused
        )

    def raise_first_excused(self) -> None:
        """Raise the model's own exception, if it has failed everywhere with one."""
        if self.guard.first_excused is not None:
            self._call("logp", self.guard.first_excused.position[None], None)

    def _evaluate(self, name: str, position: Array, *shapes: tuple[int, ...]) -> list[Array]:
        """Run a function on the finite rows; the others give NaN of the given shapes."""
        # The first test is the quick one, and fails only for vast values.
        is_finite = np.vdot(position, position) < np.inf or np.isfinite(position).all()
        if not (is_finite and len(position)):
            outputs = [np.full((len(position), *shape), np.nan) for shape in shapes]
            if (finite := np.isfinite(position).all(axis=1)).any():
                results = self._evaluate(name, position[finite], *shapes)
                for output, result in zip(outputs, results, strict=True):
                    output[finite] = result
            return outputs
        failures: list[Failure] = []
        if len(position) == 1 and "compiled" in self._names and name in ("logp", "gradient"):
            results = self._call("compiled", position, failures)[: len(shapes)]
        else:
            results = self._call(name, position, failures)
        if results[0].ndim == 1 and np.inf in results[0]:
            failures += [Failure(x, INFINITE) for x in position[results[0] == np.inf]]
        for row, summary in failures:
            if not self.guard.excuses(Failure(row[: self.dim], summary)):
                self._call(name, row[None, : self.dim], None)  # for its traceback
                raise RuntimeError(f"The model raised {summary}")
        return results

    def _call(self, name: str, position: Array, failures: Failures) -> list[Array]:
        return self.calls(name, self.rows(position), failures)

    def _quietly(self, name: str, position: Array) -> list[Array]:
        return self._call(name, position, [])

    def _stand_in(self, name: str, position: Array) -> Array:
        """Evaluate one of the density's forces; or the gradient, where that is not finite."""
        if name not in self.calls.functions:  # another process made this chain's plan
            self.forces()
        [force] = self._evaluate(name, position, (self.dim,))
        if not math.isfinite(np.vdot(force, force)):
            failed = ~np.isfinite(force).all(axis=1)
            force[failed] = self.force(position[failed])
        return force

    def _reference(self, position: Array) -> Array:
        return self._quietly("reference", position)[0]

    def _logp_by_each_function(self, point: Array) -> list[float]:
        """Find logp at one point: alone, with the gradient, and in any compiled form."""
        names = ["logp", "gradient"] if "gradient" in self._names else []
        names += self._names & {"compiled"}
        return [np.fmax(self._quietly(x, point[None])[0], -np.inf).item() for x in names]

    def _logp_or_failed(self, position: Array) -> float | None:
        failures: list[Failure] = []
        logp = self._call("logp", position[None], failures)[0].item()
        return None if failures or logp == np.inf else logp

    def _stride(self, order: int) -> float:
        return differences.stride_for(order, self.density.is_single_precision)

    def _vet(self, position: Array) -> None:
        """Try the derivatives at the best of the first points that need them."""
        if self._names.isdisjoint({"gradient", "user"}):
            return
        logp = self.logp(position)
        best = np.argsort(-logp)[:TRIAL_POINTS]
        if len(trials := position[best[logp[best] > -np.inf]]):
            faults = vetting.faults(self._quietly, self._names, trials, self._stride(1))
            self._leave_out(frozenset(faults))
            for name, reason in faults.items():
                self.progress.say(vetting.replacement(name, reason, self.dim))

    def _leave_out(self, faulty: frozenset[str] | None) -> None:
        """Use all the functions but these, and any that rest on a faulty gradient."""
        functions = self.calls.functions
        self._faulty, self._names = faulty, functions.keys() - (faulty or ())
        self.has_gradient = "gradient" in self._names
        if self.has_gradient:
            self.cost = functions["gradient"].cost
            return
        if self.dim > MOST_BY_DIFFERENCES:
            raise ValueError(TOO_WIDE.format(dim=self.dim))
        self._names -= {"compiled", "hessian", "gauss-newton"}
        call, point = functions["logp"].cost
        self.cost = Cost(call, point * (2 * self.dim + 1))
