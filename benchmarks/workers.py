"""The gain from two workers when the likelihood takes 10 ms of computation."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from distributed import Client, LocalCluster
from pytensor import wrap_py

from benchmarks import table
from benchmarks.samplers import OPTIONS
from pymc_ssvn import SSVN


@wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
def likelihood(x):
    until = time.thread_time() + 0.01
    while time.thread_time() < until:
        pass
    return np.asarray(-np.sum((x - 1) ** 2))


def _seconds(executor):
    """For a whole chain. The workers have already started and loaded the model."""
    with pm.Model():
        pm.Potential("likelihood", likelihood(pm.Normal("x", shape=2)))
        step = SSVN(executor=executor)
        if executor is not None:
            step.step(pm.modelcontext(None).initial_point())
        idata = pm.sample(500, chains=1, step=step, random_seed=1, **OPTIONS)
    return idata.sample_stats.attrs["sampling_time"]


def run():
    table.header("executor", "seconds", "speed-up")
    serial = _seconds(None)
    table.row("none", serial, "1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        seconds = _seconds(processes)
    table.row("two processes", seconds, f"{serial / seconds:.2f}")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        seconds = _seconds(client)
    table.row("two Dask workers", seconds, f"{serial / seconds:.2f}")
