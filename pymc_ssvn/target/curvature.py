"""Curvature matrices at a batch of points, built up from products with each axis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace

from pymc_ssvn.interface import Array
from pymc_ssvn.linalg import positive_part, symmetrised
from pymc_ssvn.target.compiled import BatchFunction
from pymc_ssvn.target.gauss_newton import gauss_newton_graph
from pymc_ssvn.target.graph import FlatGraph


class Hessian:
    """Minus the Hessian of logp.

    One product per axis compiles several times faster than the whole matrix does.
    """

    def __init__(self, graph: FlatGraph, **compile_kwargs: Any) -> None:
        inputs = [graph.position, graph.direction, *graph.context]
        product = graph.hessian_product(graph.gradient(graph.logp))
        self._product = BatchFunction(inputs, [product], **compile_kwargs)

    def __call__(self, position: Array, context: Sequence[np.ndarray]) -> list[Array]:
        n, dim = position.shape
        axes = np.tile(np.eye(dim), (n, 1))
        [columns] = self._product(np.repeat(position, dim, axis=0), context, axes)
        return [-symmetrised(columns.reshape(n, dim, dim))]


class GaussNewton:
    """JᵀFJ for the known families, plus the positive part of the curvature of the rest."""

    def __init__(self, graph: FlatGraph, **compile_kwargs: Any) -> None:
        parts = gauss_newton_graph(graph)
        products = [
            graph.jacobian_product(parts.features),
            graph.hessian_product(graph.gradient(parts.rest)),
        ]
        products = clone_replace(products, {parts.anchor: graph.position})
        inputs = [graph.position, graph.direction, *graph.context]
        self._products = BatchFunction(inputs, products, **compile_kwargs)

    def __call__(self, position: Array, context: Sequence[np.ndarray]) -> list[Array]:
        n, dim = position.shape
        known, rest, axes = np.empty((n, dim, dim)), np.empty((n, dim, dim)), np.eye(dim)
        # Point by point, as a Jacobian has a row for each observation and may be large.
        for row, repeated in enumerate(np.repeat(position[:, None], dim, axis=1)):
            jacobian, rest[row] = self._products(repeated, context, axes)
            known[row] = jacobian @ jacobian.T
        finite = np.isfinite(rest).all(axis=(1, 2))
        rest[finite] = positive_part(-symmetrised(rest[finite]))
        return [known + rest]


class UserCurvature:
    """A function of the user's, from one flat unconstrained position to one matrix."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def __call__(self, position: Array, context: Sequence[np.ndarray]) -> list[Array]:
        dim = position.shape[1]
        matrices = np.array([self._function(row) for row in position.copy()], dtype=float)
        if matrices.shape[1:] != (dim, dim):
            raise ValueError(
                f"`curvature` must map a vector of {dim} unconstrained values to a matrix of "
                f"shape {(dim, dim)}, but it returned shape {matrices.shape[1:]}."
            )
        return [symmetrised(matrices)]
