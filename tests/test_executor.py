"""Evaluations spread over workers give the draws that one process gives."""

import multiprocessing
import os
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

from pymc_ssvn import SSVN, sample_particles
from tests.black_boxes import BlackBox, model_of
from tests.checks import sample

SHORT = {"draws": 400, "chains": 1}


class CountingThreads(ThreadPoolExecutor):
    tasks = models_sent = 0

    def submit(self, function, *args):
        self.tasks += 1
        self.models_sent += any(isinstance(arg, bytes) for arg in args)
        return super().submit(function, *args)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def serial(regression, regression_step):
    return sample(regression, regression_step, **SHORT)


def assert_same(first, second):
    np.testing.assert_array_equal(first.posterior["mu"], second.posterior["mu"])
    np.testing.assert_array_equal(first.sample_stats["n_logp"], second.sample_stats["n_logp"])


def test_threads_get_the_model_once(regression, serial):
    with CountingThreads(2) as threads:
        assert_same(serial, sample(regression, SSVN(model=regression, executor=threads), **SHORT))
    assert threads.tasks > 20
    assert threads.models_sent <= 4  # an executor may hand a copy to a worker that has one


def test_processes_see_new_data(regression, regression_step, serial, processes):
    step, original = SSVN(model=regression, executor=processes), regression["readings"].get_value()
    assert_same(serial, sample(regression, step, **SHORT))
    try:
        pm.set_data({"readings": np.ones((5, 2))}, model=regression)
        assert_same(*(sample(regression, one, **SHORT) for one in (step, regression_step)))
    finally:
        pm.set_data({"readings": original}, model=regression)


def test_particles(regression, processes):
    options = {"tune": 2, "n_particles": 9, "model": regression, "random_seed": 1}
    assert_same(*(sample_particles(3, executor=one, **options) for one in (None, processes)))


def test_dask_follows_a_cluster_that_grows(client, tmp_path):
    """The executor of a client is sized by this machine, and is looked through."""

    def likelihood(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.001)
        return -x @ x

    def grow(trace, draw):
        if draw.draw_idx == 0:
            client.cluster.scale(3)
            client.wait_for_workers(3)

    model = model_of(BlackBox(likelihood))
    step = SSVN(model=model, executor=client.get_executor(), n_particles=8)
    with patch.object(client, "register_plugin", wraps=client.register_plugin) as sent:
        sample(model, step, callback=grow, **SHORT)
    assert sent.call_count == 1
    workers = set(client.run(os.getpid).values())
    assert len(workers) == 3
    assert workers <= {int(path.name) for path in tmp_path.iterdir()}


def test_dask_survives_a_killed_worker(regression, serial, client):
    before = client.run(os.getpid)

    def kill(trace, draw):
        if draw.draw_idx == 4:
            os.kill(next(iter(before.values())), 9)

    step = SSVN(model=regression, executor=client)
    assert_same(serial, sample(regression, step, callback=kill, **SHORT))
    client.wait_for_workers(len(before))
    assert set(client.run(os.getpid).values()) != set(before.values())


@pytest.mark.parametrize("kind", [None, "processes", "client"])
def test_the_users_exception_arrives_with_its_traceback(kind, request):
    def fragile_likelihood(x):
        if x[0] > 1:
            raise ValueError("the solver gave up")
        return -x @ x

    model = model_of(BlackBox(fragile_likelihood))
    step = SSVN(model=model, executor=kind and request.getfixturevalue(kind))
    with pytest.raises(ValueError, match="the solver gave up") as caught:
        sample(model, step)
    assert "fragile_likelihood" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_chains_in_their_own_processes_evaluate_there(regression, serial, processes, context):
    step = SSVN(model=regression, executor=processes)
    idata = sample(regression, step, draws=400, cores=2, mp_ctx=context)
    np.testing.assert_array_equal(idata.posterior["mu"][:1], serial.posterior["mu"])
