"""SSVN beside other samplers."""

from scipy.stats import gmean

from benchmarks import table
from benchmarks.multilevel import TARGETS as MULTILEVEL
from benchmarks.samplers import OTHERS, SAMPLERS
from benchmarks.scoring import SEEDS, score
from benchmarks.targets import TARGETS, build


def _compare(title, cases, names=tuple(SAMPLERS)):
    """Print and return a row of scores for each case."""
    table.header(title, *names)
    rows = []
    for label, (model, exact) in cases:
        scores = {name: score(SAMPLERS[name](model), exact) for name in names}
        cells = (f"{table.text(s.cost)} / {table.text(s.speed)} {s.marks}" for s in scores.values())
        table.row(label, *cells)
        rows.append(scores)
    return rows


def _cases(targets):
    return ((target.__name__.replace("_", " "), build(target)) for target in targets)


def samplers(targets=TARGETS, names=tuple(SAMPLERS)):
    rows, cells = _compare("cost / speed", _cases(targets), names), []
    for name in names:
        cost = gmean([row[name].cost / row["SSVN"].cost for row in rows])
        speed = gmean([row["SSVN"].speed / row[name].speed for row in rows])
        cells.append(f"{table.text(float(cost))} / {table.text(float(speed))}")
    table.row("SSVN's advantage", *cells)


def multilevel():
    """Without nutpie's low-rank mode, which is the slower one on these."""
    samplers(MULTILEVEL, ("SSVN", "nutpie"))


def others():
    """They are slow, so each gets one seed."""
    table.header("cost", *OTHERS)
    for label, (model, exact) in _cases(TARGETS):
        scores = (score(sampler(model), exact, SEEDS[:1]) for sampler in OTHERS.values())
        table.row(label, *(f"{table.text(s.cost)} {s.marks}" for s in scores))
