"""How much a benchmark does. A quick one only shows that the code runs."""

import os

from benchmarks import OWN_LOOP_FLAG, QUICK_FLAG

QUICK, OWN_LOOP = QUICK_FLAG in os.environ, OWN_LOOP_FLAG in os.environ


def sized(full, quick):
    return quick if QUICK else full


def some(cases):
    return sized(cases, cases[:1])


CHAINS, DRAWS, SEEDS = sized(4, 2), sized(1000, 50), some((1, 2, 3))
