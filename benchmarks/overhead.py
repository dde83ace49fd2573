"""Time and memory with many groups, and in long runs."""

import time
import tracemalloc

from benchmarks import multilevel, table, targets
from benchmarks.samplers import nutpie_nuts, ssvn
from benchmarks.scoring import score
from pymc_ssvn import SSVN


def growth():
    """Growth curves, whose Hessian has about 12 non-zeros for each group."""
    table.header("groups", "d", "seconds", "cost / speed", "nutpie's", "warm-up's peak memory (MB)")
    for groups in (40, 400, 4000):
        model, exact = targets.build(multilevel.growth_curves, groups)
        step = SSVN(model=model)
        tracemalloc.start()
        step.set_rng(1)
        step.stop_tuning()
        step.step(model.initial_point())
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        runs = ssvn(model, step)(1), nutpie_nuts(model, "diag")(1)
        scores = (score(lambda run: run, exact, [run]) for run in runs)
        cells = (f"{table.text(s.cost)} / {table.text(s.speed)} {s.marks}" for s in scores)
        table.row(f"{groups:,}", f"{2 * groups + 5:,}", runs[0].seconds, *cells, peak)


def long_runs():
    """Calls the step directly, so that no trace is kept."""
    model, _ = targets.build(targets.centred_hierarchy)
    step, start = SSVN(model=model), model.initial_point()

    def run(draws):
        step.set_rng(1)
        step.stop_tuning()
        began, point = time.perf_counter(), start
        for _ in range(draws):
            point, _ = step.step(point)
        return time.perf_counter() - began

    table.header("draws", "seconds", "peak memory (MB)")
    for draws in (1000, 10_000, 100_000):
        seconds = run(draws)
        tracemalloc.start()
        run(draws)
        table.row(f"{draws:,}", seconds, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
