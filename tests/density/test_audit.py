"""A fault of the engine is caught in the run that it would spoil, and nothing else is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_ssvn import SSVN, diagnose, log_evidence, sample_particles
from pymc_ssvn.density.density import BatchFunction
from pymc_ssvn.model.engine import elementwise
from pymc_ssvn.model.engine.reference import Reference
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, sample, total, warnings_of
from tests.helpers.seeds import generator, shifted

EXACT = stats.logistic()
SOFTPLUS = elementwise.FOR_BATCHES["Softplus"]
FAULTS = {
    "a wrong value": lambda *x: 1.2 * SOFTPLUS(*x),
    "a false wall": lambda x, decay: np.where(x > 2, np.inf, SOFTPLUS(x, decay)),
    "no value at all": lambda x, decay: x * np.nan,
}


@pytest.fixture(scope="module")
def logistic():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100)
        pm.Potential("density", x - 2 * pt.softplus(x) - stats.norm(0, 100).logpdf(0) + x**2 / 2e4)
    return model


@pytest.mark.parametrize("fault", FAULTS)
def test_pymc_takes_over_from_a_broken_rule(logistic, fault, monkeypatch, caplog):
    monkeypatch.setitem(elementwise.FOR_BATCHES, "Softplus", FAULTS[fault])
    idata = sample(logistic)
    assert_follows(idata.posterior["x"], EXACT)
    assert diagnose(idata).ok
    assert caplog.text.count("goes on with PyMC's") == 1


@pytest.mark.parametrize("name", ["logp", "gradient"])
def test_each_function_is_audited_whichever_made_the_draws(logistic, name, caplog):
    class Tilted(BatchFunction):
        def __call__(self, rows, failures):
            logp, *rest = function(rows, failures)
            return [logp + rows[:, 0] / 100, *rest]

    step = SSVN(model=logistic, moves="hmc" if name == "logp" else "mixture")
    functions = step._density.functions
    function, functions[name] = functions[name], Tilted()
    assert_follows(sample(logistic, step).posterior["x"], EXACT)
    assert caplog.text.count("goes on with PyMC's") == 1


@pytest.mark.slow
def test_it_takes_over_in_every_process_and_keeps_its_calls_apart(logistic, monkeypatch, tmp_path):
    monkeypatch.setitem(elementwise.FOR_BATCHES, "Softplus", FAULTS["a wrong value"])
    steps = [SSVN(model=logistic, checkpoint=tmp_path / "run.db", n_climbs=9) for _ in range(2)]
    first, resumed = sample(logistic, steps[0], cores=2, mp_ctx="fork"), sample(logistic, steps[1])
    assert_follows(first.posterior["x"], EXACT)
    np.testing.assert_array_equal(first.posterior["x"], resumed.posterior["x"])


def test_it_takes_over_for_the_particles(logistic, monkeypatch, caplog):
    monkeypatch.setitem(elementwise.FOR_BATCHES, "Softplus", FAULTS["a wrong value"])
    idata = sample_particles(2, tune=0, n_particles=4, model=logistic, random_seed=shifted(1))
    np.testing.assert_allclose(idata.sample_stats["lp"], EXACT.logpdf(idata.posterior["x"]))
    assert caplog.text.count("goes on with PyMC's") == 1


@pytest.mark.parametrize("fault", ["a wrong value", "a false wall"])
def test_a_rule_that_breaks_among_the_draws_voids_them(logistic, fault, monkeypatch, caplog):
    rule = [SOFTPLUS]
    monkeypatch.setitem(elementwise.FOR_BATCHES, "Softplus", lambda *x: rule[-1](*x))
    idata = sample(logistic, callback=lambda draw, **_: draw.tuning or rule.append(FAULTS[fault]))
    assert "differs from PyMC's" in warnings_of(idata)[0]
    assert "differs from PyMC's" in caplog.text
    report = diagnose(idata)
    assert "differs from PyMC's" in report.problems[0]
    assert not log_evidence(idata).reliable
    assert '{"mode": "FAST_RUN"}' in report.advice[0]
    advised = SSVN(model=logistic, compile_kwargs={"mode": "FAST_RUN"})
    assert_follows(sample(logistic, advised).posterior["x"], EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-3, 0.1])
def test_a_black_box_is_spared_and_may_be_noisy(noise, monkeypatch, caplog):
    rng, checked, check = generator(0), [], Reference.__call__
    monkeypatch.setattr(Reference, "__call__", lambda *x: checked.append(len(x[1])) or check(*x))
    box = BlackBox(lambda x: noise * rng.normal() - x @ x / 2 if x[0] < 2 else -np.inf)
    idata = sample(model_of(box), chains=4, draws=300, discard_tuned_samples=False)
    assert "PyMC's" not in caplog.text
    assert not warnings_of(idata)
    assert total(idata, "n_logp") == box.calls
    assert 4 <= sum(checked) <= (32 if noise else 12)


def test_a_black_box_may_reuse_its_output_and_change_its_length(caplog):
    buffer, calls = np.empty(9), []

    @wrap_py([pt.dscalar], [pt.dvector])
    def simulate(a):
        calls.append(a)
        buffer[:] = a
        return buffer[: 4 + (a > 0.5)]

    with pm.Model() as model:
        pm.Normal("y", simulate(pm.Normal("a")).mean(), observed=0.0)
    idata = sample(model, draws=500, discard_tuned_samples=False)
    assert_follows(idata.posterior["a"], stats.norm(0, 0.5**0.5))
    assert total(idata, "n_logp") == len(calls)
    assert "PyMC's" not in caplog.text


@pytest.fixture(scope="module")
def movable():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", np.zeros(1)))
    return model, SSVN(model=model)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("when", [50, 300])
def test_data_that_a_callback_changes(movable, in_place, when):
    model, step = movable
    pm.set_data({"centre": [0.0]}, model=model)

    def change(draw, **_):
        if draw.draw_idx == when and in_place:
            model["centre"].get_value(borrow=True)[:] = 30
        elif draw.draw_idx == when:
            pm.set_data({"centre": [30.0]}, model=model)

    idata = sample(model, step, chains=1, draws=1500, callback=change)
    x = idata.posterior["x"].values[..., 0]
    centre = 30 * (np.arange(100, 1600) > when)
    np.testing.assert_allclose(idata.sample_stats["lp"], stats.norm.logpdf(x - centre))
    assert_follows(x[:, 250:], stats.norm(30))
    with pytest.raises(ValueError, match="no marginal likelihood"):
        log_evidence(idata)


@pytest.mark.slow
def test_data_that_another_step_changes():
    """It is a Gibbs step for a label that the model holds only as data."""
    with pm.Model() as model:
        side, unused = pm.Data("side", 0.0), pm.Bernoulli("unused", 0.5)
        pm.Normal("x", side)

    class Gibbs(pm.BinaryGibbsMetropolis):
        def step(self, point):
            side.set_value(float(self.rng.random() < special.expit(point["x"] - 0.5)))
            return super().step(point)

    idata = sample(model, [Gibbs([unused], model=model), SSVN(model=model)], chains=1)
    rng = generator(0)
    assert_follows(idata.posterior["x"], rng.normal(rng.integers(2, size=200_000)))
