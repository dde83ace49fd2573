"""What kind of Op a node has: one of PyTensor's own, a black box, or one for a compiler."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors
from pytensor.link.c.op import COp
from pytensor.scan.op import Scan

from pymc_ssvn.model.graph.black_box import BlackBox

USUAL_BATCH = 1024
TRANSPARENT = ("pytensor.", "pymc.distributions.", "pymc.logprob.", "pymc.math", "pymc.pytensorf")


def own_name(op: Any) -> str:
    """The name of its type if that very type is PyTensor's, and otherwise "".

    Rules are listed under such names, as the two lines of PyTensor keep the types in different
    modules. A namesake or a subclass from elsewhere matches none.
    """
    kind = type(op)
    is_own = kind.__module__.startswith("pytensor.")
    is_own = is_own and getattr(sys.modules[kind.__module__], kind.__name__, None) is kind
    return kind.__name__ if is_own else ""


def core_of(op: Op) -> Op:
    """What a `Blockwise` repeats."""
    return getattr(op, "core_op", op)


def nodes_in(outputs: Iterable[Variable]) -> Iterator[Apply]:
    """With those of inner graphs."""
    for node in dict.fromkeys(var.owner for var in ancestors(outputs) if var.owner):
        yield node
        if isinstance(op := core_of(node.op), HasInnerGraph):
            yield from nodes_in(op.inner_outputs)


def is_opaque(op: Op) -> bool:
    """Whether it runs code that the graph says nothing about: a user's, or an ODE solver's."""
    if isinstance(op := core_of(op), HasInnerGraph):
        return False
    is_wrapper = isinstance(op, FromFunctionOp) or is_jax(op)
    return is_wrapper or not type(op).__module__.startswith(TRANSPARENT)


def is_jax(op: Op) -> bool:
    return own_name(op) == "JAXOp"


def batch_limit(op: Op) -> int | None:
    """How many points an opaque Op takes in one call, if it takes more than one."""
    return op.max_batch if isinstance(op, BlackBox) else USUAL_BATCH if is_jax(op) else None


def opaque_nodes(outputs: Iterable[Variable]) -> list[Apply]:
    return [node for node in nodes_in(outputs) if is_opaque(node.op)]


def needs_compiler(outputs: Iterable[Variable]) -> bool:
    return part_for_compiler(outputs) is not None


def part_for_compiler(outputs: Iterable[Variable]) -> str | None:
    """Name any lazy branch, irregular loop, or compiled Op of another library."""
    ops = (core_of(node.op) for node in nodes_in(outputs))
    if (op := next(filter(_needs_compiler, ops), None)) is None:
        return None
    if isinstance(op, Scan):
        return "a scan that stops on a condition or holds a black box"
    return f"the Op {type(op).__name__}"


def _needs_compiler(op: Op) -> bool:
    if isinstance(op, Scan):
        return op.info.as_while or bool(opaque_nodes(op.inner_outputs))
    if isinstance(op, HasInnerGraph):
        return not isinstance(op, OpFromGraph)
    if not is_opaque(op):
        return own_name(op) == "IfElse"
    dispatch = sys.modules.get("pytensor.link.numba.dispatch.basic")
    has_numba_form = dispatch is not None and type(op) in dispatch.numba_funcify.registry
    return has_numba_form or isinstance(op, COp) or type(op).make_thunk is not Op.make_thunk
