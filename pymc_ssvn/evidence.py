"""The marginal likelihood, by bridge sampling between the chain's proposals and its draws."""

import logging
import math
from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

from pymc_ssvn.adapter.prior_run import sample_doubtful_priors
from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.troubles import LEAST_ESS, LOG_BRIDGE, Trouble, decode_name
from pymc_ssvn.results.reading import (
    ArviZData,
    group,
    is_draw,
    optional_stat,
    posterior,
    recorded_troubles,
    sampler_stat,
)
from pymc_ssvn.step import SSVN

_log = logging.getLogger("pymc_ssvn")

LARGEST_PARETO_K = 0.7


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, its standard error, and whether to believe them."""

    value: float
    se: float
    pareto_k: float
    reliable: bool


def log_evidence(idata: ArviZData, *, model: pm.Model | None = None) -> Evidence:
    """Estimate the log marginal likelihood from a run of `SSVN`, with no more likelihood calls.

    A `Potential` counts as part of the likelihood. An unreliable estimate logs the reason.

    Parameters
    ----------
    idata : ArviZ data
    model : pymc.Model, optional
        The model that was sampled. With it, a prior that is not known to integrate to 1 (ordered,
        LKJ, CAR or custom) is sampled alone, to find what it does integrate to.

    Returns
    -------
    An object with `value`, its standard error `se`, the weights' `pareto_k`, and `reliable`.

    Raises
    ------
    ValueError
        If a prior is improper, or is ordered and no `model` is given; if `SSVN` was part of a
        compound step; or if its draws are approximate.
    """
    log_weights = sampler_stat(idata, "log_mean_weight")
    if not (made := is_draw(idata)).any():
        raise ValueError("This run has no marginal likelihood, as it ended before its first draw.")
    if Trouble.APPROXIMATE in recorded_troubles(idata, made):
        raise ValueError(
            "This run has no marginal likelihood, as its draws are approximate. Leave `correction` "
            "at its default."
        )
    if model is not None and (capped := optional_stat(idata, "log_bridge_weight")) is not None:
        log_weights = capped[..., 0]
    if np.isnan(log_weights[made]).any():
        raise ValueError(
            "This run has no marginal likelihood. It needs proper priors, so none that is flat "
            "(improper), and one SSVN for all variables, not a compound step. For an ordered "
            "prior, pass `model`."
        )
    found, doubt = _bridged(idata, made)
    if model is None:
        doubt = _doubt_about_the_priors(idata, made) or doubt
    else:
        _check_variables(idata, model)
        if (prior := sample_doubtful_priors(model, SSVN)) is not None:
            constant, its_doubt = _bridged(prior, is_draw(prior))
            found = replace(
                found, value=found.value - constant.value, se=math.hypot(found.se, constant.se)
            )
            doubt = doubt or (its_doubt and f"when its prior was sampled alone, {its_doubt}")
    if doubt:
        _log.warning(f"The log evidence is unreliable: {doubt}.")
    return replace(found, reliable=not doubt)


def _check_variables(idata: ArviZData, model: pm.Model) -> None:
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior(idata)]:
        raise ValueError(f"`idata` has no draws of {missing}. Is it from another `model`?")


def _bridged(idata: ArviZData, made: Mask) -> tuple[Evidence, str | None]:
    """The integral of the density that was sampled, and any reason to doubt it."""
    log_weights = sampler_stat(idata, "log_mean_weight")
    log_excess = sampler_stat(idata, "log_excess")
    if (capped := optional_stat(idata, "log_bridge_weight")) is not None:
        # The mean of the capped weights is the evidence times the draws' mean chance under the cap.
        log_weights, chances = capped[..., 0], expit(LOG_BRIDGE - log_excess)
    else:  # an older result has the plain weights alone
        chances = np.ones(made.shape)
    peak = log_weights[made].max()
    weights = np.exp(log_weights - peak)
    means, n = (weights[made].mean(), chances[made].mean()), int(made.sum())
    errors = weights / means[0] - chances / means[1]
    chains = [row[mask] for row, mask in zip(errors, made, strict=True) if mask.sum() > 1]
    variance = errors[made].var() * _autocorrelation_time(chains)
    se, weights = np.sqrt(variance / n), weights[made]
    pareto_k = _pareto_k(weights)
    disagreement = sum(chain.mean() ** 2 * len(chain) for chain in chains) / (variance + 1e-300)
    beyond_reach = np.mean(log_excess[made] > np.log(n))

    if not min(x.sum() ** 2 / (x @ x) for x in (weights, chances[made])) >= LEAST_ESS:
        doubt = "it rests on too few proposals"
    elif pareto_k > LARGEST_PARETO_K and weights.max() > 0.01 * weights.sum():
        doubt = f"the weights are heavy-tailed (Pareto k = {pareto_k:.2f})"
    elif capped is None and beyond_reach > max(se, 0.01):
        doubt = "the chain found regions that the proposals do not reach"
    elif stats.chi2.sf(disagreement, len(chains) - 1) < 1e-4:
        doubt = "the chains disagree, as when some miss a mode"
        se *= np.sqrt(disagreement / (len(chains) - 1))
    else:
        doubt = None
    doubt = doubt and f"{doubt}. Raise `draws`, which narrows its error"
    if recorded_troubles(idata, made):
        doubt = "the run warned that its draws may be wrong. See pymc_ssvn.diagnose(idata)"
    return Evidence(float(peak + np.log(means[0] / means[1])), float(se), pareto_k, True), doubt


def _autocorrelation_time(chains: list[Array]) -> float:
    """Estimate that of the errors. The draws' part has some, and the proposals' none."""
    length = min(map(len, chains), default=0)
    if length < 8 or not (common := np.array([chain[:length] for chain in chains])).std():
        return 1.0
    centred = common - common.mean(axis=1, keepdims=True)  # their disagreement is judged apart
    return max(common.size / float(az.ess(centred, method="mean")), 1.0)


def _doubt_about_the_priors(idata: ArviZData, made: Mask) -> str | None:
    """Name a prior that may not integrate to 1. The first release did not record that."""
    if (priors := optional_stat(idata, "unverified_prior")) is None:
        _log.info("This result does not record whether its priors are normalised; check that.")
        return None
    if code := np.nan_to_num(priors[made]).max():
        name = decode_name(code, map(str, group(idata, "posterior") or ()))
        return (
            f"the prior of {'a variable' if name is None else repr(name)} is not one that is known "
            "to integrate to 1. Pass `model`, and its constant will be found"
        )
    return None


def _pareto_k(weights: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights."""
    tail = np.sort(weights)[-int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))) - 1 :]
    if len(tail) < 6 or not tail[-1] > tail[0]:
        return np.nan
    exceedances = tail[1:] - tail[0]
    return float(stats.genpareto.fit(exceedances / exceedances.mean(), 0.1, floc=0)[0])
