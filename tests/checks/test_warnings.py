"""A run that cannot be trusted says so, once for each chain, and says what to do."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.chain import mixing
from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.core.messages import REPARAMETERIZE, TRY_NUTS
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.density.audit import Audit
from pymc_ssvn.methods.mixture.history import History
from pymc_ssvn.methods.mixture.local_steps import LocalSteps
from pymc_ssvn.run.inspection import Inspection
from pymc_ssvn.warmup import warm_up
from tests.helpers.judging import assert_probability, sample, warnings_of
from tests.helpers.seeds import generator


def unconstrained():
    pm.Flat("loose")
    pm.Normal("fine")


def only_a_sum_is_known():
    pm.Normal("y", pm.Flat("loose", shape=2).sum(), observed=1.0)


def separated_classes():
    pm.Bernoulli("y", logit_p=pm.Flat("loose") * np.array([-1, 1, 2]), observed=[0, 1, 1])


def scale_from_one_reading():
    pm.Normal("y", 0, pm.HalfFlat("loose"), observed=1.0)


@pytest.mark.parametrize(
    "build", [unconstrained, only_a_sum_is_known, separated_classes, scale_from_one_reading]
)
def test_improper_posterior(build):
    with pm.Model() as model:
        build()
    try:
        messages = warnings_of(sample(model))
    except SamplingError as error:
        messages = [str(error)] * 2
    assert len(messages) == 2
    assert all("improper along 'loose'" in message for message in messages)


def test_unsettled_warm_up(regression, regression_step, monkeypatch, caplog):
    monkeypatch.setattr(History, "is_ready", lambda *_: False)
    monkeypatch.setattr(mixing, "_is_split", lambda _: True)
    [message] = warnings_of(sample(regression, regression_step, chains=1))
    assert "did not settle" in message
    assert "`tune`" in message
    assert caplog.text.count(message) == 1


def test_a_variable_is_named_after_a_warning_that_names_none(
    regression, regression_step, monkeypatch
):
    monkeypatch.setattr(warm_up, "_of_modes", lambda *_: {Trouble.UNSETTLED: None})
    monkeypatch.setattr(Inspection, "review", lambda *_: {Trouble.UNBALANCED: 2})
    report = diagnose(sample(regression, regression_step, draws=100))
    assert "Give 'rate' a proper prior with lighter tails." in report.advice


def test_the_advice_after_a_divergence_is_for_this_step(
    regression, regression_step, monkeypatch, caplog
):
    record = Chain._record

    def diverging(chain, *args):
        chain.walkers.diverged[:] = True
        record(chain, *args)

    monkeypatch.setattr(Chain, "_record", diverging)
    idata = sample(regression, regression_step, draws=100, compute_convergence_checks=True)
    assert "A trajectory diverged in 200 draws." in str(diagnose(idata))
    assert "200 divergences after tuning. SSVN has no `target_accept`" in caplog.text
    assert "Increase `target_accept`" not in caplog.text


def test_stuck_chain(regression, regression_step, monkeypatch):
    unfold = Chain.unfold

    def from_a_spike(chain, *args):
        chain.walkers.logp[:] = chain.walkers.log_weight[:] = 1e3
        return unfold(chain, *args)

    monkeypatch.setattr(LocalSteps, "_step", lambda *_: None)
    monkeypatch.setattr(Chain, "unfold", from_a_spike)
    monkeypatch.setattr(Audit, "objects_to", lambda *_: False)  # which would see the false logp
    idata = sample(regression, regression_step)
    assert ["stuck" in message for message in warnings_of(idata)] == [True, True]
    assert idata.sample_stats["draws_since_move"].max() == 1000


@pytest.mark.slow
def test_a_ridge_too_tangled_to_cover():
    rotation = np.linalg.qr(generator(0).normal(size=(13, 13)))[0]
    with pm.Model() as model:
        x = pm.Flat("z", shape=13) @ rotation
        parents = x[[0, 0, 0, 0, *range(1, 9)]]
        pm.Potential("ridge", -10 * (x[0] - 1) ** 2 - 20 * ((x[1:] - parents**2) ** 2).sum())
    report = diagnose(sample(model, SSVN(model=model, n_particles=8)))
    assert any("a tail may be missing" in problem for problem in report.problems)
    assert tuple(x for x in report.advice if x != TRY_NUTS) == REPARAMETERIZE


def curved_modes(waves):
    """Each is a curve in each of 20 planes, which no component of the mixture can follow."""
    with pm.Model() as model:
        x, y = pm.Flat("x", shape=20), pm.Flat("y", shape=20)
        u = pt.stack([x - 4, -x - 4])
        density = -(u**2) / 2 - 2 * (y - 2 * pt.cos(np.c_[waves] * u)) ** 2
        pm.Potential("two curved modes", pt.logsumexp(density.sum(axis=1)))
    return model


@pytest.mark.slow
def test_curved_modes_that_are_mirror_images_are_joined():
    idata = sample(curved_modes([2, 2]), draws=500)
    assert_probability(idata.posterior["x"].sum(axis=2) > 0, 0.5)


@pytest.mark.slow
def test_modes_that_no_move_joins_are_named_at_the_first_draw():
    idata = sample(curved_modes([2, 1]), draws=500)
    assert ["mode" in message for message in warnings_of(idata)] == [True, True]
    assert (idata.sample_stats["trouble"][:, 0] > 0).all()
    said = " ".join(diagnose(idata).problems)
    assert re.search(r"chain lacks is near x\[\d+\] = -?4|'x' that their weights could not", said)
