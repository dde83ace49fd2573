"""Where PyMC drops a private name that we lean on, a nicety is lost and nothing else."""

import pytest
from pymc.step_methods.compound import BlockedStep
from scipy import stats

from pymc_ssvn import SSVN, diagnose
from pymc_ssvn.model.pm_sample import frame
from tests.helpers.black_boxes import BlackBox, model_of
from tests.helpers.judging import assert_follows, sample


@pytest.mark.parametrize("cores", [1, 2])
def test_without_the_frame_of_pm_sample(regression, regression_step, cores, monkeypatch):
    """All that is read of it passes through this one function."""
    asked = []
    monkeypatch.setattr(frame, "_locals", lambda: asked.append(True) or {})
    idata = sample(regression, regression_step, draws=1700, cores=cores, mp_ctx="fork")
    assert asked
    assert_follows(idata.posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert diagnose(idata).ok


@pytest.mark.parametrize("cores", [1, 2])
def test_without_the_progress_bars_hook_no_warm_up_is_stale(cores, monkeypatch):
    monkeypatch.setattr(SSVN, "_progressbar_config", staticmethod(BlockedStep._progressbar_config))
    monkeypatch.setattr(SSVN, "_make_progressbar_update_functions", lambda _: (lambda _: {},))
    model = model_of(box := BlackBox(lambda x: -x @ x / 2), dim=1)
    step, options = SSVN(model=model), {"cores": cores, "mp_ctx": "fork"}
    sample(model, step, draws=5, **options)
    box.function = lambda x: -(x - 40) @ (x - 40) / 2
    assert_follows(
        sample(model, step, chains=3, draws=300, **options).posterior["x"], stats.norm(40)
    )
