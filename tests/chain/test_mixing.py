"""Estimates of mixing, on made-up paths."""

import numpy as np
import pytest
from scipy import signal

from pymc_ssvn.chain.mixing import mixing_of
from tests.helpers.seeds import generator


@pytest.mark.parametrize("gap", [0, 2])
def test_one_particle_in_a_mode_of_its_own_is_seen(gap):
    """It overlaps the others on every axis."""
    paths = generator(0).normal(size=(64, 8, 120))
    paths[:, 0] += gap
    assert mixing_of(paths, np.zeros((64, 8)) + paths[..., 0] % 1).is_split == bool(gap)


def test_the_autocorrelation_time_of_the_slowest_coordinate():
    noise = generator(0).normal(size=(4000, 8, 20))
    noise[..., 3] = signal.lfilter([1], [1, -0.8], noise[..., 3], axis=0)
    found = mixing_of(noise, noise[..., 0])
    assert found.time == pytest.approx(1.8 / 0.2, rel=0.2)
    assert not found.is_spread
