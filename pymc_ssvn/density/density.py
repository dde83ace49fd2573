"""What a modelling library supplies."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_ssvn.core.cost import CHEAP, Cost
from pymc_ssvn.core.interface import NO_AXES, Array
from pymc_ssvn.core.problem import Hierarchy
from pymc_ssvn.density.failures import Failures

Adjust = Callable[[Array, slice], Array]  # is given one variable's prior draws, and its columns


class BatchFunction:
    """Maps rows to arrays with a row for each, which is NaN where the model raised."""

    cost: Cost = CHEAP
    chunk_rows = 1  # a batch is split only at multiples of this, as its rounding may depend on that
    is_thread_safe = False
    fails_together = False  # it runs a user's code on a whole chunk, which one row can spoil

    def __call__(self, rows: Array, failures: Failures) -> list[Array]:
        raise NotImplementedError


Functions = Mapping[str, BatchFunction]


class Density:
    """A posterior in the unconstrained space. Only `labels` and a "logp" function are required.

    A row has a position, and then the values of any variables that other step methods sample.
    These are the `functions`, and what each returns:

    - "logp": logp.
    - "gradient": logp and its gradient.
    - "hessian", "gauss-newton" or "user": minus the Hessian, or what stands in for it.
    - "compiled": as "gradient". It is quicker for a single row.
    - "reference": logp by the library's own code, against which the others are audited.
    - "rounding": how much of logp is known to be lost to rounding.
    """

    functions: Functions
    labels: Sequence[str]  # the variable behind each coordinate
    other_labels: Sequence[str] = ()  # the same for the rest of a row
    angles = NO_AXES
    exponents = NO_AXES  # the axes that are logs or logits
    bounded = NO_AXES  # the logits among those
    hierarchy = Hierarchy()
    is_single_precision = False
    is_opaque = False  # it runs code that may differ on a worker
    most_prior_draws = math.inf  # in a batch, beyond which they repeat
    fingerprint = ""  # a digest of the present data

    def identity(self) -> dict[str, str]:
        """Return a digest for the "model" and one for its "data", the same in any process."""
        return {"model": "", "data": self.fingerprint}

    def trusted_functions(self) -> Functions:
        """Make the functions by the library's own code, for when an audit has failed."""
        raise NotImplementedError

    def forces(self) -> Functions:
        """Make quick stand-ins for the gradient, each of which returns that alone."""
        return {}

    def draw_prior(self, rows: Array, rng: np.random.Generator, adjust: Adjust) -> Array:
        """Overwrite each variable by its adjusted draws, parents first. A failed draw is NaN."""
        columns = slice(len(self.labels))
        rows[:, columns] = adjust(np.full_like(rows[:, columns], np.nan), columns)
        return rows

    def draw_discrete(self, rows: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw each discrete variable from its prior, given each row's values of its parents."""
        return {}

    def log_prior(self, rows: Array) -> Array:
        """Return the prior's part of logp, or NaN if that is not known."""
        return np.full(len(rows), np.nan)

    def element_at(self, row: Array, axis: int) -> tuple[int, float]:
        """Return the flat index of this axis within its variable, and its constrained value."""
        return axis - self.labels.index(self.labels[axis]), float(row[axis])
