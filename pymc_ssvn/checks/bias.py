"""Measures the bias of approximate draws by Stein's identity, with no exact draws to compare.

On each axis, with g the gradient of logp, exact draws give g a mean of 0 and -(x - mean) g a mean
of 1. On a normal posterior the first is minus the draws' shift over its variance, and the second
is the ratio of their variance to its own.

The identity cannot see particles that are stranded in a minor mode, so those are looked for too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.mixing import times_in_one_path
from pymc_ssvn.core.interface import Array, Points
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import name_code
from pymc_ssvn.modes.optima import CONTENDING

LARGE_WIDTH, LARGE_SHIFT = 1.25, 0.3  # as a ratio either way, and in standard deviations
SURE = 3  # standard errors, by which a bias must exceed those
FEWEST_ITERATIONS = 20  # for a standard error to mean anything


class Bias(NamedTuple):
    """The draws' width over the posterior's and their shift in its widths, on the worst `axis`."""

    width_ratio: float
    mean_shift: float
    axis: int
    is_large: bool

    def stats(self, labels: Sequence[str]) -> dict[str, float]:
        code = name_code(labels[self.axis])
        return {
            "width_ratio": self.width_ratio,
            "mean_shift": self.mean_shift,
            "bias_variable": code,
        }


class BiasMeter:
    """Keeps the means over an ensemble, iteration after iteration."""

    def __init__(self) -> None:
        self._means: list[Array] = []
        self._sums: Array | float = 0.0  # for each particle
        self._logp: Array | float = 0.0

    def __len__(self) -> int:
        return len(self._means)

    def add(self, points: Points) -> None:
        if not self._means:
            self._origin = points.position.mean(axis=0)  # so that nothing cancels
        x, g = points.position - self._origin, points.gradient
        self._means.append(np.mean([x, x * x, g, x * g], axis=1))
        self._sums, self._logp = self._sums + np.array([x, x * x, g * g]), self._logp + points.logp

    def estimate(self) -> Bias:
        stranded = self._of_stranded() if len(self) >= FEWEST_ITERATIONS else None
        return stranded if stranded is not None and stranded.is_large else self._by_stein()

    def _of_stranded(self) -> Bias | None:
        """Compare all the particles with those that have some probability around them."""
        x, squares, precision = np.divide(self._sums, len(self))
        log_mass = self._logp / len(self) - np.log(precision + TINY).sum(axis=1) / 2
        is_kept = log_mass > np.quantile(log_mass, 0.75) - CONTENDING - x.shape[1] ** 0.5
        if is_kept.all():
            return None
        mean, kept_mean = x.mean(axis=0), x[is_kept].mean(axis=0)
        unit = np.sqrt(np.abs(squares[is_kept].mean(axis=0) - kept_mean**2)) + TINY
        ratio = np.sqrt(np.abs(squares.mean(axis=0) - mean**2)) / unit
        axis = int(ratio.argmax())
        shift = (mean - kept_mean)[axis] / unit[axis]
        return Bias(float(ratio[axis]), float(shift), axis, bool(ratio[axis] > LARGE_WIDTH))

    def _by_stein(self) -> Bias:
        x, squares, g, products = np.swapaxes(self._means, 0, 1)
        spread = np.sqrt(np.abs(squares.mean(axis=0) - x.mean(axis=0) ** 2))
        ratios = x.mean(axis=0) * g - products
        ratio, ratio_error = _mean_and_error(ratios)
        shift, shift_error = _mean_and_error(-g * spread / np.sqrt(np.maximum(ratio, 1)))
        # How large each is at the least, as a share of what counts as large.
        nearest = np.clip(1, ratio - SURE * ratio_error, ratio + SURE * ratio_error)
        size = np.maximum(
            np.abs(np.log(np.maximum(nearest, TINY))) / (2 * np.log(LARGE_WIDTH)),
            (np.abs(shift) - SURE * shift_error) / LARGE_SHIFT,
        )
        axis, is_long = int(size.argmax()), len(self) >= FEWEST_ITERATIONS
        width = float(np.sqrt(max(ratio[axis], 0)))
        return Bias(width, float(shift[axis]), axis, bool(size[axis] > 1 and is_long))


def _mean_and_error(series: Array) -> tuple[Array, Array]:
    times = times_in_one_path(series)
    return series.mean(axis=0), np.sqrt(series.var(axis=0) * times / len(series))
