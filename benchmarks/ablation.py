"""SSVN without the sSVN update or the wide search, and with each method forced."""

import numpy as np

from benchmarks import black_boxes, multilevel, table, targets
from benchmarks.samplers import new_step, ssvn
from benchmarks.scoring import score
from benchmarks.size import some
from pymc_ssvn.core.problem import Method


def bent_black_box(rng):
    black_boxes.add_to_model(black_boxes.bent, 4)
    exact = rng.normal(0, [0.7, 0.15, 0.15, 0.15], (targets.N_EXACT, 4))
    for axis in range(1, 4):
        exact[:, axis] += np.sin(2 * exact[:, axis - 1])
    return {"x": exact}


CASES = [
    targets.ridge,
    targets.rotated_ridge,
    targets.funnel,
    targets.small_basins,
    targets.many_curves,
    multilevel.crossed,
    bent_black_box,
]


# These would take many minutes each.
HOPELESS = {
    (targets.many_curves, "mixture"),
    (multilevel.crossed, "mixture"),
    (bent_black_box, "HMC"),
}


def _stay(target, points, rng):
    return points.states


CHANGES = {
    "default": {},
    "no sSVN update": {"update": _stay},
    "no wide search": {"is_search_wide": False},
    "mixture": {"method": Method.MIXTURE},
    "HMC": {"method": Method.HMC},
}


def run():
    table.header("cost", *CHANGES)
    for case in some(CASES):
        model, exact = targets.build(case)
        step, cells = new_step(model), []
        default = step.settings
        for name, change in CHANGES.items():
            step.settings = default._replace(**change)
            if (case, name) in HOPELESS:
                cells.append("")
                continue
            found = score(ssvn(model, step), exact)
            cells.append(f"{table.text(found.cost)} {found.marks}")
        table.row(table.label(case), *cells)
