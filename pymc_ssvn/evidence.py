"""The marginal likelihood, by bridge sampling between the chain's proposals and its draws."""

import logging
import math
from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.troubles import LEAST_ESS, LOG_BRIDGE, Trouble
from pymc_ssvn.model.prior_run import sample_doubtful_priors
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.results.result import Result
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

    def __str__(self) -> str:
        digits = max(1 - math.floor(math.log10(self.se)), 0) if 0 < self.se < math.inf else 2
        doubt = "" if self.reliable else " (unreliable)"
        return f"{self.value:.{digits}f} ± {self.se:.{digits}f}{doubt}"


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
    An object with `value`, its standard error `se`, the weights' `pareto_k`, and `reliable`. It
    prints with as many digits as its error needs.

    Raises
    ------
    ValueError
        If a prior is improper, or is ordered and no `model` is given; if `SSVN` was part of a
        compound step; or if its draws are approximate.
    """
    result = Result(idata)
    _check_has_evidence(result, model)
    found, doubt = _bridged(result)
    if model is None:
        doubt = _doubt_about_the_priors(result) or doubt
    elif (prior := sample_doubtful_priors(model, SSVN)) is not None:
        constant, its_doubt = _bridged(prior)
        found = replace(
            found, value=found.value - constant.value, se=math.hypot(found.se, constant.se)
        )
        doubt = doubt or (its_doubt and f"when its prior was sampled alone, {its_doubt}")
    for caveat in result.caveats:
        _log.info(caveat)
    if doubt:
        _log.warning(f"The log evidence is unreliable: {doubt}.")
    return replace(found, reliable=not doubt)


def _check_has_evidence(result: Result, model: pm.Model | None) -> None:
    if not result.made.any():
        raise ValueError("This run has no marginal likelihood, as it ended before its first draw.")
    if Trouble.APPROXIMATE in result.troubles():
        raise ValueError(
            "This run has no marginal likelihood, as its draws are approximate. Leave `correction` "
            "at its default."
        )
    # An ordered prior blanks the plain weights alone.
    if np.isnan(
        result["log_mean_weight" if model is None else "log_bridge_weight"][result.made]
    ).any():
        raise ValueError(
            "This run has no marginal likelihood. It needs proper priors, so none that is flat "
            "(improper), and one SSVN for all variables, not a compound step. For an ordered "
            "prior, pass `model`."
        )
    names = [] if model is None else [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in result.posterior]:
        raise ValueError(f"`idata` has no draws of {missing}. Is it from another `model`?")


def _bridged(result: Result) -> tuple[Evidence, str | None]:
    """The integral of the density that was sampled, and any reason to doubt it."""
    # The mean of the capped weights is the evidence times the draws' mean chance under the cap.
    log_weights, chances = result["log_bridge_weight"], expit(LOG_BRIDGE - result["log_excess"])
    peak = log_weights[made := result.made].max()
    weights = np.exp(log_weights - peak)
    means = weights[made].mean(), chances[made].mean()
    errors = weights / means[0] - chances / means[1]
    chains = [row[mask] for row, mask in zip(errors, made, strict=True) if mask.sum() > 1]
    variance = errors[made].var() * _autocorrelation_time(chains)
    se, weights = np.sqrt(variance / made.sum()), weights[made]
    pareto_k = _pareto_k(weights)
    disagreement = sum(chain.mean() ** 2 * len(chain) for chain in chains) / (variance + 1e-300)

    if not min(x.sum() ** 2 / (x @ x) for x in (weights, chances[made])) >= LEAST_ESS:
        doubt = "it rests on too few proposals"
    elif pareto_k > LARGEST_PARETO_K and weights.max() > 0.01 * weights.sum():
        doubt = f"the weights are heavy-tailed (Pareto k = {pareto_k:.2f})"
    elif stats.chi2.sf(disagreement, len(chains) - 1) < 1e-4:
        doubt = "the chains disagree, as when some miss a mode"
        se *= np.sqrt(disagreement / (len(chains) - 1))
    else:
        doubt = None
    doubt = doubt and f"{doubt}. Raise `draws`, which narrows its error"
    if result.troubles():
        doubt = "the run warned that its draws may be wrong. See pymc_ssvn.diagnose(idata)"
    return Evidence(float(peak + np.log(means[0] / means[1])), float(se), pareto_k, True), doubt


def _autocorrelation_time(chains: list[Array]) -> float:
    """Estimate that of the errors. The draws' part has some, and the proposals' none."""
    length = min(map(len, chains), default=0)
    if length < 8 or not (common := np.array([chain[:length] for chain in chains])).std():
        return 1.0
    centred = common - common.mean(axis=1, keepdims=True)  # their disagreement is judged apart
    return max(common.size / float(az.ess(centred, method="mean")), 1.0)


def _doubt_about_the_priors(result: Result) -> str | None:
    """Name a prior that may not integrate to 1."""
    if code := result.largest("unverified_prior"):
        name = result.name_of(code)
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
