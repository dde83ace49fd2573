"""Every seed of the tests passes through here, so that `pytest --seed-shift N` changes them all.

Another processor rounds differently, which acts like another seed.
"""

import os

import numpy as np

VARIABLE = "SSVN_SEED_SHIFT"  # which new processes inherit


def shifted(seed):
    return None if seed is None else seed + 1000 * int(os.environ.get(VARIABLE, 0))


def generator(seed):
    return np.random.default_rng(shifted(seed))
