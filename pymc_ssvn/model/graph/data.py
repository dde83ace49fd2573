"""The data in a graph: digests of them, and a watch on those that can change."""

import pickle
from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

WINDOW = 2**16  # bytes of each variable that one look compares, in less time than a draw takes


class SharedData:
    """The shared variables of a graph. `fingerprint` is a digest of their values when last read."""

    def __init__(self, graph: Variable) -> None:
        self.variables = [x for x in ancestors([graph]) if isinstance(x, SharedVariable)]
        self.fingerprint, self._n_looks = "", 0
        self._seen: list[tuple[Any, bytes]] = []

    def read(self) -> bool:
        """Read the values, and return whether they have changed."""
        values = [var.get_value(borrow=True) for var in self.variables]
        self._seen, digest = [(value, bytes(_buffer(value))) for value in values], sha256()
        for value in values:
            digest.update(contents(value))
        before, self.fingerprint = self.fingerprint, digest.hexdigest()
        return before != self.fingerprint

    def have_changed(self) -> bool:
        """Look for a change.

        Quick enough for every draw. An edit within a large array shows after a few looks.
        """
        self._n_looks += 1
        for var, (value, seen) in zip(self.variables, self._seen, strict=True):
            start = self._n_looks % (len(seen) // WINDOW + 1) * WINDOW
            window = slice(start, start + WINDOW)
            if (
                var.get_value(borrow=True) is not value
                or bytes(_buffer(value)[window]) != seen[window]
            ):
                return self.read()
        return False


def data_in(outputs: Iterable[Variable]) -> Iterator[Any]:
    for var in ancestors(outputs):
        if isinstance(var, SharedVariable):
            yield var.get_value(borrow=True)
        elif isinstance(var, Constant) and hasattr(var.data, "shape"):
            yield var.data


def contents(value: Any) -> bytes:
    if sparse.issparse(value):
        entries = value.tocoo()
        return b"".join(map(contents, (entries.shape, entries.row, entries.col, entries.data)))
    array = np.asarray(value)
    if array.dtype.hasobject:  # its bytes are addresses
        return pickle.dumps(value)
    return f"{array.shape}{array.dtype}".encode() + array.tobytes()


def _buffer(value: Any) -> Any:
    array = np.asarray(value.data if sparse.issparse(value) else value)
    return b"" if array.dtype.hasobject else array.ravel("K").view(np.uint8).data
