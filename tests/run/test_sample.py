"""The whole run loop, on plain densities."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from pymc_ssvn.core.problem import Method, Progress, Stage
from pymc_ssvn.core.troubles import Trouble, name_code
from pymc_ssvn.results.schema import DEFAULTS
from pymc_ssvn.run.inspection import Inspection
from tests.helpers.interrupts import interrupt_draws
from tests.helpers.judging import assert_follows
from tests.helpers.targets import Banana, Logistic, Plain, samples_of


class Onlooker(Progress):
    def __init__(self):
        self.stages, self.lines, self.n_drawn = [], [], 0

    def announce(self, stage, method=None):
        self.stages.append(stage)

    def advance(self, n_done, total):
        self.n_drawn = n_done * (self.stages[-1] is Stage.SAMPLING)

    def say(self, line, level=logging.INFO):
        self.lines.append((level, line))


class BlindBanana(Banana):
    has_gradient = False


@pytest.mark.parametrize("target", [Banana(), BlindBanana()], ids=["gradient", "differences"])
def test_right_draws_and_true_counts(target):
    position, found = samples_of(density := Plain(target, 2))
    assert_follows(target.straighten(position), stats.norm())
    assert found.keys() == DEFAULTS.keys()
    assert not found["trouble"].any()
    np.testing.assert_allclose(found["lp"].ravel(), target.logp(np.concatenate(position)))
    assert found["n_logp"].sum() == density.functions["logp"].n_rows
    if target.has_gradient:
        assert found["n_grad"].sum() == density.functions["gradient"].n_rows


@pytest.fixture(scope="module")
def wide():
    onlooker = Onlooker()
    return samples_of(Plain(Logistic(), 70), progress=onlooker), onlooker


def test_all_chains_share_one_warm_up_and_no_walker(wide):
    (position, found), onlooker = wide
    assert onlooker.stages == [Stage.SEARCHING, Stage.TUNING, Stage.SAMPLING]
    assert onlooker.n_drawn == 1000
    assert (found["chain_kind"] == Method.HMC).all()
    assert_follows(position[..., :4], stats.logistic())
    assert not np.isin(position[0], position[1:]).any()
    for walkers in found["walker"]:
        assert (np.diff(walkers) >= 0).all()
        assert np.bincount(walkers)[:-1].min() >= 60


def test_ctrl_c_keeps_the_finished_draws_of_every_chain(wide, monkeypatch):
    onlooker = Onlooker()
    interrupt_draws(monkeypatch, lambda: onlooker.n_drawn > 400)
    position, found = samples_of(Plain(Logistic(), 70), progress=onlooker)
    assert position.shape == (4, onlooker.n_drawn, 70)
    assert found["lp"].shape == (4, onlooker.n_drawn)
    for part, whole in zip(position, wide[0].position, strict=True):
        assert np.isin(part[:, 0], whole[:, 0]).all()


def test_ctrl_c_before_any_draw_is_raised(monkeypatch):
    interrupt_draws(monkeypatch, lambda: True)
    with pytest.raises(KeyboardInterrupt):
        samples_of(Plain(Banana(), 2))


def test_a_trouble_of_every_chain_is_said_once(monkeypatch):
    monkeypatch.setattr(Inspection, "review", lambda *_: {Trouble.UNBALANCED: 1})
    _, found = samples_of(Plain(Banana(), 2), 100, progress=(onlooker := Onlooker()))
    assert (found["trouble_variable"][:, -1] == name_code("x1")).all()
    assert [(level, "'x1'" in line) for level, line in onlooker.lines] == [(logging.WARNING, True)]


def test_workers_and_a_checkpoint_change_no_draw(tmp_path):
    def run(**options):
        density = Plain(BlindBanana(), 2)
        return samples_of(density, 100, 2, **options).position, density.functions["logp"].n_rows

    plain, n_calls = run()
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(run(executor=pool, checkpoint=tmp_path / "run.db")[0], plain)
    resumed, n_repeated = run(checkpoint=tmp_path / "run.db")
    np.testing.assert_array_equal(resumed, plain)
    assert 0 < n_repeated < n_calls / 4
