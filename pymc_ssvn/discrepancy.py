"""Compares draws with reference draws."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.options import check_number
from pymc_ssvn.results.reading import ArviZData, paired_columns

MOST_COMPARED = 2000  # the cost is quadratic


def mmd(
    idata: ArviZData,
    reference: ArviZData,
    *,
    var_names: str | Sequence[str] | None = None,
    bandwidth: float | None = None,
    per_draw: bool = False,
) -> float | Array:
    """The maximum mean discrepancy from reference draws, under a Gaussian kernel.

    It is the root of the unbiased estimate of the square, or 0 where that is negative. A sample
    of over 2000 points is thinned to that many.

    Parameters
    ----------
    idata, reference : ArviZ data, or a dict of arrays with draws on the first axis
    var_names : list of str, optional
        By default, the variables that both have.
    bandwidth : float, optional
        The kernel's length scale, with each scalar in units of its reference standard deviation.
        By default, the median distance between reference draws.
    per_draw : bool, default False
        Return a value for each draw, taken across the chains: the progress of a particle flow.
    """
    _, values, expected = paired_columns(idata, reference, var_names)
    samples = values.swapaxes(0, 1) if per_draw else values.reshape(1, -1, values.shape[2])
    if min(samples.shape[1], len(expected)) < 2:
        raise ValueError("`mmd` needs two or more points in each sample.")
    unit = np.where(np.ptp(expected, axis=0) > 0, expected.std(axis=0), 1)
    expected = _thinned(expected) / unit
    if bandwidth is None:
        bandwidth = float(np.median(pdist(expected))) or 1.0
    check_number("bandwidth", bandwidth)

    def mean_kernel(distances: Array) -> float:
        return float(np.exp(-0.5 * (distances / bandwidth) ** 2).mean())

    within_reference = mean_kernel(pdist(expected))
    squares = [
        within_reference + mean_kernel(pdist(x)) - 2 * mean_kernel(cdist(x, expected))
        for x in (_thinned(sample) / unit for sample in samples)
    ]
    roots = np.sqrt(np.maximum(squares, 0))
    return roots if per_draw else float(roots[0])


def _thinned(rows: Array) -> Array:
    # At random, since even spacing could pick the same iterations from every chain.
    if len(rows) <= MOST_COMPARED:
        return rows
    return np.random.default_rng(0).choice(rows, MOST_COMPARED, replace=False)
