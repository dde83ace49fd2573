"""`black_box`: a function of one point, or of a batch."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssvn import SSVN, black_box, diagnose, log_evidence
from tests.helpers.judging import LIMIT, assert_follows, assert_probability, sample, sample_alone


def model_of(function, **options):
    with pm.Model() as model:
        variables = pm.Uniform("x", -10, 10, shape=2), pm.Uniform("y", -10, 10)
        pm.Potential("fit", black_box(function, **options)(*variables))
    return model


def two_roots(x, y):
    return -((x - 1) ** 2).sum(axis=-1) / 2 - (y**2 - 25) ** 2 / 2


@pytest.mark.parametrize("vectorized", [False, True])
def test_right_draws_and_true_counts(vectorized):
    shapes = []

    def likelihood(x, y):
        shapes.append(y.shape)
        assert type(x) is type(y) is np.ndarray
        assert x.shape == (*y.shape, 2)
        value = two_roots(x, y)
        x[:] = 0  # which must harm nothing
        return value

    idata = sample(model_of(likelihood, vectorized=vectorized, max_batch=300))
    assert_follows(idata.posterior["x"], stats.norm(1))
    assert_probability(idata.posterior["y"] > 0, 0.5)
    assert str(diagnose(idata)).startswith("No problem found.")
    evidence, exact = log_evidence(idata), np.log(2 * (2 * np.pi) ** 1.5 / 10 / 20**3)
    assert abs(evidence.value - exact) < LIMIT * evidence.se
    sizes = [np.prod(shape) for shape in shapes]
    assert idata.sample_stats["n_logp"].sum() == sum(sizes)
    assert {len(shape) for shape in shapes} == {vectorized}
    if vectorized:
        assert 50 < np.mean(sizes) < max(sizes) == 300
        assert idata.sample_stats["missable_share"].max() < 0.005


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_custom_distribution_and_pymcs_other_tools(vectorized):
    def logp(y, mean):
        return stats.norm.logpdf(y, mean).sum(axis=-1)

    with pm.Model() as model:
        box = black_box(logp, vectorized=vectorized)
        pm.CustomDist("y", pm.Normal("mean"), logp=box, observed=np.array([1.0, 2, 3]))
        slicer = pm.Slice(compile_kwargs={"mode": "FAST_COMPILE"})
    for idata in (sample(model, slicer, draws=400), sample_alone(model, draws=400)):
        assert_follows(idata.posterior["mean"], stats.norm(1.5, 0.5))
    found = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found, logp([1, 2, 3], idata.posterior["mean"].values[..., None]))


@pytest.mark.parametrize(
    ("function", "vectorized", "message"),
    [
        (lambda x, y: None, False, "returned None"),
        (lambda x, y: None, True, "returned None"),
        (lambda x, y: -(x**2), False, r"shape \(2,\).*one number"),
        (lambda x, y: -(x**2).sum(), True, r"shape \(\).*every axis but the first"),
        (lambda x, y: -(y[:, None] ** 2), True, r"shape \(1, 1\)"),
        (lambda x, y: -(x**2).sum() - y**2, True, "rows .* depend on each other.*lack its `axis`"),
    ],
)
def test_a_bad_function_is_named_at_once(function, vectorized, message):
    calls = []
    model = model_of(lambda *x: calls.append(x) or function(*x), vectorized=vectorized)
    with pytest.raises(ValueError, match=message):
        sample(model)
    assert len(calls) < 6


@pytest.mark.parametrize("options", [{"function": 3}, {"vectorized": "yes"}, {"max_batch": 0}])
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        black_box(**{"function": two_roots} | options)


@pytest.mark.parametrize("limit", [9, 1], ids=["remote", "near"])
def test_an_exception_in_a_batch_costs_only_its_own_points(limit):
    sizes = []

    def likelihood(x, y):
        sizes.append(len(y))
        if (abs(y) > limit).any():
            raise FloatingPointError("the solver gave up")
        return -((x**2).sum(axis=1) + y**2) / 2

    model = model_of(likelihood, vectorized=True)
    step = SSVN(model=model, n_climbs=100)
    if limit == 1:
        with pytest.raises(FloatingPointError, match="the solver gave up"):
            sample(model, step)
        return
    idata = sample(model, step)
    assert_follows(idata.posterior["y"], stats.norm())
    assert idata.sample_stats["n_logp"].sum() == sum(sizes)
    assert diagnose(idata).ok


@pytest.mark.slow
def test_workers_and_a_checkpoint_change_no_draw(tmp_path):
    def run(**options):
        step = SSVN(model=model, n_particles=4, n_climbs=10, **options)
        return sample_alone(model, step, draws=100).posterior["x"]

    sizes = []
    model = model_of(
        lambda x, y: sizes.append(len(y)) or two_roots(x, y), vectorized=True, max_batch=50
    )
    plain, n_calls = run(), sum(sizes)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(run(executor=pool, checkpoint=tmp_path / "run.db"), plain)
    sizes.clear()
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "run.db"), plain)
    assert 0 < sum(sizes) < n_calls / 4
