"""Probability that only a joint move of discrete and continuous variables would reach."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ssvn import diagnose
from pymc_ssvn.core.troubles import Trouble
from tests.helpers.judging import assert_probability, sample, warnings_of
from tests.helpers.seeds import generator


def said(idata):
    return " ".join(str(diagnose(idata)).split())


@pytest.mark.slow
def test_a_discrete_value_that_the_chain_cannot_reach_is_named_and_summing_out_mends_it():
    """Either slope's sign fits, but the chain would have to flip both at once."""

    def signed(k):
        return pm.Normal.dist((1 - 2 * k) * slope, 0.1)

    with pm.Model() as model:
        slope = pm.Normal("slope", 0.2, 2)
        pm.Potential("y", pm.logp(signed(pm.Bernoulli("k", 0.4)), 3.0))
    idata = sample(model, draws=300, initvals={"k": 0, "slope": 3})
    assert idata.sample_stats["trouble"].max() == Trouble.FROZEN
    assert all("Sum 'k' out" in text for text in warnings_of(idata))
    assert not diagnose(idata).ok

    with pm.Model() as summed:
        slope = pm.Normal("slope", 0.2, 2)
        pm.Mixture("y", [0.6, 0.4], [signed(0), signed(1)], observed=3.0)
    up, down = [0.6, 0.4] * stats.norm.pdf([3, -3], 0.2, np.hypot(2, 0.1))
    assert_probability(sample(summed).posterior["slope"] < 0, down / (up + down))


@pytest.mark.slow
def test_a_mode_that_exists_only_at_another_discrete_value_is_found_or_flagged():
    with pm.Model() as model:
        has_twin, x = pm.Bernoulli("has_twin", 0.45), pm.Normal("x", 0, 3, shape=3)
        first, twin = (-20 * ((x - at) ** 2).sum() for at in (2, -2))
        pm.Potential("y", pt.switch(has_twin, pt.logaddexp(first, twin), first))
    idata = sample(model, draws=500, chains=1, initvals={"has_twin": 0, "x": np.full(3, 2.0)})
    if diagnose(idata).ok:
        assert_probability(idata.posterior["x"][..., 0] < 0, 0.45 / 1.45)
    else:
        assert "The mode that the chain lacks is near x[" in said(idata)


@pytest.mark.slow
def test_clear_labels_and_indicators_raise_no_alarm_and_are_not_vouched_for():
    rng, labels = generator(0), np.arange(30) % 2
    design = rng.normal(size=(30, 2))
    y = rng.normal(12 * labels + design @ [3, -3])
    with pm.Model() as model:
        means, label = pm.Normal("means", [0, 12], 2), pm.Bernoulli("label", 0.5, shape=30)
        slopes = pm.Bernoulli("is_in", 0.5, shape=2) * pm.Normal("slopes", 0, 3, shape=2)
        pm.Normal("y", means[label] + design @ slopes, 1, observed=y)
    idata = sample(model, initvals={"label": labels, "is_in": [1, 1], "slopes": [3, -3]})
    assert diagnose(idata).ok
    assert "['is_in', 'label'] never moved" in said(idata)
    assert "Sum them out" in said(idata)
