"""Evaluates JAX functions on batches. JAX is imported only if a model asks for it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_ssvn.model.engine.tape import as_floats

BATCH_SIZES = (4, 32, 256)  # JAX compiles anew for each, so batches are cut or padded to these
PARALLEL_ROWS = 64  # which an accelerator is taken to evaluate in the time of one


def is_jax_mode(compile_kwargs: dict[str, Any]) -> bool:
    mode = compile_kwargs.get("mode")
    return mode is not None and type(get_mode(mode).linker).__name__ == "JAXLinker"


def in_double_precision() -> AbstractContextManager:
    import jax

    return jax.enable_x64(True)


def rows_at_once() -> int:
    import jax

    return 1 if jax.default_backend() == "cpu" else PARALLEL_ROWS


@lru_cache(maxsize=8)  # so that a refit does not compile again
def in_batches(function: Callable, varying: tuple[int, ...], n_arguments: int) -> Callable:
    """Map a function over the first axis of its `varying` arguments."""
    import jax

    axes = [0 if index in varying else None for index in range(n_arguments)]
    mapped = jax.jit(jax.vmap(function, axes))

    def batched(*values: np.ndarray) -> list[np.ndarray]:
        n_rows, start, parts = len(values[varying[0]]), 0, []
        while (n_left := n_rows - start) > 0:
            size = max((x for x in BATCH_SIZES if x <= 2 * n_left), default=BATCH_SIZES[0])
            rows = np.minimum(np.arange(start, start + size), n_rows - 1)
            with in_double_precision():
                parts.append(
                    mapped(*(x[rows] if i in varying else x for i, x in enumerate(values)))
                )
            start += size
        return [np.concatenate(column)[:n_rows] for column in zip(*parts, strict=True)]

    return batched


class WholeGraph:
    """A graph of one `row`, with today's data, as one JAX function on the default device."""

    calls_python = False

    def __init__(self, row: Variable, outputs: Sequence[Variable], **compile_kwargs: Any) -> None:
        shared = (x for x in ancestors(outputs) if isinstance(x, SharedVariable))
        fixed = {x: pt.constant(x.get_value()) for x in shared}  # so that JAX knows every shape
        outputs = clone_replace(list(outputs), fixed, rebuild_strict=False)
        options = {"on_unused_input": "ignore"} | compile_kwargs
        self._batched = in_batches(pm.compile([row], outputs, **options).vm.jit_fn, (0,), 1)

    def __call__(self, rows: np.ndarray, failures: Any) -> list[np.ndarray]:
        return [x.astype(as_floats(x.dtype)) for x in self._batched(rows)]
