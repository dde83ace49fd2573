"""A model's values, past the guards against failures, and noted for the audit."""

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.backend import Backend
from pymc_ssvn.model.calls.audit import Audit
from pymc_ssvn.model.calls.guard import ExceptionGuard
from pymc_ssvn.model.engine.failures import INFINITE, Failure, Failures


class Guarded:
    def __init__(self, backend: Backend) -> None:
        self._backend, graph = backend, backend.graph
        reference = None if graph.is_plain else backend.reference_logp
        precision = np.finfo("f4" if graph.single_precision else "f8").eps.item()
        self.audit = Audit(reference, backend.rounding, backend.derivatives.logp.cost, precision)
        self.exceptions = ExceptionGuard(self._logp_or_raised, backend.notices)

    def __call__(self, name: str, position: Array, *shapes: tuple[int, ...]) -> list[Array]:
        """Run a function on the finite rows; the others give NaN of the given shapes."""
        # The first test is the quick one, and fails only for vast values.
        if len(position) and (np.vdot(position, position) < np.inf or np.isfinite(position).all()):
            failures: Failures = []
            results = self._backend(name, position, failures)
            for failure in failures or ():
                if not self.exceptions.excuses(failure):
                    self._raise_again(name, failure.position)
                    raise RuntimeError(f"The model raised {failure.summary}")
            if name in ("logp", "gradient") and (results[0] == np.inf).any():
                infinite = position[results[0] == np.inf]
                self.exceptions.numerical.extend(Failure(x, INFINITE) for x in infinite)
            return results
        outputs = [np.full((len(position), *shape), np.nan) for shape in shapes]
        if (finite := np.isfinite(position).all(axis=1)).any():
            for output, result in zip(outputs, self(name, position[finite]), strict=True):
                output[finite] = result
        return outputs

    def _logp_or_raised(self, position: Array) -> float | None:
        failures: Failures = []
        [logp] = self._backend("logp", position[None], failures)
        return None if failures or logp.item() == np.inf else logp.item()

    def raise_first_excused(self) -> None:
        """For when the model has failed everywhere, and that exception is the likely cause."""
        if self.exceptions.first_excused is not None:
            self._raise_again("logp", self.exceptions.first_excused.position)

    def _raise_again(self, name: str, position: Array) -> None:
        """Repeat a call that failed, for its traceback."""
        if self._backend.calls.checkpoint is not None:
            self._backend.calls.checkpoint.forget_failures()
        self._backend(name, position[None], None)
