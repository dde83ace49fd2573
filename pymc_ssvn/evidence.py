"""The marginal likelihood, by importance sampling with the proposals of the chain's jumps."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.troubles import Trouble, decode_name
from pymc_ssvn.results.reading import (
    ArviZData,
    group,
    is_draw,
    optional_stat,
    recorded_troubles,
    sampler_stat,
)

_log = logging.getLogger("pymc_ssvn")

LEAST_EFFECTIVE_SIZE = 100
LARGEST_PARETO_K = 0.7


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, its standard error, and whether to believe them."""

    value: float
    se: float
    pareto_k: float
    reliable: bool


def log_evidence(idata: ArviZData) -> Evidence:
    """Estimate the log marginal likelihood from a run of `SSVN`, with no further evaluations.

    A `Potential` counts as part of the likelihood. An unreliable estimate logs the reason.

    Returns
    -------
    An object with `value`, its standard error `se`, the weights' `pareto_k`, and `reliable`.

    Raises
    ------
    ValueError
        If a prior is flat or ordered, if `SSVN` was part of a compound step, or if its draws are
        approximate.
    """
    log_weights = sampler_stat(idata, "log_mean_weight")
    if not (made := is_draw(idata)).any():
        raise ValueError("This run has no marginal likelihood, as it ended before its first draw.")
    if Trouble.APPROXIMATE in recorded_troubles(idata, made):
        raise ValueError(
            "This run has no marginal likelihood, as its draws are approximate. Leave `correction` "
            "at its default."
        )
    if np.isnan(log_weights[made]).any():
        raise ValueError(
            "This run has no marginal likelihood. It needs proper priors, so none that is flat "
            "(improper) or ordered, and one SSVN for all variables, not a compound step."
        )
    peak = log_weights[made].max()
    chains = [np.exp(row[mask] - peak) for row, mask in zip(log_weights, made, strict=True)]
    weights = np.concatenate(chains)
    mean, n = weights.mean(), len(weights)
    se = weights.std() / np.sqrt(n) / mean
    pareto_k = _pareto_k(weights)
    chains = [chain for chain in chains if len(chain) > 1]
    scatter = np.array([(chain.mean() - mean) * np.sqrt(len(chain)) for chain in chains])
    disagreement = np.sum(scatter**2) / (weights.var() + 1e-300)
    beyond_reach = np.mean(sampler_stat(idata, "log_excess")[made] > np.log(n))

    if not weights.sum() ** 2 / (weights @ weights) >= LEAST_EFFECTIVE_SIZE:
        doubt = "it rests on too few proposals"
    elif pareto_k > LARGEST_PARETO_K and weights.max() > 0.01 * weights.sum():
        doubt = f"the weights are heavy-tailed (Pareto k = {pareto_k:.2f})"
    elif beyond_reach > max(se, 0.01):
        doubt = "the chain found regions that the proposals do not reach"
    elif stats.chi2.sf(disagreement, len(chains) - 1) < 1e-4:
        doubt = "the chains disagree, as when some miss a mode"
        se *= np.sqrt(disagreement / (len(chains) - 1))
    else:
        doubt = None
    doubt = _doubt_about_the_run(idata, made) or (
        doubt and f"{doubt}. Raise `draws` or `n_particles`"
    )
    if doubt:
        _log.warning(f"The log evidence is unreliable: {doubt}.")
    return Evidence(float(peak + np.log(mean)), float(se), pareto_k, reliable=doubt is None)


def _doubt_about_the_run(idata: ArviZData, made: Mask) -> str | None:
    """From what the sampler recorded. Results of the first release have no such record."""
    if (priors := optional_stat(idata, "unverified_prior")) is None:
        _log.info("This result does not record whether its priors are normalised; check that.")
        return None
    if code := np.nan_to_num(priors[made]).max():
        name = decode_name(code, map(str, group(idata, "posterior") or ()))
        return (
            f"the prior of {'a variable' if name is None else repr(name)} is not one that is known "
            "to integrate to 1. To correct for it, sample the model without its likelihood and "
            "subtract that run's log evidence"
        )
    missing = Trouble.IMPROPER | Trouble.UNVISITED | Trouble.SEARCH_UNFINISHED
    if recorded_troubles(idata, made) & missing:
        return "the run may have missed a part of the posterior. See pymc_ssvn.diagnose(idata)"
    return None


def _pareto_k(weights: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights."""
    tail = np.sort(weights)[-int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))) - 1 :]
    if len(tail) < 6 or not tail[-1] > tail[0]:
        return np.nan
    exceedances = tail[1:] - tail[0]
    return float(stats.genpareto.fit(exceedances / exceedances.mean(), 0.1, floc=0)[0])
