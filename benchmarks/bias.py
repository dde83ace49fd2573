"""The bias of the particles as draws, on a 10-d standard normal, and what thinning removes."""

import numpy as np
import pymc as pm

from benchmarks import table
from benchmarks.nested import least_ess
from benchmarks.samplers import CHAINS, OPTIONS
from pymc_ssvn import SSVN, sample_particles, stein_thin


def _spread(idata):
    return f"{np.sqrt(np.mean(idata.posterior['x'].values ** 2)):.2f}"


def run():
    with pm.Model():
        pm.Normal("x", shape=10)
        table.header("SSVN's correction", "standard deviation", "ESS of 20,000 draws")
        for correction in ("metropolis", None, "drift", "damping"):
            step = SSVN(correction=correction)
            idata = pm.sample(5000, chains=CHAINS, step=step, random_seed=1, **OPTIONS)
            table.row(f"`{correction!r}`", _spread(idata), least_ess(idata))

        print()
        sizes = (30, 100, 300, 1000)
        table.header("sample_particles", "all 6,000 draws", *(f"thinned to {n:,}" for n in sizes))
        idata = sample_particles(200, n_particles=30, random_seed=1, progressbar=False)
        thinned = (_spread(stein_thin(idata, n)) for n in sizes)
        table.row("standard deviation", _spread(idata), *thinned)
