"""One graph, and the choice between its two engines."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssvn.core.cost import COMPILED_CALL, NUMPY_CALL, OPAQUE, Cost
from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.engine.compiled import Compiled
from pymc_ssvn.model.engine.failures import Context, Failures, reraise_interrupt
from pymc_ssvn.model.engine.pointwise import ModelError
from pymc_ssvn.model.engine.tape import UnbatchableError
from pymc_ssvn.model.engine.vectorised import Vectorised
from pymc_ssvn.model.graph.data import data_in
from pymc_ssvn.model.graph.ops import needs_compiler, nodes_in, opaque_nodes
from pymc_ssvn.model.graph.rewrites import lowered, stabilised


class Function:
    """Evaluates a graph with NumPy, unless it is `plain` or will not vectorise.

    `example` has a value for each input. With `rowwise`, a batch may be split in any way.
    """

    def __init__(
        self,
        model: pm.Model,
        inputs: list[Variable],
        outputs: list[Variable],
        example: list[np.ndarray],
        compile_kwargs: dict[str, Any],
        rowwise: bool,
        plain: bool,
        on_compiling: Callable[[], None],
    ) -> None:
        self._model, self._inputs, self._outputs = model, inputs, outputs
        self._example, self._compile_kwargs = example, compile_kwargs
        self._on_compiling = on_compiling
        self._is_opaque = bool(opaque_nodes(outputs))
        self._rowwise = rowwise or self._is_opaque
        self.vectorised: Vectorised | None = None
        self._compiled: Compiled | None = None
        self._suits_numba = not self._is_opaque
        if not (plain or needs_compiler(outputs)):
            stable = stabilised(lowered(outputs))
            self.vectorised = Vectorised(inputs, stable, model.check_bounds, self._rowwise)
        self.refresh()

    def refresh(self) -> None:
        """Take in today's data. A black box is not called, as it may fail at the example."""
        vars(self).pop("_compiled_cost", None)
        if self.vectorised is not None:
            self.vectorised.program = None
            try:
                if not self._is_opaque:
                    self.vectorised.trace(self._example)
            except (UnbatchableError, ModelError):
                self.vectorised = None
        if self.vectorised is None:
            self.compiled()

    def compiled(self, **defaults: Any) -> Compiled:
        if self._compiled is None:
            self._on_compiling()
            with self._model:  # PyMC reads `check_bounds` from the model in context
                function = Compiled(self._inputs, self._outputs, **defaults | self._compile_kwargs)
            if not self._is_opaque:  # so that Numba compiles now, and not in each chain's process
                with suppress(Exception), np.errstate(all="ignore"):
                    function.at(*self._example)
            self._compiled = function
        return self._compiled

    def by_numba(self) -> Compiled | None:
        """Compile by Numba, unless that cannot compile all of it and NumPy is the quicker."""
        if self._suits_numba and self._compiled is None:
            try:
                self._suits_numba = not self.compiled(mode="NUMBA").calls_python
            except Exception as error:
                reraise_interrupt(error)
                self._suits_numba = False
        return self._compiled if self._suits_numba else None

    def __call__(
        self, position: Array, context: Context, failures: Failures, *more: Array
    ) -> list[Array]:
        if self.vectorised is not None:
            with suppress(UnbatchableError):
                return self.vectorised(position, context, failures, *more)
            self.vectorised = None
        return self.compiled()(position, context, failures, *more)

    @property
    def cost(self) -> Cost:
        if self._is_opaque:
            return Cost(0, OPAQUE)
        if self.vectorised is not None and self.vectorised.cost is not None:
            return self.vectorised.cost
        return self._compiled_cost

    @cached_property
    def _compiled_cost(self) -> Cost:
        # The shapes are not known, but a loop or an array is about as long as the data.
        longest = max((max(x.shape, default=1) for x in data_in(self._outputs)), default=1)
        n_nodes = sum(1 for _ in nodes_in(self._outputs))
        return Cost(COMPILED_CALL, NUMPY_CALL + n_nodes * max(longest, len(self._example[0])))

    @property
    def task_rows(self) -> int | None:
        """Where a batch must be split, if its rounding depends on that."""
        if self.vectorised is None or self._rowwise:
            return None
        rows = self.vectorised.chunk_rows  # a task should cost as much as a black box's call
        return rows * (1 + int(OPAQUE / self.cost.of(rows)))
