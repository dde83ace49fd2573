"""Calls that must be made one after another, which is what repays a compiler."""

from typing import Any

import numpy as np

from pymc_ssvn.core.interface import Array, Leapfrogged
from pymc_ssvn.core.work import COMPILATION, COMPILED_CALL, WORTH_COMPILING
from pymc_ssvn.model.calls.dispatch import Calls
from pymc_ssvn.model.engine.compiled import Compiled
from pymc_ssvn.model.engine.failures import Context, Failures, reraise_interrupt
from pymc_ssvn.model.engine.function import Function


class SerialCalls:
    """Once enough are expected, they go to a compiled gradient. Large batches never do."""

    def __init__(self, gradient: Function, calls: Calls) -> None:
        self._gradient, self._calls = gradient, calls
        self.n_expected, self.n_made = 0.0, 0
        self._can_compile = self._has_loop = calls.checkpoint is None

    @property
    def compiles(self) -> bool:
        is_wanted = max(self.n_expected, self.n_made) > WORTH_COMPILING
        return is_wanted and self._can_compile and self._gradient.vectorised is not None

    def takes(self, name: str, n_rows: int) -> bool:
        if n_rows == 1 and name in ("logp", "gradient"):
            self.n_made += 1
            return self.compiles
        if name != "gradient" or not self.compiles:
            return False
        call, point = self._gradient.cost
        return n_rows * (point + COMPILED_CALL) < call

    def __call__(
        self, name: str, position: Array, context: Context, failures: Failures
    ) -> list[Array]:
        if (compiled := self._compiled()) is None:
            return self._calls(name, position, context, failures)
        self._calls.count(name, len(position))
        return compiled(position, context, failures)[: 1 + (name == "gradient")]

    def leapfrog(
        self, context: Context, position: Array, drift: Array, root: tuple, *steps: Any
    ) -> Leapfrogged | None:
        """Take gradients in a compiled loop. None if that cannot be done, or the model raised."""
        self.n_made += steps[1] * (len(position) > 1)
        is_repaid = max(self.n_expected, self.n_made) > COMPILATION  # no cache keeps the loop
        is_wanted = (self.compiles and is_repaid) or self._gradient.vectorised is None
        if not (is_wanted and self._has_loop):
            return None
        if (compiled := self._compiled()) is None or (jitted := compiled.jitted(context)) is None:
            return None
        from pymc_ssvn.model.engine.leapfrog import leapfrog_loop  # only such a model needs Numba

        (squared_step, n_steps, floor), n, calls = steps, len(position), np.zeros(1, dtype=np.intp)
        gradients, kick = np.empty((2, *drift.shape))
        state = position.copy(), np.empty(n), gradients, drift.copy(), kick
        squares = np.zeros(n) + np.ravel(squared_step)
        loop, arguments = leapfrog_loop(jitted[0]), jitted[1]
        try:
            lowest = loop(arguments, state, root, squares, n_steps, floor, calls)
            return None if np.isnan(lowest) else (*state, lowest)
        except Exception as error:  # the plain loop knows what to do if the model raises
            reraise_interrupt(error)
            self._has_loop &= not type(error).__module__.startswith("numba")
            return None
        finally:
            self._calls.count("gradient", calls.item())

    def _compiled(self) -> Compiled | None:
        """None if Numba cannot compile all of the model, and NumPy is then the quicker."""
        if self._gradient.vectorised is None:
            return self._gradient.compiled()
        try:
            compiled = self._gradient.compiled(mode="NUMBA")
        except Exception as error:
            reraise_interrupt(error)
            compiled = None
        if compiled is None or compiled.calls_python:
            self._can_compile = False
        return compiled if self.compiles else None
