"""Warm-up: works on the kind of chain that promises the cheapest run, until that one is ready."""

import math
import sys
from collections.abc import Generator

import numpy as np

from pymc_ssvn.sampler import laplace_adaptation, pool_preparation, trajectory_adaptation
from pymc_ssvn.sampler.adaptation import Adaptation, Preparation, Stage
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.problem import Problem
from pymc_ssvn.sampler.settings import Settings

TRIAL_SHARE = 0.4  # of the best rival's run, for as long as a kind is doing worse than that
MOST_CYCLES = 80  # unless tuning lasts longer

WarmUp = Generator[Block, None, Adaptation]


def warm_up(problem: Problem, settings: Settings, rng: np.random.Generator) -> WarmUp:
    kinds = (pool_preparation, trajectory_adaptation, laplace_adaptation)
    trials = [Trial(problem, kind.prepare(problem, settings, rng)) for kind in kinds]
    while not (best := min(trials, key=Trial.promise)).is_over:
        if shown := best.advance(rng):
            yield shown
    assert best.adaptation is not None
    problem.meter.expect(best.adaptation.serial_calls)
    problem.on_found(best.adaptation.typical_point()[0][None])
    return best.adaptation


class Trial:
    """One kind of chain: first its preparation, which may decline, and then its cycles."""

    def __init__(self, problem: Problem, preparation: Preparation) -> None:
        self._problem, self._preparation = problem, preparation
        self.adaptation: Adaptation | None = None
        self._least_work, self._spent, self._n_cycles, self.is_over = 0.0, 0.0, 0, False

    def promise(self) -> tuple[float, float]:
        """The work of a run, as hopefully as its budget allows; then its work as it stands."""
        if self.adaptation is None or not self._n_cycles:
            return self._least_work, math.inf if self.is_over else 0.0
        hope = work = self.adaptation.work
        if not self.is_over:
            hope = min(work, max(self._least_work, self._spent / TRIAL_SHARE))
        elif not self.adaptation.is_ready:
            hope = math.inf
        return hope, min(work, sys.float_info.max)  # any trial beats one that declined

    def advance(self, rng: np.random.Generator) -> Block | None:
        if self.adaptation is None:
            return self._prepare()
        adaptation, meter = self.adaptation, self._problem.meter
        self._problem.announce(Stage.TUNING, adaptation.kind)
        self._spent += adaptation.cycle_algebra - meter.spent
        adaptation.cycle(rng)
        self._spent, self._n_cycles = self._spent + meter.spent, self._n_cycles + 1
        self.is_over = adaptation.is_ready or self._n_cycles == MOST_CYCLES
        return Block.showing(*adaptation.typical_point(), adaptation.stats)

    def _prepare(self) -> Block | None:
        self._problem.announce(Stage.SEARCHING, None)
        try:
            news = next(self._preparation)
        except StopIteration as stop:
            if stop.value is None:
                self._least_work, self.is_over = math.inf, True
            else:
                self._problem.tried.append(stop.value)
            self.adaptation = stop.value
            return None
        if isinstance(news, Block):
            return news
        self._least_work = max(sum(news), news.tuning / TRIAL_SHARE)
        return None
