"""A run that will be long says so, with its cause and what to try."""

import numpy as np
import pytest

from pymc_ssvn.core.problem import Progress
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.run import forecast
from pymc_ssvn.run.request import Request
from tests.helpers.seeds import generator
from tests.helpers.targets import Banana, Plain


class Listener(Progress):
    def __init__(self):
        self.lines = []

    def say(self, line, level=None):
        self.lines.append(line)


def said(monkeypatch, seconds, calls_per_draw, n_draws=1000, has_gradient=True, chain=0):
    """Give what is said of 100 draws in that time, in which the second coordinate is slow."""
    target = Banana()
    target.has_gradient = has_gradient
    evaluator = Evaluator(Plain(target, 2))
    evaluator.begin_run(listener := Listener())
    monkeypatch.setattr(forecast.time, "perf_counter", lambda: 0.0)
    timer = forecast.Forecast(evaluator, Request(np.zeros(2), n_draws, range(chain, chain + 1)))
    evaluator.logp(np.zeros((100 * calls_per_draw, 2)))
    paths = generator(1).standard_normal((10, 10, 2))
    paths[..., 1] = paths[..., 1].cumsum(axis=0)
    monkeypatch.setattr(forecast.time, "perf_counter", lambda: seconds)
    timer.add(paths)
    timer.add(paths)
    return listener.lines


def test_a_hard_shape_is_named_by_its_slow_variable(monkeypatch):
    [line] = said(monkeypatch, 5.2, calls_per_draw=600)
    assert "each chain to take about 50 seconds. A draw takes 600 evaluations" in line
    assert "moves slowly along 'x1'. " in line


@pytest.mark.parametrize(("has_gradient", "advice"), [(True, "`cores`"), (False, "`executor`")])
def test_a_costly_model_is_given_with_its_time(monkeypatch, has_gradient, advice):
    [line] = said(monkeypatch, 60, calls_per_draw=3, has_gradient=has_gradient)
    assert "about 10 minutes. An evaluation of the model takes 200 ms" in line
    assert advice in line


def test_a_run_may_only_be_long(monkeypatch):
    monkeypatch.setattr(forecast, "TIMED_FOR", 0)
    [line] = said(monkeypatch, 0.01, calls_per_draw=3, n_draws=10**8)
    assert "about 2.8 hours. Each draw is quick" in line


@pytest.mark.parametrize(("seconds", "chain"), [(2.5, 0), (60, 1)])
def test_a_short_run_and_a_later_chain_say_nothing(monkeypatch, seconds, chain):
    assert not said(monkeypatch, seconds, calls_per_draw=3, n_draws=500, chain=chain)
