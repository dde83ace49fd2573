"""Finite differences whose steps follow the scale of each parameter.

Steps are found afresh at each point, so a derivative depends on the position alone. The
Metropolis tests rely on that.
"""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index, States

FIRST_STEP = 0.1  # the first try supposes a standard deviation of this times max(1, |z|)
TOLERATED_RATIO = 30.0
LONGEST_STEP = 1.0  # in standard deviations
NUDGE = 1e-4  # in standard deviations, for a difference whose scale is known
MOST_RETRIES = 3
VAST = 1e10  # a logp whose differences are lost to rounding

Probe = Callable[[Index, Index, Array], tuple[Array, Array]]


def stride_for(order: int, single_precision: bool) -> float:
    """The step, in standard deviations, for differences of the given order.

    Longer than rounding alone asks for, since solvers and simulators are noisier than that.
    """
    return 0.3 if order == 2 else 1e-2 if single_precision else 1e-3


def jacobian_of_gradient(
    gradient: Callable[[Array], Array], position: Array, at_position: Array, stride: float
) -> Array:
    """Return the Hessian by forward differences."""

    def probe(rows: Index, axes: Index, steps: Array) -> tuple[Array, Array]:
        change = gradient(_shifted(position[rows], axes, steps)) - at_position[rows]
        slope = change / steps[:, None]
        return slope, slope[np.arange(len(rows)), axes]

    return _calibrated(probe, _guessed_widths(position), stride)[0]


def gradient_of_logp(
    logp: Callable[[Array], Array], position: Array, stride: float
) -> tuple[Array, Array, Array, Array]:
    """Return logp, the gradient and the Hessian's diagonal by central differences, and steps."""
    at_position = np.empty(0)

    def probe(rows: Index, axes: Index, steps: Array) -> tuple[Array, Array]:
        nonlocal at_position
        moved = [_shifted(position[rows], axes, s) for s in (steps, -steps)]
        if len(at_position):
            moved = [np.where(np.isfinite(at_position[rows, None]), x, np.nan) for x in moved]
            values = logp(np.concatenate(moved))
        else:  # the points themselves join the first batch
            values, at_position = np.split(logp(np.vstack([*moved, position])), [2 * len(rows)])
        return _central(values.reshape(2, -1) - at_position[rows], steps)

    derivatives, steps = _calibrated(probe, _guessed_widths(position), stride)
    return at_position, derivatives[..., 0], derivatives[..., 1], steps


def along_directions(
    logp: Callable[[Array], Array], states: States, directions: Array, stride: float
) -> tuple[Array, Array]:
    """Return the first and second derivatives along the rows of each point's `directions`.

    Each should be about a standard deviation long.
    """

    def probe(rows: Index, axes: Index, steps: Array) -> tuple[Array, Array]:
        start, moves = states.position[rows], steps[:, None] * directions[rows, axes]
        values = logp(np.vstack([start + moves, start - moves]))
        return _central(values.reshape(2, -1) - states.logp[rows], steps)

    derivatives = _calibrated(probe, np.ones_like(states.position), stride)[0]
    return derivatives[..., 0], derivatives[..., 1]


def hessian_of_logp(
    logp: Callable[[Array], Array], position: Array, stride: float
) -> tuple[Array, Array, Array]:
    """Return logp, the gradient and the Hessian, for one more call per pair of axes."""
    at_position, gradient, diagonal, steps = gradient_of_logp(logp, position, stride)
    position = np.where(np.isfinite(at_position[:, None]), position, np.nan)  # costs no call
    n, dim = position.shape
    i, j = np.triu_indices(dim, 1)
    moves = steps[:, :, None] * np.eye(dim)
    corners = logp((position[:, None] + moves[:, i] + moves[:, j]).reshape(-1, dim))
    along_axis = steps * gradient + steps**2 * diagonal / 2
    twist = corners.reshape(n, len(i)) - at_position[:, None] - along_axis[:, i] - along_axis[:, j]
    hessian = diagonal[:, :, None] * np.eye(dim)
    hessian[:, i, j] = hessian[:, j, i] = twist / (steps[:, i] * steps[:, j])
    return at_position, gradient, hessian


def mend_gradient(
    logp: Callable[[Array], Array], position: Array, values: Array, gradient: Array, stride: float
) -> None:
    """Fill in, by central differences, the entries that are not finite where logp is.

    The unused branch of a `switch` can make them so. They would act as a wall.
    """
    if np.isfinite(gradient).all():
        return
    live = np.abs(values) < VAST
    rows, axes = np.nonzero(live[:, None] & ~np.isfinite(gradient))
    if len(rows):
        steps = stride * _guessed_widths(position[rows, axes])
        ahead, behind = (logp(_shifted(position[rows], axes, s)) for s in (steps, -steps))
        gradient[rows, axes] = (ahead - behind) / (2 * steps)


def _central(changes: Array, steps: Array) -> tuple[Array, Array]:
    """From the changes either way, find both derivatives, and the second alone."""
    ahead, behind = changes
    second = (ahead + behind) / steps**2
    return np.column_stack([(ahead - behind) / (2 * steps), second]), second


def _guessed_widths(position: Array) -> Array:
    return FIRST_STEP * np.maximum(1, np.abs(position))


def _shifted(position: Array, axes: Index, steps: Array) -> Array:
    moved = position.copy()
    moved[np.arange(len(moved)), axes] += steps
    return moved


def _calibrated(probe: Probe, widths: Array, stride: float) -> tuple[Array, Array]:
    """Probe each axis of each point, and again where the curvature found calls for another step."""
    n, dim = widths.shape
    rows, axes = np.divmod(np.arange(n * dim), dim)
    steps = stride * widths.ravel()
    results, second = probe(rows, axes, steps)
    for _ in range(MOST_RETRIES):
        change = stride / (np.abs(steps) * np.sqrt(np.abs(second)))
        # A probe that failed met a wall, so the next one is shorter and goes the other way.
        change = np.where(np.isfinite(second), np.clip(change, 1e-3, 1e2), -1e-2)
        too_long = change < max(1 / TOLERATED_RATIO, stride / LONGEST_STEP)
        redo = np.flatnonzero(too_long | (change > TOLERATED_RATIO))
        if not len(redo):
            break
        new_steps = steps[redo] * change[redo]
        new_results, new_second = probe(rows[redo], axes[redo], new_steps)
        keep = np.isfinite(new_second) | ~np.isfinite(second[redo])
        redo = redo[keep]
        steps[redo], results[redo] = new_steps[keep], new_results[keep]
        second[redo] = new_second[keep]
    return results.reshape(n, dim, results.shape[1]), steps.reshape(n, dim)
