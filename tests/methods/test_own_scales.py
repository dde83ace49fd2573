"""Which peaks count as one, after each has been moved to its own scales."""

import numpy as np
import pytest
from scipy.special import expit

from pymc_ssvn.core.interface import Target
from pymc_ssvn.methods.laplace.own_scales import _are_new
from pymc_ssvn.modes.optimisers import ByGradients


class TwoWells(Target):
    """Narrow modes at -1 and 1, beside a standard normal that stands for a scale."""

    has_gradient = True

    def logp(self, position):
        x, scale = position.T
        return np.logaddexp(-50 * (x - 1) ** 2, -50 * (x + 1) ** 2) - scale**2 / 2

    def gradient(self, position):
        x, scale = position.T
        centre = 2 * expit(200 * x) - 1
        return self.logp(position), np.column_stack([100 * (centre - x), -scale])


@pytest.mark.parametrize(
    ("other", "is_new"),
    [([1, 0.3], False), ([-1, 0], True), ([1, 4], True)],
    ids=["a rough repeat", "across a valley", "at another scale"],
)
def test_a_peak_is_dropped_only_if_it_is_near_and_no_valley_lies_between(other, is_new):
    """The first width is far too large, as when the particles have not yet found a mode."""
    starts = np.array([[1.0, 0], other])
    optimiser = ByGradients(TwoWells(), starts, unit=np.array([10.0, 1]), held=np.array([1]))
    assert _are_new(optimiser, optimiser.optimise(starts)).tolist() == [True, is_new]
