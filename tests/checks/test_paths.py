"""Signs that walkers remember their starts, on made-up paths."""

import numpy as np
import pytest
from scipy import signal

from pymc_ssvn.checks.paths import drifting_axis, stranded_axis
from tests.helpers.seeds import generator


@pytest.mark.parametrize("seed", range(20))
def test_paths_are_flagged_for_a_far_start_or_a_stray_and_not_for_chance(seed):
    noise = generator(seed).standard_t(5, (100, 16, 200))
    paths = signal.lfilter([0.75**0.5], [1, -0.5], noise, axis=0)[-63:]
    assert drifting_axis(paths, paths[..., 0]) is stranded_axis(paths) is None
    paths[..., 7] += 8 * 0.7 ** np.arange(63)[:, None]
    paths[:, 3, 9] += 12
    assert (drifting_axis(paths, paths[..., 0]), stranded_axis(paths)) == (7, 9)
