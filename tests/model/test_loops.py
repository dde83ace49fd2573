"""Loops: selections that change with the step, `pt.vectorize`, memory, and draws within them."""

import logging
import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import SSVN
from pymc_ssvn.model.graph.flags import in_python
from tests.helpers.judging import LIMIT, assert_follows, sample, target_of, warnings_of
from tests.helpers.seeds import generator
from tests.model.graphs.loops import scan
from tests.model.graphs.parts import real, score
from tests.model.test_differential import compare

N_STEPS = 4
SELECTIONS = [
    lambda x, k, mask: x[:k],
    lambda x, k, mask: x[k:],
    lambda x, k, mask: x[k:k],
    lambda x, k, mask: x[k : k + 2],
    lambda x, k, mask: x[mask],
    lambda x, k, mask: x[mask].set(0.5),
    lambda x, k, mask: x[:k].inc(x[k]),
]
SUMMARIES = [
    lambda part, x: pt.sin(part).sum(),
    lambda part, x: x[0] * part.size,
    lambda part, x: (part[:, None] * x).sum(0).max(),
]


@pytest.mark.parametrize("seed", range(12))
def test_random_loops(seed):
    """Half of them select nothing at their first step."""
    rng = generator(seed)
    steps, masks = rng.permutation(N_STEPS), rng.random((N_STEPS, 6)) < 0.5
    if seed % 2:
        steps, masks[0] = np.arange(N_STEPS), False
    select, summarise = SELECTIONS[seed % len(SELECTIONS)], rng.choice(SUMMARIES)
    is_of_data = rng.random() < 0.3

    def step(k, mask, past, x):
        selected = select(pt.arange(1.0, 7) if is_of_data else x, k, mask)
        return past / 2 + summarise(selected, x) * x[1]

    compare(
        lambda: score(
            scan(step, [pt.as_tensor(steps), pt.as_tensor(masks)], pt.zeros(()), real("x", 6))
        )
    )


@pytest.mark.slow
def test_a_sum_over_earlier_events_gives_the_posterior():
    times, y = np.arange(6.0), generator(0).normal(1, 1, 6)
    with pm.Model() as model:

        def excited(k, w):
            return (w * pt.exp(pt.as_tensor(times)[:k] - k)).sum()

        pm.Normal("y", scan(excited, np.arange(6), non_sequences=real("w")), observed=y)
    past = np.array([np.exp(times[:k] - k).sum() for k in range(6)])
    precision, idata = 1 + past @ past, sample(model)
    assert_follows(idata.posterior["w"], stats.norm(past @ y / precision, precision**-0.5))
    assert not warnings_of(idata)


def filtered_series():
    def filtered(y, rate):
        return scan(lambda y, past, rate: rate * past + y, y, pt.zeros(()), rate)

    series = pt.as_tensor(generator(0).normal(size=(2, 3, 5)))
    score(pt.vectorize(filtered, "(n),()->(n)")(series, real("rate", 3)))


def test_a_vectorised_loop_is_batched_and_its_graph_is_left_alone():
    compare(filtered_series)
    with pm.Model() as model:
        filtered_series()
    before = pytensor.dprint(model.potentials, file="str")
    target = target_of(model)
    gradient = target.gradient(np.full((2, 3), 0.4))[1][0]
    functions = target.density.functions["gradient"].vectorised.program.steps
    assert "loop" not in {getattr(x.function, "__name__", "") for x in functions}  # by point
    target.audit.require_latest()
    assert pytensor.dprint(model.potentials, file="str") == before
    with in_python():
        theirs = model.compile_dlogp(mode="FAST_COMPILE")({"rate": np.full(3, 0.4)})
    np.testing.assert_allclose(gradient, theirs)


def test_wide_arrays_inside_a_loop_take_little_memory():
    data = generator(0).random(200_000)
    with pm.Model() as model:
        ends = scan(lambda a: pt.tanh(a * data).mean(), outputs_info=real("a"), n_steps=3)
        pm.Normal("y", ends[-1], observed=0.3)
    target = target_of(model)
    tracemalloc.start()
    target.gradient(np.zeros((60, 1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_a_long_series_is_drawn_from_its_prior_in_batches():
    with pm.Model() as model:
        pm.AR("level", [0.6], 0.8, init_dist=pm.Normal.dist(), shape=300)
    density = target_of(model).density
    drawn = density.draw_prior(np.zeros((2000, 300)), generator(0), lambda x, _: x)
    assert density.most_prior_draws >= 2000
    assert abs(drawn[:, -1].var() - 1) < LIMIT * np.sqrt(2 / 2000)
    assert abs(np.mean(drawn[:, -1] * drawn[:, -2]) - 0.6) < LIMIT * np.sqrt(1.36 / 2000)


def test_a_covariances_prior_needs_no_compiler_of_ours(monkeypatch, caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
        pm.Normal("y", root.sum(0), observed=np.ones(3))
    compiled = []
    monkeypatch.setattr(
        "pytensor.link.c.cmodule.ModuleCache.module_from_key", lambda *x, **_: compiled.append(x)
    )
    monkeypatch.setattr(
        "pytensor.link.numba.linker.NumbaLinker.fgraph_convert", lambda *x, **_: compiled.append(x)
    )
    step = SSVN(model=model, n_particles=4, n_climbs=4, moves="hmc")
    with in_python():
        point = model.initial_point()
    step.step(point)
    assert not compiled
    assert "compiling" not in caplog.text


def test_a_line_says_why_a_model_is_compiled(caplog):
    caplog.set_level(logging.INFO, logger="pymc_ssvn")
    with pm.Model() as model:
        score(scan(lambda k, x: x[:k].sum(), np.arange(3), non_sequences=real("x", 3)))
    with in_python():
        target_of(model)
    assert caplog.text.count("SSVN is compiling") == 1
    assert "a shape that changes within a scan" in caplog.text
