"""The constant that a model's prior integrates to, where that is not known to be one."""

import logging
from collections.abc import Callable
from typing import Any

import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors

from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.model.engine.prior_draws import PriorDraws
from pymc_ssvn.model.graph import priors
from pymc_ssvn.model.graph.flat import FlatGraph
from pymc_ssvn.model.graph.points import InitialPoints
from pymc_ssvn.results.result import Result

_log = logging.getLogger("pymc_ssvn")

IMPROPER = "This model has no marginal likelihood, as the prior of {names} is improper."


def sample_doubtful_priors(model: pm.Model, new_step: Callable[..., Any]) -> Result | None:
    """Sample the priors that may not integrate to 1, with their parents."""
    if flat := priors.flat_priors(model):
        raise ValueError(IMPROPER.format(names=flat))
    with _without_data(model, model.free_RVs) as whole:
        cut = PriorDraws(FlatGraph(whole, whole.value_vars, InitialPoints(model)())).truncated()
    if not (
        names := sorted({*priors.unverified_priors(model), *priors.ordered_priors(model), *cut})
    ):
        return None
    _log.info(f"SSVN samples the prior of {names} alone, to find what it integrates to.")
    needed = set(ancestors([model[name] for name in names], model.observed_RVs))
    step = new_step(model=_without_data(model, [rv for rv in model.free_RVs if rv in needed]))
    try:
        result = Result(step.sample(cores=1, random_seed=0, progressbar=False))
    except SamplingError as error:
        raise ValueError(IMPROPER.format(names=names)) from error
    if Trouble.IMPROPER in result.troubles():
        raise ValueError(IMPROPER.format(names=names))
    return result


def _without_data(model: pm.Model, variables: list) -> pm.Model:
    """A view of some variables. PyMC's own copies refuse a model that has initial values."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    vars(view).pop("_cache", None)  # a frozen model keeps its logp there
    view.free_RVs, view.observed_RVs, view.potentials, view.deterministics = variables, [], [], []
    return view
