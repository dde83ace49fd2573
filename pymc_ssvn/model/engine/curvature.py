"""Curvature matrices at a batch of points, built up from products with each axis."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import positive_part, symmetrised
from pymc_ssvn.density.density import BatchFunction
from pymc_ssvn.density.failures import Failures, note_failure
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.gauss_newton import gauss_newton_graph


class Hessian(BatchFunction):
    """Minus the Hessian of logp. A row of `products` ends with a direction."""

    def __init__(self, products: BatchFunction, dim: int) -> None:
        self._products, self._dim = products, dim

    @staticmethod
    def products(graph: FlatGraph) -> list[Variable]:
        return [graph.hessian_product(graph.slope)]

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        [columns] = self._along_each_axis(rows, failures)
        return [-symmetrised(columns.reshape(len(rows), self._dim, self._dim))]

    def _along_each_axis(self, rows: Array, failures: Failures) -> list[Array]:
        axes = np.tile(np.eye(self._dim), (len(rows), 1))
        return self._products(np.hstack([np.repeat(rows, self._dim, axis=0), axes]), failures)


class GaussNewton(Hessian):
    """JᵀFJ for the known families, plus the positive part of the curvature of the rest."""

    @staticmethod
    def products(graph: FlatGraph) -> list[Variable]:
        parts = gauss_newton_graph(graph)
        products = [
            graph.jacobian_product(parts.features),
            graph.hessian_product(graph.gradient(parts.rest)),
        ]
        return clone_replace(products, {parts.anchor: graph.position})

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        known, rest = np.empty((2, len(rows), self._dim, self._dim))
        # Point by point, as a Jacobian has a row for each observation and may be large.
        for index, row in enumerate(rows):
            jacobian, rest[index] = self._along_each_axis(row[None], failures)
            known[index] = jacobian @ jacobian.T
        finite = np.isfinite(rest).all(axis=(1, 2))
        rest[finite] = positive_part(-symmetrised(rest[finite]))
        return [known + rest]


class UserCurvature(BatchFunction):
    """A function of the user's, from one flat unconstrained position to one matrix."""

    def __init__(self, function: Callable[[Array], Array], start: Array) -> None:
        self._function, self._shape = function, (len(start), len(start))
        shape = self._shape
        with suppress(Exception):  # `initvals` may yet move the start to where it works
            shape = np.shape(function(start.copy()))
        self._check(shape)

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        matrices = np.full((len(rows), *self._shape), np.nan)
        for matrix, row in zip(matrices, rows, strict=True):
            try:
                result = self._function(row[: len(matrix)].copy())
            except Exception as error:
                note_failure(error, row, failures)
            else:
                self._check(np.shape(result))
                matrix[...] = result
        return [symmetrised(matrices)]

    def _check(self, shape: tuple[int, ...]) -> None:
        if shape != self._shape:
            raise ValueError(
                f"`curvature` must map a vector of {self._shape[0]} unconstrained values to a "
                f"matrix of shape {self._shape}, but it returned shape {shape}."
            )
