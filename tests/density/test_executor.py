"""Evaluations spread over workers give the draws that one process gives."""

import multiprocessing
import os
import time
import traceback
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import pymc as pm
import pytest
from distributed import Client, KilledWorker, LocalCluster
from scipy import stats

from pymc_ssvn import SSVN, sample_particles
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, sample, total
from tests.helpers.processes import fresh_context
from tests.helpers.seeds import shifted

SHORT, SMALL = {"draws": 400, "chains": 1}, {"n_particles": 4}
OFFSET = 0.0


class CountingThreads(ThreadPoolExecutor):
    tasks = models_sent = 0

    def submit(self, function, *args):
        self.tasks += 1
        self.models_sent += any(isinstance(arg, bytes) for arg in args)
        return super().submit(function, *args)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, fresh_context()) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    method = fresh_context().get_start_method()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": method}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def serial(regression, regression_step):
    return sample(regression, regression_step, **SHORT)


def assert_same(first, second):
    np.testing.assert_array_equal(first.posterior["mu"], second.posterior["mu"])
    assert total(first, "n_logp") == total(second, "n_logp")


def test_threads_get_the_model_once(regression, serial):
    with CountingThreads(2) as threads:
        assert_same(serial, sample(regression, SSVN(model=regression, executor=threads), **SHORT))
    assert threads.tasks > 20
    assert threads.models_sent <= 4  # an executor may hand a copy to a worker that has one


@pytest.mark.slow
def test_processes_see_new_data(regression, regression_step, serial, processes):
    step, original = SSVN(model=regression, executor=processes), regression["readings"].get_value()
    assert_same(serial, sample(regression, step, **SHORT))
    try:
        pm.set_data({"readings": np.ones((5, 2))}, model=regression)
        assert_same(*(sample(regression, one, **SHORT) for one in (step, regression_step)))
    finally:
        pm.set_data({"readings": original}, model=regression)


@pytest.mark.slow
def test_particles(regression, processes):
    options = {"tune": 2, "n_particles": 9, "model": regression, "random_seed": shifted(1)}
    assert_same(*(sample_particles(3, executor=one, **options) for one in (None, processes)))


@pytest.mark.slow
def test_dask_follows_a_cluster_that_grows(client, tmp_path):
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
    sample(model, step, callback=grow, **SHORT)
    workers = set(client.run(os.getpid).values())
    assert len(workers) == 3
    assert workers <= {int(path.name) for path in tmp_path.iterdir()}


def test_the_options_of_a_dask_executor_are_kept(client, tmp_path):
    address, process = next(iter(client.run(os.getpid).items()))
    model = model_of(BlackBox(lambda x: (tmp_path / str(os.getpid())).touch() or -x @ x))
    sample(
        model, SSVN(model=model, executor=client.get_executor(workers=[address]), **SMALL), **SHORT
    )
    assert {int(path.name) for path in tmp_path.iterdir()} - {os.getpid()} == {process}


def dying_model(marker, is_fatal):
    """The first worker to reach the right tail dies there, or each does."""
    parent = os.getpid()

    def likelihood(x):
        if 1 < x[0] < 1.1 and os.getpid() != parent and (is_fatal or not marker.exists()):
            marker.touch()
            os.kill(os.getpid(), 9)
        return -x @ x

    return model_of(BlackBox(likelihood))


def test_dask_survives_a_worker_that_dies_in_a_batch(client, tmp_path):
    model, n_workers = dying_model(tmp_path / "died", False), len(client.nthreads())
    runs = [sample(model, SSVN(model=model, executor=x, **SMALL), **SHORT) for x in (None, client)]
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(*(run.posterior["x"] for run in runs))
    client.wait_for_workers(n_workers)


def test_a_pool_that_a_death_breaks_is_explained(tmp_path):
    model = dying_model(tmp_path / "died", True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        step = SSVN(model=model, executor=pool, **SMALL)
        with pytest.raises(RuntimeError, match=r"`executor` lost a call.*a worker died"):
            sample(model, step, **SHORT)


@pytest.mark.parametrize("loss", ["cancelled", "killed"])
@pytest.mark.parametrize("is_lasting", [False, True])
def test_a_lost_task_is_tried_again_a_few_times(regression, serial, loss, is_lasting):
    class Losing(CountingThreads):
        def submit(self, function, *args):
            future = super().submit(function, *args)
            if self.tasks == 9 or (is_lasting and self.tasks > 9):
                future = Future()
                if loss == "cancelled":
                    future.cancel()
                else:
                    future.set_exception(KilledWorker("task", None, 3))
            return future

    with Losing(1) as threads:
        step = SSVN(model=regression, executor=threads)
        if is_lasting:
            with pytest.raises(
                RuntimeError, match=r"`executor` lost a call.*(cancelled|KilledWorker)"
            ):
                sample(regression, step, **SHORT)
        else:
            assert_same(serial, sample(regression, step, **SHORT))


class Shifted(BlackBox):
    def __init__(self):
        super().__init__(self.likelihood)
        self.centre = 0.0

    def likelihood(self, x):
        return -np.sum((x - self.centre - OFFSET) ** 2) / 2


def test_workers_see_a_changed_attribute_and_a_changed_global_is_named(processes, monkeypatch):
    model = model_of(box := Shifted())
    step = SSVN(model=model, executor=processes, **SMALL)
    sample(model, step, draws=5, chains=1)
    box.centre = 0.9
    assert_follows(sample(model, step).posterior["x"], stats.norm(0.9))
    monkeypatch.setitem(globals(), "OFFSET", 1.0)
    with pytest.raises(ValueError, match=r"A worker gives a logp.*global variable"):
        sample(model, step)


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


@pytest.mark.parametrize("context", ["fork", "forkserver"])
def test_chains_in_their_own_processes_evaluate_there(
    regression, regression_step, processes, context
):
    options = {"draws": 300, "discard_tuned_samples": False}
    first = sample(regression, regression_step, **options)
    step = SSVN(model=regression, executor=processes)  # a new one, as in a first run
    second = sample(regression, step, cores=2, mp_ctx=context, **options)
    assert total(first, "n_grad") == total(second, "n_grad")  # so one of them warmed up for both
    assert_same(first, second)
