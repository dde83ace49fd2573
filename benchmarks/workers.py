"""The gain from workers: simulated for many, and measured for a Dask cluster on this machine."""

import heapq
import time
import zlib
from unittest.mock import patch

import numpy as np
import pymc as pm
from distributed import Client, LocalCluster

from benchmarks import table
from benchmarks.black_boxes import BOXES, correlated, model_of
from benchmarks.samplers import CHAINS, DRAWS, OPTIONS
from pymc_ssvn import SSVN
from pymc_ssvn.model.calls.dispatch import Calls

SHORTEST, LONGEST = 0.04, 0.4  # seconds for a call
N_SIMULATED, N_REAL = 64, 8


def _batch_sizes(box):
    with patch.object(Calls, "__call__", autospec=True, side_effect=Calls.__call__) as calls:
        step = SSVN(model=(model := model_of(box, box.dim)))
        pm.sample(DRAWS, chains=CHAINS, step=step, model=model, random_seed=1, **OPTIONS)
    return [len(call.args[2]) for call in calls.call_args_list]


def _speed_up(batches):
    """A worker takes the next call when it is free, and a batch ends with its last call."""
    elapsed = 0
    for durations in batches:
        free_at = [0.0] * N_SIMULATED
        for duration in durations:
            heapq.heapreplace(free_at, free_at[0] + duration)
        elapsed += max(free_at)
    return float(sum(map(np.sum, batches)) / elapsed)


def simulated():
    table.header(f"speed-up on {N_SIMULATED}", "equal calls", "calls that vary tenfold")
    rng = np.random.default_rng(0)
    for box in BOXES:
        sizes = _batch_sizes(box)
        equal = _speed_up([np.ones(n) for n in sizes])
        uneven = _speed_up([rng.uniform(SHORTEST, LONGEST, n) for n in sizes])
        table.row(box.name.replace("_", " "), equal, uneven)


def _duration(x):
    return SHORTEST + (LONGEST - SHORTEST) * zlib.crc32(x.tobytes()) / 2**32


def _sleeping(x):
    time.sleep(_duration(x))
    return correlated(x)


def cluster():
    """One chain. A serial run would take the sum of the calls' sleeps."""
    durations, options = [], {"draws": 300, "chains": 1, "random_seed": 1, **OPTIONS}

    def recording(x):
        durations.append(_duration(x))
        return correlated(x)

    with model_of(recording, 3):
        pm.sample(step=SSVN(n_particles=8), **options)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=N_REAL, **local) as workers, Client(workers) as client:
        with model_of(correlated, 3):  # the workers import and compile before the clock starts
            pm.sample(step=SSVN(n_particles=8, executor=client), **options)
        with model_of(_sleeping, 3):
            idata = pm.sample(step=SSVN(n_particles=8, executor=client), **options)
    seconds = idata.sample_stats.attrs["sampling_time"]
    table.header("workers", "calls", "serial (s)", "measured (s)", "speed-up")
    table.row(N_REAL, f"{len(durations):,}", sum(durations), seconds, sum(durations) / seconds)
