"""What the samplers ask of a posterior. Everything is batched, with one row per point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from pymc_ssvn.core.cost import CHEAP, OPAQUE, Cost

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]

# Workers finish a batch of this size as soon as a smaller one, so a short one is worth filling
# with points that may be needed next. It is fixed, as draws must not depend on the workers.
FULL_BATCH = 64
NEGLIGIBLE = 30  # in log probability, below the best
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
        return self.joined([self, more])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._columns() for part in parts), strict=True)))

    def cycled(self, start: int, n: int) -> Self:
        """Take `n` rows from `start` on, and from the first again when they run out."""
        return self[np.arange(start, start + n) % len(self)]

    def with_rows(self, rows: Index | Mask, replacements: Self) -> Self:
        """Return a copy in which `rows` are taken from `replacements`."""
        columns = [column.copy() for column in self._columns()]
        for column, replacement in zip(columns, replacements._columns(), strict=True):
            column[rows] = replacement
        return type(self)(*columns)


@dataclass(frozen=True)
class States(Rows):
    """Positions in the unconstrained space, with logp there."""

    position: Array
    logp: Array

    @property
    def finite(self) -> Mask:
        return self.logp > -np.inf

    @property
    def states(self) -> "States":
        """These two columns alone, of a subclass that has more."""
        return States(self.position, self.logp)

    def distinct(self) -> Self:
        """Drop each row whose position repeats an earlier one."""
        return self[np.sort(np.unique(self.position, axis=0, return_index=True)[1])]


@dataclass(frozen=True)
class Points(States):
    """States with the derivatives of logp.

    `curvature` stands in for minus the Hessian; it is symmetric but may be indefinite.
    """

    gradient: Array
    curvature: Array

    @classmethod
    def cleaned(cls, position: Array, logp: Array, gradient: Array, curvature: Array) -> Self:
        """Give a logp of `-inf`, and harmless derivatives, wherever any is not finite."""
        failed = ~np.isfinite(logp + (gradient**2).sum(axis=1) + (curvature**2).sum(axis=(1, 2)))
        logp[failed], gradient[failed], curvature[failed] = -np.inf, 0, np.eye(position.shape[1])
        return cls(position, logp, gradient, curvature)


class Force(NamedTuple):
    """A quick stand-in for the gradient, which may be a little off."""

    function: Callable[[Array], Array]
    cost: Cost


class Target:
    """A log density. Where it or a requested derivative is not finite, logp is `-inf`."""

    has_gradient = True  # of its own; without one, it is taken by differences
    cost = CHEAP  # of a gradient
    bounded = NO_AXES  # the axes that may be logits: a hint, on which no result depends

    def logp(self, position: Array) -> Array:
        raise NotImplementedError

    def gradient(self, position: Array) -> tuple[Array, Array]:
        """Return logp and its gradient."""
        raise NotImplementedError

    def expand(self, position: Array) -> Points:
        """Return logp, its gradient and its curvature."""
        raise NotImplementedError

    def force(self, position: Array) -> Array:
        """Return the gradient alone, which is NaN where there is no density."""
        logp, gradient = self.gradient(position)
        gradient[logp == -np.inf] = np.nan
        return gradient

    def forces(self) -> list[Force]:
        """List any stand-ins for `force`, the quickest first."""
        return []

    @property
    def spares_calls(self) -> bool:
        """Whether derivatives by differences are too dear to be taken freely."""
        return not self.has_gradient and self.cost.point >= OPAQUE


class Distribution(Protocol):
    """A proposal. A draw may fail, as NaN, and the density then integrates to less than one."""

    def draw(self, n: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, position: Array) -> Array: ...
