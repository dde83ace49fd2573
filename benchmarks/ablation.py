"""SSVN with one mechanism switched off at a time."""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

from benchmarks import table, targets
from benchmarks.samplers import ssvn
from benchmarks.scoring import score

CASES = [
    targets.ridge,
    targets.rotated_ridge,
    targets.funnel,
    targets.centred_hierarchy,
    targets.small_basins,
    targets.skewed,
]
WITHOUT = {
    "nothing": None,
    "sSVN update": ("mcmc.update.SteinUpdate.__call__", lambda _, __, p, ___: (p.position, p.logp)),
    "trend": ("mcmc.trend_fit.MOST_DIMENSIONS", 0),
    "short-time tiles": ("mcmc.tiles.TIMES", np.full(4, 500.0)),
    "decoupled Hessian": ("target.model.decoupled", lambda curvature: curvature),
    "extra climbs": ("search.multistart.MOST_CLIMBS_PER_PARTICLE", 1),
    "local steps": ("mcmc.chain.Chain._step_locally", lambda _, weight, __: weight),
}


def run():
    cases = [(ssvn(model), exact) for model, exact in map(targets.build, CASES)]
    table.header("cost without", *(case.__name__.replace("_", " ") for case in CASES))
    for name, change in WITHOUT.items():
        with patch(f"pymc_ssvn.{change[0]}", change[1]) if change else nullcontext():
            scores = [score(*case) for case in cases]
        table.row(name, *(f"{table.text(s.cost)} {s.marks}" for s in scores))
