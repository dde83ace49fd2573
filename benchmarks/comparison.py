"""SSVN beside other samplers."""

from pathlib import Path

import matplotlib.pyplot as plt
from scipy.stats import gmean

from benchmarks import table
from benchmarks.multilevel import TARGETS as MULTILEVEL
from benchmarks.samplers import SAMPLERS
from benchmarks.scoring import SEEDS, score
from benchmarks.targets import TARGETS, build, rotated_logistic

DIMENSIONS = (2, 5, 10, 20, 50, 100)
SLOW = ("PyMC NUTS", "emcee")
FAST = tuple(name for name in SAMPLERS if name not in SLOW)


def _compare(title, cases, names=tuple(SAMPLERS)):
    """Print and return a row of scores for each case. The slow samplers get one seed."""
    table.header(title, *names)
    rows = []
    for label, (model, exact) in cases:
        scores = {
            name: score(SAMPLERS[name](model), exact, SEEDS[:1] if name in SLOW else SEEDS)
            for name in names
        }
        cells = (f"{table.text(s.cost)} / {table.text(s.speed)} {s.marks}" for s in scores.values())
        table.row(label, *cells)
        rows.append(scores)
    return rows


def samplers(targets=TARGETS, names=tuple(SAMPLERS)):
    cases = ((target.__name__.replace("_", " "), build(target)) for target in targets)
    rows, cells = _compare("cost / speed", cases, names), []
    for name in names:
        cost = gmean([row[name].cost / row["SSVN"].cost for row in rows])
        speed = gmean([row["SSVN"].speed / row[name].speed for row in rows])
        cells.append(f"{table.text(float(cost))} / {table.text(float(speed))}")
    table.row("SSVN's advantage", *cells)


def multilevel():
    samplers(MULTILEVEL, FAST)


def dimension():
    rows = _compare("d", ((dim, build(rotated_logistic, dim)) for dim in DIMENSIONS), FAST)
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    titles = {"cost": "Gradients per effective draw", "speed": "Effective draws per second"}
    for axes, (field, title) in zip(panels, titles.items(), strict=True):
        for name in FAST:
            axes.loglog(DIMENSIONS, [getattr(row[name], field) for row in rows], "o-", label=name)
        axes.set(title=title, xlabel="Dimensions", xticks=DIMENSIONS, xticklabels=DIMENSIONS)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/dimension.png", dpi=90)
