"""Curvature matrices at a batch of points, built up from products with each axis."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import positive_part, symmetrised
from pymc_ssvn.model.engine.failures import Context, Failures, note_failure
from pymc_ssvn.model.engine.function import Function
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.gauss_newton import gauss_newton_graph


class Hessian:
    """Minus the Hessian of logp."""

    def __init__(self, products: Function) -> None:
        self._products = products

    @staticmethod
    def products(graph: FlatGraph) -> list[Variable]:
        return [graph.hessian_product(graph.slope)]

    def __call__(self, position: Array, context: Context, failures: Failures) -> list[Array]:
        n, dim = position.shape
        axes = np.tile(np.eye(dim), (n, 1))
        [columns] = self._products(np.repeat(position, dim, axis=0), context, failures, axes)
        return [-symmetrised(columns.reshape(n, dim, dim))]


class GaussNewton:
    """JᵀFJ for the known families, plus the positive part of the curvature of the rest."""

    def __init__(self, products: Function) -> None:
        self._products = products

    @staticmethod
    def products(graph: FlatGraph) -> list[Variable]:
        parts = gauss_newton_graph(graph)
        products = [
            graph.jacobian_product(parts.features),
            graph.hessian_product(graph.gradient(parts.rest)),
        ]
        return clone_replace(products, {parts.anchor: graph.position})

    def __call__(self, position: Array, context: Context, failures: Failures) -> list[Array]:
        n, dim = position.shape
        known, rest, axes = np.empty((n, dim, dim)), np.empty((n, dim, dim)), np.eye(dim)
        # Point by point, as a Jacobian has a row for each observation and may be large.
        for row, repeated in enumerate(np.repeat(position[:, None], dim, axis=1)):
            jacobian, rest[row] = self._products(repeated, context, failures, axes)
            known[row] = jacobian @ jacobian.T
        finite = np.isfinite(rest).all(axis=(1, 2))
        rest[finite] = positive_part(-symmetrised(rest[finite]))
        return [known + rest]


class UserCurvature:
    """A function of the user's, from one flat unconstrained position to one matrix."""

    def __init__(self, function: Callable[[Array], Array], start: Array) -> None:
        self._function, self._shape = function, (len(start), len(start))
        shape = self._shape
        with suppress(Exception):  # `initvals` may yet move the start to where it works
            shape = np.shape(function(start.copy()))
        self._check(shape)

    def __call__(self, position: Array, context: Context, failures: Failures) -> list[Array]:
        matrices = np.full((len(position), *self._shape), np.nan)
        for matrix, row in zip(matrices, position, strict=True):
            try:
                result = self._function(row.copy())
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
