"""One graph, and the choice between its engines."""

import logging
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssvn.core.cost import COMPILED_CALL, NUMPY_CALL, OPAQUE, Cost
from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.density import BatchFunction
from pymc_ssvn.density.failures import Failures, reraise_interrupt
from pymc_ssvn.model.engine.by_jax import BATCH_SIZES, WholeGraph, is_jax_mode, rows_at_once
from pymc_ssvn.model.engine.compiled import Compiled
from pymc_ssvn.model.engine.own_code import ModelError
from pymc_ssvn.model.engine.tape import UnbatchableError
from pymc_ssvn.model.engine.vectorised import Vectorised
from pymc_ssvn.model.graph.data import data_in
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.ops import nodes_in, opaque_nodes, part_for_compiler
from pymc_ssvn.model.graph.rewrites import lowered, stabilised

# A function that takes batches cannot be seen into either, but its author has made it quick.
BATCHED = Cost(100 * NUMPY_CALL, 3 * NUMPY_CALL)


@dataclass
class Engines:
    """How a model's graphs are evaluated. With `rowwise`, a batch may be split in any way."""

    compile_kwargs: dict[str, Any] = field(default_factory=dict)
    rowwise: bool = False
    may_use_numpy: bool = True
    has_announced: bool = False

    @property
    def uses_jax(self) -> bool:
        return is_jax_mode(self.compile_kwargs)

    def announce(self, reason: str) -> None:
        if not self.has_announced:
            logging.getLogger("pymc_ssvn").info(f"SSVN is compiling the model, as {reason}.")
        self.has_announced = True


class Function(BatchFunction):
    """Evaluates graphs with NumPy where it may and can, and otherwise compiles them.

    A row ends with any `more` inputs, each as long as the position.
    """

    def __init__(
        self, graph: FlatGraph, outputs: list[Variable], engines: Engines, *more: Variable
    ) -> None:
        self._model, self._engines = graph.model, engines
        self._row, self._outputs = graph.of_one_row(outputs, *more)
        self._example = np.resize(graph.example, self._row.type.shape)
        self.is_opaque = bool(opaque_nodes(outputs))
        self._rowwise = engines.rowwise or self.is_opaque or bool(more)
        self.vectorised: Vectorised | None = None
        self._compiled: Compiled | WholeGraph | None = None
        self._reason = "its NumPy engine is not to be used"  # for compiling, should it come to that
        if part := part_for_compiler(outputs):
            self._reason = f"it has {part}"
        elif engines.may_use_numpy:
            stable = stabilised(lowered(self._outputs))
            self.vectorised = Vectorised(self._row, stable, self._model.check_bounds, self._rowwise)
        self.refresh()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_compiled": None} if self._engines.uses_jax else {})

    def refresh(self) -> None:
        """Take in today's data. A black box is not called, as it may fail at the example."""
        if self._engines.uses_jax:  # which has taken the data for constants
            self._compiled = None
        if self.vectorised is not None:
            self.vectorised.program = None
            try:
                if not self.is_opaque:
                    with np.errstate(all="ignore"):
                        self.vectorised.trace(self._example)
            except (UnbatchableError, ModelError) as error:
                self._give_up_numpy(error)
        self._measure()

    def __call__(
        self, rows: Array, failures: Failures, rng: np.random.Generator | None = None
    ) -> list[Array]:
        if self.vectorised is not None:
            try:
                return self.vectorised(rows, failures, rng)
            except UnbatchableError as error:
                self._give_up_numpy(error)
                self._measure()
        return self.compiled(self._reason)(rows, failures)

    def stand_ins(self) -> dict[str, BatchFunction]:
        """Make quick copies that give the last output alone, if NumPy evaluates all of it."""
        copies: dict[str, BatchFunction] = {}
        if self.vectorised is not None and self.is_plain_numpy:
            for name, is_single in (("float32 force", True), ("force", False)):
                copies[name] = quick = copy(self)
                quick.vectorised = self.vectorised.stand_in(is_single)
                quick.refresh()
        return copies

    @property
    def is_plain_numpy(self) -> bool:
        """Whether NumPy evaluates it, with no black box and no need to round alike in any batch."""
        return self.vectorised is not None and not self._rowwise

    @property
    def calls_python(self) -> bool:
        """Whether Numba has compiled it, but for a part that it runs in Python."""
        return self.vectorised is None and self.compiled(self._reason).calls_python

    def compiled(self, reason: str, **defaults: Any) -> Compiled | WholeGraph:
        if self._compiled is None:
            self._engines.announce(reason)
            options = defaults | self._engines.compile_kwargs
            with self._model:  # PyMC reads `check_bounds` from the model in context
                kind = WholeGraph if self._engines.uses_jax else Compiled
                function = kind(self._row, self._outputs, **options)
            if not self.is_opaque:  # so that Numba compiles now, and not in each chain's process
                with suppress(Exception), np.errstate(all="ignore"):
                    function(self._example[None], [])
            self._compiled = function
        return self._compiled

    def _give_up_numpy(self, error: Exception) -> None:
        self.vectorised, self._reason = None, f"NumPy cannot batch a part of it ({error})"

    def _measure(self) -> None:
        """Set the cost, and how a batch may be split."""
        vectorised, self.chunk_rows = self.vectorised, 1
        self.is_thread_safe = self.is_plain_numpy
        self.fails_together = vectorised is not None and vectorised.batch_limit > 0
        if vectorised is None:
            self.compiled(self._reason)
        if self._engines.uses_jax:
            point = self._guessed_work() / rows_at_once()
            self.cost, self.chunk_rows = Cost(BATCHED.call, point), BATCH_SIZES[-1]
        elif vectorised is not None and self.fails_together:
            self.cost, self.chunk_rows = BATCHED, vectorised.batch_limit
        elif self.is_opaque:
            self.cost = Cost(0, OPAQUE)
        elif vectorised is not None and vectorised.program is not None:
            self.cost = vectorised.program.cost
            self.chunk_rows = 1 if self._rowwise else vectorised.chunk_rows
        else:
            self.cost = Cost(COMPILED_CALL, self._guessed_work())

    def _guessed_work(self) -> float:
        """The shapes are not known, but a loop or an array is about as long as the data."""
        longest = max((max(x.shape, default=1) for x in data_in(self._outputs)), default=1)
        n_nodes = sum(1 for _ in nodes_in(self._outputs))
        return NUMPY_CALL + n_nodes * max(longest, len(self._example))


class ByNumba(BatchFunction):
    """A function that Numba compiles at its first call; or NumPy's, if it cannot compile it all."""

    def __init__(self, function: Function) -> None:
        self._function, self._has_failed = function, False

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        if not self._has_failed:
            try:
                reason = "a compound step calls for one point at a time, which does not suit NumPy"
                compiled = self._function.compiled(reason, mode="NUMBA")
                self._has_failed = compiled.calls_python
            except Exception as error:
                reraise_interrupt(error)
                self._has_failed = True
        return (self._function if self._has_failed else compiled)(rows, failures)
