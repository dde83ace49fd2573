"""Stand-ins for the gradient: they are dropped where they do harm, and bias nothing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.chain.metropolis import Steps
from pymc_ssvn.density.calls import Calls
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.methods.hmc.kernel import HMC
from tests.chain.test_invariance import SHAPE, TARGET, error_after
from tests.helpers.judging import LIMIT, assert_follows, sample_alone, target_of
from tests.helpers.seeds import generator


def test_a_wrong_force_leaves_the_draws_exact():
    def force(position):
        return 0.8 * TARGET.force(position) + 0.3 * np.sin(position[:, ::-1])

    assert error_after(Steps(HMC(SHAPE, 0.2, 8, force), 3)) < LIMIT


def test_a_crossed_model_takes_one_product_for_its_predictor():
    rng = generator(0)
    with pm.Model() as model:
        logit = rng.normal(size=(900, 2)) @ pm.Normal("slopes", shape=2)
        for name, n in {"a": 5, "b": 12, "c": 30}.items():
            logit += (
                pm.HalfNormal(f"{name} scale") * pm.Normal(name, shape=n)[rng.integers(n, size=900)]
            )
        pm.Bernoulli("y", logit_p=logit, observed=rng.integers(2, size=900))
    forces = target_of(model).density.forces()
    long_steps = [x for x in forces["force"].vectorised.program.steps if x.size >= 900]
    assert [x.function.__name__ for x in long_steps] == ["matmul", "_sigmoid"]


def raw_dates():
    """A shift of 0.01 days in a date near 2,460,000."""
    y = 2_460_000 + generator(0).normal(0, 0.02, (4, 70))
    pm.Normal("y", pm.Normal("x", 2_460_000, 10, shape=70), 0.02, observed=y)
    return stats.norm(y.mean(axis=0)[:3], 0.01)


def large_counts():
    y = generator(0).poisson(1e9, 70)
    pm.Poisson("y", pt.exp(pm.Normal("x", 21, 1, shape=70)), observed=y)
    return stats.norm(np.log(y[:3]), y[:3] ** -0.5)


def ordinary():
    pm.Logistic("x", shape=70)
    return stats.logistic()


def sampled_with_forces(build, monkeypatch):
    """Returns the result, its exact law, and the function that its trajectories last used."""
    used, call = ["gradient"], Calls.__call__

    def noted(self, name, rows, failures):
        used.extend([name] * ("force" in name))
        return call(self, name, rows, failures)

    monkeypatch.setattr(Calls, "__call__", noted)
    with pm.Model() as model:
        exact = build()
    return sample_alone(model, SSVN(model=model, n_climbs=4)), exact, used[-1]


@pytest.mark.parametrize(
    ("build", "force"), [(ordinary, "float32 force"), (raw_dates, "force"), (large_counts, "force")]
)
def test_single_precision_is_used_only_where_it_is_harmless(build, force, monkeypatch):
    idata, exact, used = sampled_with_forces(build, monkeypatch)
    assert used == force
    assert_follows(idata.posterior["x"][..., :3], exact)
    assert diagnose(idata).ok


@pytest.mark.slow
def test_the_draws_go_wrong_if_the_metropolis_test_has_single_precision(monkeypatch):
    evaluate = Evaluator._evaluate

    def rounded(self, name, position, *shapes):
        return evaluate(self, name, position.astype("float32").astype(float), *shapes)

    monkeypatch.setattr(Evaluator, "_evaluate", rounded)
    monkeypatch.setattr("pymc_ssvn.density.audit.TOLERANCE", np.inf)
    idata, exact, _ = sampled_with_forces(raw_dates, monkeypatch)
    with pytest.raises(AssertionError):
        assert_follows(idata.posterior["x"][..., :3], exact)


@pytest.mark.slow
def test_a_divergence_is_reported_with_no_logp_on_the_way():
    """A cliff, which no refinement resolves, stands on one axis."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=70)
        pm.Potential("cliff", -1e12 * pt.maximum(x[0] - 1, 0) ** 2)
    idata = sample_alone(model, SSVN(model=model, n_climbs=4), draws=200)
    assert idata.sample_stats["diverging"].any()
    assert not diagnose(idata).ok
