"""`SSVN.sample` gives what `pm.sample` gives."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_ssvn import SSVN, diagnose, log_evidence
from pymc_ssvn.model.engine.compiled import Compiled
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import LIMIT, assert_follows, assert_probability, sample, sample_alone


def test_it_has_the_groups_dims_and_deterministics_of_pm_sample(regression, monkeypatch):
    theirs = sample(regression)
    monkeypatch.delattr(Compiled, "__init__")
    ours = sample_alone(regression)
    assert type(ours) is type(theirs)
    for group in ("posterior", "observed_data", "sample_stats"):
        assert set(ours[group]) == set(theirs[group]) - {"warning"}
        for name in ours[group]:
            assert ours[group][name].coords.equals(theirs[group][name].coords)
            assert ours[group][name].dims == theirs[group][name].dims
            assert ours[group][name].dtype == theirs[group][name].dtype
    np.testing.assert_allclose(ours.posterior["gap"], np.diff(ours.posterior["mu"])[..., 0])
    assert_follows(ours.posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert diagnose(ours).ok
    evidences = log_evidence(ours), log_evidence(theirs)
    assert abs(evidences[0].value - evidences[1].value) < LIMIT * np.hypot(
        *(x.se for x in evidences)
    )


def test_a_refit_follows_the_data_and_searches_as_a_first_fit_does():
    """The new data have a second mode, far from the old posterior."""
    with pm.Model() as model:
        x, power = pm.Normal("x", 0, 5), pm.Data("power", 1.0)
        mean = pm.Deterministic(
            "mean", power * x + (1 - power) * x**2 * pm.Data("ones", np.ones(3))
        )
        pm.Normal("y", mean, 0.3, observed=pm.Data("readings", np.full(3, 9.0)), shape=mean.shape)
        step = SSVN()
        assert sample_alone(model, step).posterior["x"].min() > 7
        pm.set_data({"power": 0.0, "ones": np.ones(5), "readings": np.full(5, 9.0)})
    refit, fresh = sample_alone(model, step), sample_alone(model)
    assert_probability(refit.posterior["x"] < 0, 0.5)
    assert refit.posterior["mean"].shape == (2, 1000, 5)
    np.testing.assert_array_equal(refit.posterior["x"], fresh.posterior["x"])


def test_its_bar_shows_the_stage_and_the_draws(regression, regression_step, capsys):
    sample_alone(regression, regression_step, progressbar=True)
    shown = capsys.readouterr().out
    assert "mixture" in shown
    assert "1000/1000" in shown


def test_initvals_and_a_checkpoint_with_no_seed(tmp_path):
    model = model_of(BlackBox(lambda x: -(x - 1000) @ (x - 1000) if x[0] > 900 else -np.inf), 1)
    step = SSVN(model=model, n_particles=4, n_climbs=4, checkpoint=tmp_path / "run.db")
    first, second = (step.sample(50, initvals={"x": [990]}, progressbar=False) for _ in range(2))
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])
    assert abs(first.posterior["x"] - 1000).max() < 4


def test_a_model_that_needs_another_step_is_sent_to_pm_sample(switching, pair):
    with pytest.raises(ValueError, match=r"discrete 'k'.*Use pm\.sample"):
        switching[1].sample()
    with pytest.raises(ValueError, match=r"leaves out \['centre'\].*pm\.sample"):
        SSVN([pair["x"]], model=pair).sample()


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"cores": 0}, {"initvals": {"typo": 1}}], ids=str
)
def test_a_bad_option_is_named(regression_step, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        regression_step.sample(**options)
