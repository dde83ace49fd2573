"""The gain from workers: a run's batches of calls, replayed on many simulated ones."""

import heapq
from unittest.mock import patch

import numpy as np

from benchmarks import table
from benchmarks.black_boxes import BOXES, model_of
from benchmarks.samplers import sample
from benchmarks.size import some
from pymc_ssvn.density.calls import Calls

SHORTEST, LONGEST = 0.04, 0.4  # seconds for a call
N_SIMULATED = 64


def _batch_sizes(box):
    with patch.object(Calls, "__call__", autospec=True, side_effect=Calls.__call__) as calls:
        sample(model_of(box, box.dim), 1)
    return [len(call.args[2]) for call in calls.call_args_list]


def _speed_up(batches):
    """A worker takes the next call when it is free, and a batch ends with its last call."""
    elapsed = 0
    for durations in batches:
        free_at = [0.0] * N_SIMULATED
        for duration in durations:
            heapq.heapreplace(free_at, free_at[0] + duration)
        elapsed += max(free_at)
    return float(sum(map(np.sum, batches)) / elapsed)


def run():
    table.header(f"speed-up on {N_SIMULATED}", "equal calls", "calls that vary tenfold")
    rng = np.random.default_rng(0)
    for box in some(BOXES):
        sizes = _batch_sizes(box)
        equal = _speed_up([np.ones(n) for n in sizes])
        uneven = _speed_up([rng.uniform(SHORTEST, LONGEST, n) for n in sizes])
        table.row(table.label(box.function), equal, uneven)
