"""Curvature for a model with no gradient, from the calls that an optimisation makes anyway.

The differences that give a gradient also give the curvature along each of their directions. Those
are the principal axes of the estimate so far, and the change in the gradient turns them (BFGS).
So a step costs two calls for each dimension, where a Hessian costs half their square.
"""

import numpy as np

from pymc_ssvn.core.differences import (
    FIRST_STEP,
    along_directions,
    gradient_of_logp,
    hessian_of_logp,
    stride_for,
)
from pymc_ssvn.core.interface import Array, Points, States, Target
from pymc_ssvn.core.linalg import ROUNDING, apply, unitless_eigh

STRIDE = stride_for(2, single_precision=False)
LEAST_KEPT = 0.1  # of the curvature along an axis, at one step; less would let the next overshoot


def first_estimate(target: Target, position: Array) -> Points:
    """Take the gradient, and the curvature along each axis alone."""
    logp, gradient, second, _ = gradient_of_logp(target.logp, position, STRIDE)
    curvature = -second[:, :, None] * np.eye(position.shape[1])
    return Points.cleaned(position, logp, gradient, curvature)


def estimate_like(target: Target, position: Array, known: Array, precision: Array) -> Points:
    """Take the gradient, and the curvature along the principal axes of a `known` point's.

    In that point's mode this is nearly the Hessian. Elsewhere it is as good as any first estimate,
    as the sizes are measured. Logits are undone, as they would turn the axes.
    """
    y, y_known = np.zeros_like(position), np.zeros_like(known)
    for squashed, logits in ((y, position), (y_known, known)):
        squashed[..., target.bounded] = np.tanh(logits[..., target.bounded] / 2)
    slopes = (1 - y**2 + ROUNDING) / (1 - y_known**2 + ROUNDING)
    directions, whiten = _principal_axes(precision * slopes[:, :, None] * slopes[:, None, :])
    states = States(position, target.logp(position))
    firsts, seconds = along_directions(target.logp, states, directions, STRIDE)
    gradient = apply(whiten.mT, firsts)
    bend = y * gradient  # what the logits add to the diagonal
    sizes = np.maximum(np.abs(seconds + apply(directions**2, bend)), LEAST_KEPT**2)
    curvature = whiten.mT @ (sizes[..., None] * whiten) + bend[..., None] * np.eye(y.shape[1])
    return Points.cleaned(position, states.logp, gradient, curvature)


def next_estimate(target: Target, states: States, before: Points, precision: Array) -> Points:
    """Take the gradient after a step from `before`, and bring its `precision` up to date."""
    directions, whiten = _principal_axes(precision)
    slopes, seconds = along_directions(target.logp, states, directions, STRIDE)

    # In the whitened space, the curvature is diagonal but for what the step has shown.
    diagonal = np.maximum(np.abs(seconds), LEAST_KEPT)
    step = apply(whiten, states.position - before.position)
    change, expected = apply(directions, before.gradient) - slopes, diagonal * step
    curvature = diagonal[:, :, None] * np.eye(step.shape[1])
    is_concave = np.vecdot(step, change) > LEAST_KEPT**2 * np.vecdot(step, expected)
    curvature[is_concave] += (_rank_one(step, change) - _rank_one(step, expected))[is_concave]
    gradient = apply(whiten.mT, slopes)
    return Points.cleaned(states.position, states.logp, gradient, whiten.mT @ curvature @ whiten)


def with_hessians(target: Target, position: Array, precision: Array) -> Points:
    """Take whole Hessians, along the principal axes of an estimate.

    Differences along the coordinates would lose the soft directions of a ridge in their errors.
    """
    each = zip(position, *_principal_axes(precision), strict=True)
    return Points.joined([_with_hessian(target, *arguments) for arguments in each])


def _with_hessian(target: Target, start: Array, directions: Array, whiten: Array) -> Points:
    """Take one, in coordinates whose widths are those that the differences expect."""
    logp, gradient, hessian = hessian_of_logp(
        lambda u: target.logp(start + u @ directions / FIRST_STEP), 0 * start[None], STRIDE
    )
    back = whiten * FIRST_STEP
    return Points.cleaned(start[None], logp, gradient @ back, -back.T @ hessian @ back)


def _principal_axes(precision: Array) -> tuple[Array, Array]:
    """Return rows that are a standard deviation long, and the rows that measure along them."""
    scale, values, vectors = unitless_eigh(precision)
    lengths = np.abs(values)[..., None] ** -0.5
    return lengths * vectors.mT / scale[:, None], vectors.mT * scale[:, None] / lengths


def _rank_one(step: Array, change: Array) -> Array:
    """Make the symmetric matrices of rank one that take each step to its change."""
    return change[:, :, None] * change[:, None, :] / np.vecdot(change, step)[:, None, None]
