"""A step follows its model's data, and refuses a model that has changed in any other way."""

import pymc as pm
import pytest
from pymc.distributions.transforms import log

from pymc_ssvn import SSVN, log_evidence
from tests.helpers.judging import sample


@pytest.fixture
def made():
    with pm.Model() as model:
        pm.Normal("first", pm.Normal("level"), observed=0.0)
        return model, SSVN()


@pytest.mark.parametrize(
    "add",
    [
        lambda level: pm.Normal("later", level, 0.1, observed=3.0),
        lambda level: pm.Potential("later", level**2),
    ],
)
def test_a_term_that_is_added_later_is_named(made, add):
    model, step = made
    with model:
        pm.Deterministic("harmless", 2 * model["level"])
        sample(model, step, draws=5, chains=1)
        add(model["level"])
    with pytest.raises(ValueError, match=r"has gained \['later'\].*new SSVN"):
        sample(model, step)
    with pytest.raises(ValueError, match="later"):
        step.set_rng(0) or step.step(model.initial_point())


@pytest.mark.parametrize("cores", [1, 2])
def test_another_model_with_the_same_variables_is_named(cores):
    with pm.Model() as outer:
        with pm.Model():
            level, step = pm.Normal("level"), SSVN()
        pm.Normal("outside", level, observed=3.0)
    with pytest.raises(ValueError, match=r"has gained \['outside'\]"):
        sample(outer, step, cores=cores)


def test_the_priors_are_judged_again_after_new_data():
    """With the new data, the transform cuts away half of the prior."""
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("centre", 9.0), default_transform=log, initval=1.0)
        pm.Normal("y", x, observed=1.0)
        step = SSVN()
        assert log_evidence(sample(model, step)).reliable
        pm.set_data({"centre": 0.0})
        assert not log_evidence(sample(model, step)).reliable
