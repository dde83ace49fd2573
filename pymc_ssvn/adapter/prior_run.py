"""The constant that a model's prior integrates to, where that is not known to be one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors

from pymc_ssvn.core.troubles import USUAL_CHAINS, USUAL_DRAWS, Trouble
from pymc_ssvn.model.engine.prior_draws import PriorDraws
from pymc_ssvn.model.graph import priors
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.layout import Layout

IMPROPER = "This model has no marginal likelihood, as the prior of {names} is improper."


def sample_doubtful_priors(model: pm.Model, new_step: Callable[..., Any]) -> xr.DataTree | None:
    """Sample the priors that may not integrate to 1, with their parents; return the statistics."""
    if flat := priors.flat_priors(model):
        raise ValueError(IMPROPER.format(names=flat))
    point, whole = model.initial_point(random_seed=0), _without_data(model, model.free_RVs)
    layout = Layout(whole, whole.value_vars, point)
    with whole:
        draws = PriorDraws(FlatGraph(whole, whole.value_vars, point), layout)
        cut = draws.truncated(layout.flatten(point), [])
    names = sorted({*priors.unverified_priors(model), *priors.ordered_priors(model), *cut})
    if not names:
        return None
    needed = set(ancestors([model[name] for name in names], model.observed_RVs))
    prior = _without_data(model, [rv for rv in model.free_RVs if rv in needed])
    start = {var.name: point[var.name] for var in prior.value_vars}
    step, chains = new_step(model=prior, initial_point=start), list[list[dict]]()
    step._begin_run()
    for rng in np.random.default_rng(0).spawn(USUAL_CHAINS):
        step.set_rng(rng)
        step.stop_tuning()
        chains.append([])
        try:
            for _ in range(USUAL_DRAWS):
                point, [stats] = step.step(point if chains[-1] else start)
                chains[-1].append(stats)
        except SamplingError as error:
            raise ValueError(IMPROPER.format(names=names)) from error
        if stats["trouble"] & Trouble.IMPROPER:
            raise ValueError(IMPROPER.format(names=names))
    columns = {
        name: (("chain", "draw"), [[stats[name] for stats in chain] for chain in chains])
        for name in stats.keys() - {"warning"}
    }
    return xr.DataTree.from_dict({"sample_stats": xr.Dataset(columns)})


def _without_data(model: pm.Model, variables: list) -> pm.Model:
    """A view of some variables. PyMC's own copies refuse a model that has initial values."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    vars(view).pop("_cache", None)  # a frozen model keeps its logp there
    view.free_RVs, view.observed_RVs, view.potentials, view.deterministics = variables, [], [], []
    return view
