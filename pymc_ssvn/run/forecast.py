"""Tells the user when the draws will take long, why, and what to try.

It reads the clock, and so has no say in the run.
"""

import time

import numpy as np

from pymc_ssvn.chain.mixing import strides
from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.run.request import Request

LONG_RUN, TIMED_FOR = 20, 2  # seconds: what is worth a forecast, and the least that it rests on
MANY_CALLS = 50  # in a draw; a posterior that is near normal takes a few, or a few dozen by HMC
SLOW_CALL = 1e-4  # seconds for a point, from which the model is to blame and not the overhead
AS_SLOW, MOST_NAMED = 1.5, 3  # variables are named if their strides are within this of the least

FORECAST = "SSVN has warmed up, and expects {what} to take about {duration}."
HARD_SHAPE = (
    "A draw takes {n_calls:,.0f} evaluations of the model, as the chain moves slowly along "
    "{names}. That is usual where the data cannot tell parameters apart, or in a funnel. Tighten "
    "their priors, drop a term that the data do not need, or reparameterize."
)
COSTLY_MODEL = "An evaluation of the model takes {ms:,g} ms, and a draw takes {n_calls:.2g}."
FOR_BLACK_BOX = (
    "Spread the calls over workers with `executor`, or pass `vectorized=True` to `black_box` if "
    "the function can take a batch."
)
FOR_GRAPH = "Use more `cores`, or merge the rows of the data that share their predictors."
MANY_DRAWS = "Each draw is quick, so ask for fewer `draws` if that is too long."


class Forecast:
    """Times the first draws, and speaks at most once, for the first chain alone."""

    def __init__(self, evaluator: Evaluator, request: Request) -> None:
        self._evaluator, self._request = evaluator, request
        self._is_due = request.chains.start == 0
        self.restart()

    def restart(self) -> None:
        self._start, self._n_made = time.perf_counter(), 0
        self._n_calls_before = self._evaluator.calls.n_in_all

    def add(self, paths: Array) -> None:
        """Note the latest draws, which have axes for the step, the walker and the coordinate."""
        self._n_made += paths.shape[0] * paths.shape[1]
        seconds = time.perf_counter() - self._start
        if not self._is_due or seconds <= TIMED_FOR or len(paths) < 2:
            return
        self._is_due, n_chains = False, len(self._request.chains)
        expected = seconds * n_chains * self._request.n_draws / self._n_made
        if expected > LONG_RUN:
            what = "the draws" if n_chains > 1 else "each chain"
            forecast = FORECAST.format(what=what, duration=_in_words(expected))
            self._evaluator.progress.say(f"{forecast} {self._cause(paths, seconds)}")

    def _cause(self, paths: Array, seconds: float) -> str:
        n_in_all = max(self._evaluator.calls.n_in_all - self._n_calls_before, 1)
        n_calls, per_call = n_in_all / self._n_made, seconds / n_in_all
        if n_calls > MANY_CALLS:
            return HARD_SHAPE.format(n_calls=n_calls, names=self._slowest(paths))
        if per_call < SLOW_CALL:
            return MANY_DRAWS
        advice = FOR_GRAPH if self._evaluator.has_gradient else FOR_BLACK_BOX
        milliseconds = float(f"{1000 * per_call:.2g}")
        return f"{COSTLY_MODEL.format(ms=milliseconds, n_calls=n_calls)} {advice}"

    def _slowest(self, paths: Array) -> str:
        lengths, labels = strides(paths), self._evaluator.density.labels
        axes = np.argsort(lengths)[: np.sum(lengths <= AS_SLOW * lengths.min())]
        names = list(dict.fromkeys(repr(labels[axis]) for axis in axes))
        return " and ".join(names[:MOST_NAMED])


def _in_words(seconds: float) -> str:
    if seconds < 90:
        return f"{round(seconds, -1):.0f} seconds"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.1f} hours"
