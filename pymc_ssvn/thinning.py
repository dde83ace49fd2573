"""`stein_thin`: the few draws of a result that best represent the posterior."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model import options
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.model.graph.layout import check_all_are_sampled
from pymc_ssvn.model.graph.points import InitialPoints, read_draws
from pymc_ssvn.model.result import container, data_groups
from pymc_ssvn.results import reading
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.stein.ksd import greedy_rows, whitened

BY_DRAW = ("posterior", "posterior_predictive", "log_likelihood", "log_prior")
LP_TOLERANCE, SINGLE_PRECISION = 1e-3, 1e-6


def stein_thin(idata: ArviZData, n: int, *, model: pm.Model | None = None) -> ArviZData:
    """Pick the `n` draws that greedily minimise the kernel Stein discrepancy.

    This is Stein thinning (Riabiz et al. 2022). It takes one gradient for each draw, and memory
    in proportion to the draws. It cannot mend the weights of separate modes.

    Parameters
    ----------
    idata : ArviZ data
        From any sampler.
    n : int
        How many draws to keep. None is picked twice.
    model : pymc.Model, optional
        The model that was sampled. By default, the model in context.

    Returns
    -------
    ArviZ data with one chain, in the order of picking, so that any first part is a thinning too.
    It has no sampler statistics, and R-hat and the effective sample size do not apply.
    """
    options.check_count("n", n, least=1)
    model = pm.modelcontext(model)
    check_all_are_sampled(model, "Stein thinning")
    posterior, point = reading.drawn(idata), InitialPoints(model)()
    density = ModelDensity(model, model.value_vars, point)
    rows, position = read_draws(model, density.layout, posterior, point, "`idata`")
    _check_enough(n, len(rows))

    with np.errstate(all="ignore"):
        logp, gradient = Evaluator(density).gradient(position)
    _check_same_model(idata, rows, logp)
    usable = logp > -np.inf
    _check_enough(n, int(usable.sum()))
    picked = greedy_rows(*whitened(position[usable], gradient[usable]), n)
    return _subset(idata, posterior, *np.divmod(rows[usable][picked], posterior.sizes["draw"]))


def _check_enough(n: int, n_draws: int) -> None:
    if n > n_draws:
        raise ValueError(f"`n` is {n:,}, but `idata` has only {n_draws:,} usable draws.")


def _check_same_model(idata: ArviZData, rows: Index, logp: Array) -> None:
    """Refuse another model with the same variables, by the logp that the sampler recorded."""
    differs = np.mean(logp == -np.inf) > 1 / 2
    if not differs and (lp := reading.statistics(idata).get("lp")) is not None and lp.shape[2] == 1:
        change = (logp - lp.ravel()[rows])[logp > -np.inf]
        scatter = np.median(np.abs(change - np.median(change)))
        differs = scatter > LP_TOLERANCE + SINGLE_PRECISION * np.abs(np.median(logp))
    if differs:
        raise ValueError(
            "`idata` is from another model, or from other data: this model's logp at its draws is "
            "not the one that was sampled."
        )


def _subset(idata: ArviZData, posterior: xr.Dataset, chains: Index, draws: Index) -> ArviZData:
    picks = {"chain": xr.Variable("pick", chains), "draw": xr.Variable("pick", draws)}
    groups = {name: reading.group(idata, name) for name in BY_DRAW} | {"posterior": posterior}
    kept = {
        name: group.isel(picks)
        .drop_vars(list(picks), errors="ignore")
        .rename(pick="draw")
        .assign_coords(draw=np.arange(len(draws)))
        .expand_dims(chain=[0])
        for name, group in groups.items()
        if group is not None and all(group.sizes[axis] == posterior.sizes[axis] for axis in picks)
    }
    return container(kept | data_groups(idata))
