"""Stein thinning, against its definition and on the bias that it is for."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

from pymc_ssvn import sample_particles, stein_thin
from pymc_ssvn.stein.ksd import greedy_rows, stein_kernel
from tests.helpers.judging import sample
from tests.helpers.seeds import generator, shifted


def literal_kernel(x, x_score, y, y_score, h=1e-4):
    """∇x·∇y k + ∇x k·s(y) + ∇y k·s(x) + k s(x)·s(y), by finite differences."""

    def k(a, b):
        return (1 + np.sum((a - b) ** 2)) ** -0.5

    value = k(x, y) * x_score @ y_score
    for e, s_x, s_y in zip(h * np.eye(len(x)), x_score, y_score, strict=True):
        value += (k(x + e, y + e) - k(x + e, y - e) - k(x - e, y + e) + k(x - e, y - e)) / 4 / h**2
        value += ((k(x + e, y) - k(x - e, y)) * s_y + (k(x, y + e) - k(x, y - e)) * s_x) / 2 / h
    return value


def test_each_pick_minimises_the_discrepancy():
    position, score = generator(0).normal(size=(2, 25, 3))
    pairs = list(zip(position, score, strict=True))
    gram = np.array([[literal_kernel(*a, *b) for b in pairs] for a in pairs])
    found = stein_kernel(position[:, None], score[:, None], position, score)
    np.testing.assert_allclose(found, gram, atol=1e-5)
    expected = []
    for _ in range(10):
        rest = set(range(25)) - set(expected)
        expected.append(min(rest, key=lambda i: gram[np.ix_([*expected, i], [*expected, i])].sum()))
    assert greedy_rows(position, score, 10).tolist() == expected


def test_memory_is_linear_in_the_draws():
    position = generator(0).normal(size=(50_000, 2))
    tracemalloc.start()
    greedy_rows(position, -position, 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * position.nbytes


@pytest.mark.slow
def test_it_removes_most_of_the_particles_bias():
    with pm.Model():
        pm.LogNormal("x", 0, 1, shape=10)
        idata = sample_particles(n_particles=30, random_seed=shifted(1), progressbar=False)
        thinned = stein_thin(idata, 500)
    before, after = (np.log(d.posterior["x"].values).std() - 1 for d in (idata, thinned))
    assert abs(after) < before / 3


@pytest.fixture(scope="module")
def result(regression, regression_step):
    return sample(regression, regression_step, draws=100)


def test_it_returns_arviz_data_of_distinct_whole_draws(regression, result):
    thinned = stein_thin(result, 20, model=regression)
    assert type(thinned) is type(result)
    assert dict(thinned.posterior.sizes) == {"chain": 1, "draw": 20, "group": 2}
    assert list(thinned.posterior["group"]) == ["a", "b"]
    assert np.isin(thinned.posterior["rate"], result.posterior["rate"]).all()
    np.testing.assert_allclose(thinned.posterior["gap"], np.diff(thinned.posterior["mu"])[..., 0])
    np.testing.assert_array_equal(thinned.observed_data["y"], result.observed_data["y"])


@pytest.mark.parametrize(("n", "message"), [(201, "only 200 usable draws"), (0, "at least 1")])
def test_a_bad_n(regression, result, n, message):
    with pytest.raises(ValueError, match=f"`n`.*{message}"):
        stein_thin(result, n, model=regression)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Poisson("count", 1), "discrete.*count"),
        (lambda: pm.Normal("other"), "no draws of 'other'.*another model"),
        (lambda: pm.Normal("mu", shape=3), "shape.*another model"),
        (lambda: pm.Normal("mu", pm.HalfNormal("rate"), shape=2), "is from another model"),
    ],
)
def test_an_unsuitable_model(result, build, message):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=message):
            stein_thin(result, 5)
