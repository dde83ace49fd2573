"""Each sign of poor coverage, on made-up draws, beside the same draws where coverage is good."""

import numpy as np
import pytest
from scipy import signal

from pymc_ssvn.chain.block import Block, end_to_end
from pymc_ssvn.chain.chain import Draws
from pymc_ssvn.checks.coverage import CoverageCheck
from pymc_ssvn.core.problem import Method, TuningStats
from pymc_ssvn.core.troubles import Trouble
from tests.helpers.seeds import generator

N, DIM = 1000, 3


def nothing(draws, particles):
    return {}


def slow_mixing(draws, particles):
    draws.position[:, 1] = signal.lfilter([0.02**0.5], [1, -0.99], draws.position[:, 1])
    particles[:, 1] = draws.position[: len(particles), 1]
    return {Trouble.POORLY_COVERED: 1}


def a_draw_that_no_proposal_would_reach(draws, particles):
    draws.position[7, 2], draws.log_excess[7] = 5, 13
    return {Trouble.POORLY_COVERED: 2}


def particles_beyond_the_draws(draws, particles):
    particles[:4, 0] = 20
    return {Trouble.UNVISITED: 0}


@pytest.mark.parametrize("thin_mass", [0.0, 0.1])
@pytest.mark.parametrize(
    "spoil", [nothing, slow_mixing, a_draw_that_no_proposal_would_reach, particles_beyond_the_draws]
)
def test_signs_count_only_where_coverage_is_poor(spoil, thin_mass):
    rng, zeros = generator(0), np.zeros(N, dtype=int)
    draws = end_to_end(Draws.blank(1, rng.normal(size=(N, DIM)), np.zeros(N)))
    expected = spoil(draws, particles := rng.normal(size=(32, DIM)))
    stats = TuningStats(0, Method.MIXTURE, pool_thin_mass=thin_mass)
    block = Block(draws, zeros, zeros, stats, particles)
    assert CoverageCheck().review(block, is_due=True) == (expected if thin_mass else {})
