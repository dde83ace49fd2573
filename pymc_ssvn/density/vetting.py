"""Finds the derivatives that a model belies, and words what replaces a missing one."""

from collections.abc import Callable, Collection

import numpy as np

from pymc_ssvn.core.differences import jacobian_of_gradient
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import diagonals
from pymc_ssvn.density.failures import BadFunctionError

AGREEMENT = 0.1  # with finite differences, relative to the size of the Hessian's entries
TRIED_ROWS = 3
ROW_TOLERANCE = 1e-5  # beyond the rounding of single precision
ROWS_DEPEND = (
    "The rows of a vectorised function depend on each other: logp is {alone:.8g} at one point "
    "alone, and {together:.8g} in a batch of {n}. Does a sum, mean or maximum lack its `axis`? If "
    "a solver shares its steps between the rows, tighten its tolerance or pass vectorized=False."
)
NOT_FINITE = "it is not finite at the start"

Call = Callable[[str, Array], list[Array]]


def faults(call: Call, names: Collection[str], trials: Array, stride: float) -> dict[str, str]:
    """Name the functions that fail at `trials`, where logp is finite, with the reason for each."""
    if "user" in names and not _any_finite(call("user", trials)[0]):
        raise ValueError(
            "`curvature` raised, or returned a matrix that is not finite, at each of the first "
            f"points where logp is finite, such as {trials[0]}."
        )
    if "gradient" not in names:
        return {}
    if not _any_finite(gradient := call("gradient", trials)[1]):
        return {"gradient": NOT_FINITE}
    for name in {"gauss-newton", "hessian"} & set(names):
        if not _any_finite(curvature := call(name, trials)[0]):
            return {name: NOT_FINITE}
        if name == "hessian":
            found = jacobian_of_gradient(lambda x: call("gradient", x)[1], trials, gradient, stride)
            if not _mostly_agree(found, -curvature):
                return {name: "it could not be confirmed at the start"}
    return {}


def check_rows_are_independent(call: Call, position: Array, logp: Array) -> None:
    """Raise an error if a point of a batch has another logp alone, unless logp is noisy."""
    for row in np.flatnonzero(logp > -np.inf)[1:TRIED_ROWS]:  # the first may have been alone
        alone = call("logp", position[row, None])[0].item()
        is_same = np.isclose(alone, logp[row], rtol=ROW_TOLERANCE, atol=ROW_TOLERANCE)
        if not is_same and call("logp", position[row, None])[0].item() == alone:
            raise BadFunctionError(ROWS_DEPEND.format(alone=alone, together=logp[row], n=len(logp)))


def replacement(name: str, reason: str, dim: int) -> str:
    """Say what takes the place of a derivative."""
    if name == "gauss-newton":
        return f"SSVN uses the Hessian in place of Gauss-Newton ({reason})."
    if name == "hessian":
        return f"SSVN takes the Hessian by finite differences ({reason})."
    return (
        f"SSVN has no gradient of logp ({reason}) and takes finite differences: a gradient costs "
        f"{2 * dim + 1} evaluations of logp, and a Hessian {(dim + 1) * (dim + 2) // 2}."
    )


def _mostly_agree(by_differences: Array, hessians: Array) -> bool:
    scale = np.sqrt(np.abs(diagonals(by_differences)) + 1e-6)
    tolerance = AGREEMENT * (np.abs(by_differences) + scale[:, None] * scale[..., None])
    return bool((np.abs(by_differences - hessians) <= tolerance).all(axis=(1, 2)).mean() >= 0.5)


def _any_finite(values: Array) -> bool:
    return bool(np.isfinite(values.reshape(len(values), -1)).all(axis=1).any())
