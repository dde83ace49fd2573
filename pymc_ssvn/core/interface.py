"""What the samplers ask of a posterior. Everything is batched, with one row per point."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]

# Workers finish a batch of this size as soon as a smaller one, so a short one is worth filling
# with points that may be needed next. It is fixed, as draws must not depend on the workers.
FULL_BATCH = 64
DEEPEST = 50  # in logp, below the best: anything lower is as good as a wall
NO_AXES: Index = np.arange(0)


@dataclass(frozen=True)
class Rows:
    """A dataclass of arrays that share their first axis."""

    def _columns(self) -> list[np.ndarray]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Index | Mask | slice) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    def __add__(self, more: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._columns(), more._columns(), strict=True)))

    def with_rows(self, rows: Index | Mask, replacements: Self) -> Self:
        """Return a copy in which `rows` are taken from `replacements`."""
        columns = [column.copy() for column in self._columns()]
        for column, replacement in zip(columns, replacements._columns(), strict=True):
            column[rows] = replacement
        return type(self)(*columns)


@dataclass(frozen=True)
class Points(Rows):
    """Positions in the unconstrained space, with the derivatives of logp there.

    `curvature` stands in for minus the Hessian; it is symmetric but may be indefinite.
    """

    position: Array
    logp: Array
    gradient: Array
    curvature: Array

    @classmethod
    def cleaned(cls, position: Array, logp: Array, gradient: Array, curvature: Array) -> Self:
        """Give a logp of `-inf`, and harmless derivatives, wherever any is not finite."""
        failed = ~np.isfinite(logp + (gradient**2).sum(axis=1) + (curvature**2).sum(axis=(1, 2)))
        logp[failed], gradient[failed], curvature[failed] = -np.inf, 0, np.eye(position.shape[1])
        return cls(position, logp, gradient, curvature)

    @property
    def finite(self) -> Mask:
        return self.logp > -np.inf


class Target(Protocol):
    """A log density. Where it or a requested derivative is not finite, logp is `-inf`."""

    @property
    def n_curvatures(self) -> int:
        """How many kinds of curvature `expand` offers; the first is the most dependable."""

    @property
    def gradient_calls(self) -> int:
        """How many evaluations a gradient takes: 1, unless it is by finite differences."""

    @property
    def bounded(self) -> Index:
        """The axes that may be logits. It is a hint, on which no result depends."""

    def logp(self, position: Array) -> Array: ...

    def gradient(self, position: Array) -> tuple[Array, Array]:
        """Return logp and its gradient."""

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        """Return logp, its gradient and the curvature of the given kind for each row."""


def has_gradient(target: Target) -> bool:
    """Of its own. Without one, a call is taken to be costly, and derivatives far more so."""
    return target.gradient_calls == 1
