"""`diagnose`: the verdict on a result, from the result alone."""

import textwrap
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_ssvn.core import messages, troubles
from pymc_ssvn.core.messages import Finding
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.results.convergence import Figure, convergence
from pymc_ssvn.results.mode_weights import Mode, weigh_modes
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.results.result import Result
from pymc_ssvn.results.schema import OF_BIAS
from pymc_ssvn.results.search_report import missable_share, search_facts

LARGEST_RHAT = 1.01  # as in PyMC's own checks
FEWEST_DRAWS = 8  # for ArviZ to split the chains
NOTHING = Figure(np.nan, "")
UNVOUCHED = (
    "These draws passed every check, but the search could not rule out a further mode. They can be "
    "used if you have no reason to expect one."
)
UNCHECKED = (
    "These draws show no problem so far, but no chain got as far as the last checks, which look "
    "for a missing region. Take them as a preview, and let a run finish."
)
NEVER_MOVED = (
    "These draws passed every check, but {names} never moved. That is right if the data leave no "
    "doubt, which a chain cannot show."
)
DIVERGED = (
    "A trajectory diverged in {n:,} {draws}. Such a move is rejected, and matters only if it keeps "
    "the chain out of a region, which the checks look for."
)
INTERACTING = "The particles interact, so R-hat and the effective sample size do not apply to them."
MEASURED_BIAS = (
    "The bias is largest along {name!r}, where the draws seem {width:.3g} times as wide as the "
    "posterior, and {shift:.2g} of its standard deviations off centre. That is read from the "
    "gradients at the draws, by Stein's identity, and is rough unless the posterior is near normal."
)
OTHER_STEP_ADVICE = (
    "No option of SSVN will help {names}. If it is discrete, sum it out, with pm.Mixture or "
    "pymc_extras.marginalize, so that SSVN samples the whole model. Otherwise tune its own step "
    "method, or raise `draws`."
)
METHOD_NAMES = {
    Method.MIXTURE: "Metropolis-Hastings steps, with proposals from a mixture fitted in warm-up",
    Method.HMC: "Hamiltonian Monte Carlo",
    Method.LAPLACE: "Metropolis-Hastings steps, with proposals from Laplace's approximation",
}


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The verdict on a result.

    Prints as a report. `ok` is true if nothing speaks against the draws.
    """

    problems: tuple[str, ...]
    advice: tuple[str, ...]
    rhat: float
    ess: float
    modes: tuple[Mode, ...]
    _facts: tuple[str, ...]
    _all_clear: str = UNVOUCHED  # the first line, if there is no problem

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        lines = [self._all_clear if self.ok else "Do not rely on these draws:"]
        lines += [f"- {problem}" for problem in self.problems]
        lines += ["", *self._facts]
        if self.advice:
            lines += ["", "What to try, in this order:", *(f"- {advice}" for advice in self.advice)]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def diagnose(idata: ArviZData) -> Diagnosis:
    """Judge whether the draws of `SSVN` or `sample_particles` can be used.

    Parameters
    ----------
    idata : ArviZ data
        The result of sampling, also one read back from netCDF or Zarr.

    Returns
    -------
    report
        An object that prints as a short report. It has `ok`, the `problems` and the `advice` as
        sentences, the largest `rhat`, the least bulk or tail `ess`, and the `modes`, each with its
        `weight`, that weight's standard `error`, and its `location`.

    Examples
    --------
    >>> report = diagnose(idata)
    >>> if not report.ok:
    ...     print(report)
    """
    result = Result(idata)
    if result.largest("interacting"):
        return _of_particles(result)
    if result.made.sum(axis=1).max() < FEWEST_DRAWS:
        problem = f"No chain has {FEWEST_DRAWS} draws, which is too few to judge."
        return Diagnosis((problem,), ("Sample for longer.",), np.nan, np.nan, (), ())
    n_modes, draws = result.largest("n_modes"), _common_draws(result)
    efficiency = float(np.nanmedian(result["pool_efficiency"][result.made]))
    has_gradient, n_divergent = result.largest("n_grad") > 0, result.largest("n_divergent")
    try_nuts = messages.suits_nuts(has_gradient, n_modes, efficiency, n_divergent)
    rhats, sizes = convergence(draws)
    findings = _chain_troubles(result, try_nuts) + _missed_modes(result)
    findings += _slow_mixing(result, rhats, sizes, draws.sizes["chain"], try_nuts)

    rhat, ess = max(rhats, default=NOTHING).value, min(sizes, default=NOTHING).value
    size = f"{draws.sizes['chain']} chains of {draws.sizes['draw']} draws"
    rhat_text = "R-hat needs two chains" if np.isnan(rhat) else f"R-hat is at most {rhat:.3f}"
    facts = [f"{size}. {rhat_text}, and the effective sample size is at least {ess:.0f}."]
    if method := result.largest("chain_kind"):
        facts.append(f"They were made by {METHOD_NAMES[Method(method)]}.")
    if n_diverged := int(result["n_divergent"].max(axis=1, where=result.made, initial=0).sum()):
        facts.append(DIVERGED.format(n=n_diverged, draws="draws" if n_diverged > 1 else "draw"))
    modes = weigh_modes(result) if n_modes else ()
    facts += search_facts(result, modes) if n_modes else []
    facts += [*result.caveats, *_bias_facts(result)]
    vouches = missable_share(result) <= troubles.LARGEST_MISSABLE_SHARE
    all_clear = "No problem found." if vouches else UNVOUCHED
    if still := _never_moved(draws, _sampled_by_others(result)):
        all_clear, vouches = NEVER_MOVED.format(names=still), False
        all_clear += " " + messages.SUM_OUT.format(variable="them" if still[1:] else "it")
    if walls := _places(result, "boundary"):
        boundary = messages.BOUNDARY.format(place=" and ".join(walls))
        all_clear = boundary if vouches else f"{boundary} Nor could a further mode be ruled out."
        facts += [boundary] * bool(findings)
    if result.stats["checks_pending"][result.made].all(axis=0).any():
        all_clear = UNCHECKED
    return Diagnosis(*_without_repeats(findings), rhat, ess, modes, tuple(facts), all_clear)


def _never_moved(draws: xr.Dataset, names: set[str]) -> list[str]:
    """List those of these variables that are discrete, and keep one value within each chain."""
    discrete = (name for name in sorted(names) if draws[name].dtype.kind in "iub")
    return [x for x in discrete if draws[x].size and (draws[x] == draws[x].isel(draw=0)).all()]


def _without_repeats(findings: list[Finding]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """List the problems and the pieces of advice, each once and in order."""
    problems = dict.fromkeys(finding.problem for finding in findings)
    advice = dict.fromkeys(piece for finding in findings for piece in finding.advice)
    return tuple(problems), tuple(advice)


def _slow_mixing(
    result: Result,
    rhats: list[Figure],
    sizes: list[Figure],
    n_chains: int,
    try_nuts: bool,
) -> list[Finding]:
    """Object to a large R-hat or a small effective sample size."""
    problems, least = [], troubles.LEAST_ESS * n_chains
    advice = messages.for_slow_mixing(try_nuts)
    if Trouble.APPROXIMATE in result.troubles():
        advice = (messages.EXACT_INSTEAD,)
    slow = {name for x, name in rhats if x > LARGEST_RHAT}
    slow |= {name for x, name in sizes if x < least}
    if others := sorted(slow & _sampled_by_others(result)):
        advice = (OTHER_STEP_ADVICE.format(names=others),)  # our own variables follow those
        problems.append(f"{others} mixes badly, and belongs to another step method.")
    rhat, ess = max(rhats, default=NOTHING), min(sizes, default=NOTHING)
    if rhat.value > LARGEST_RHAT:
        problems.append(f"R-hat is {rhat.value:.3f} for {rhat.name!r}: the chains disagree.")
    if not ess.value >= least:
        problems.append(f"The effective sample size is only {ess.value:.0f} for {ess.name!r}.")
    return [Finding(problem, advice) for problem in problems]


def _of_particles(result: Result) -> Diagnosis:
    """Judge a result of `sample_particles`, which has a chain for each particle."""
    found, name = result.troubles(), result.name_of(result.largest("bias_variable"))
    findings = [messages.describe(x, name) for x in messages.FINDINGS if x in found]
    size = "{} particles and {} iterations. ".format(*result.made.shape) + INTERACTING
    return Diagnosis(*_without_repeats(findings), np.nan, np.nan, (), (size, *_bias_facts(result)))


def _bias_facts(result: Result) -> list[str]:
    """Describe the bias of approximate draws, in the chain where it was worst at the end."""
    ends = [(chain, row.nonzero()[0][-1]) for chain, row in enumerate(result.made) if row.any()]
    measured = [
        [result[name][end] for name in OF_BIAS] for end in ends if result["bias_variable"][end]
    ]
    if not measured:
        return []
    width, shift, code = max(measured, key=lambda x: abs(np.log(x[0] + 1e-9)) + abs(x[1]))
    return [MEASURED_BIAS.format(name=result.name_of(code), width=width, shift=abs(shift))]


def _chain_troubles(result: Result, try_nuts: bool) -> list[Finding]:
    chains = {x: result.of_chain(i) for i, x in enumerate(result.posterior["chain"].to_numpy())}
    chains_with: dict[Finding, list[str]] = {}
    for trouble in messages.FINDINGS:
        for label, chain in chains.items():
            if trouble in chain.troubles():
                name = result.name_of(chain.largest("trouble_variable"))
                finding = messages.describe(trouble, name, try_nuts, chain.effort)
                chains_with.setdefault(finding, []).append(str(label))
    return [
        Finding(f"Chain{'s' * (len(labels) > 1)} {', '.join(labels)}: {problem}", advice)
        for (problem, advice), labels in chains_with.items()
    ]


def _missed_modes(result: Result) -> list[Finding]:
    advice, places = messages.describe(Trouble.UNVISITED).advice, _places(result, "missed")
    return [Finding(f"The mode that the chain lacks is near {place}.", advice) for place in places]


def _places(result: Result, prefix: str) -> list[str]:
    """Read the places that three statistics record, such as "x[2] = 1.5"."""
    columns = [result.stats[f"{prefix}_{x}"] for x in ("variable", "element", "value")]
    rows, places = result.made[..., None] & (columns[0] > 0), {}
    for code, element, value in np.unique([column[rows] for column in columns], axis=1).T:
        if name := result.name_of(code):
            index = list(map(int, np.unravel_index(int(element), result.posterior[name].shape[2:])))
            places[f"{name}{index or ''}"] = value
    return [f"{label} = {value:.4g}" for label, value in places.items()]


def _common_draws(result: Result) -> xr.Dataset:
    """Cut the chains to one length. Of a killed run, keep those that got half as far as any."""
    chains = np.flatnonzero(2 * (lengths := result.made.sum(axis=1)) >= lengths.max())
    return result.posterior.isel(chain=chains, draw=np.flatnonzero(result.made[chains].all(axis=0)))


def _sampled_by_others(result: Result) -> set[str]:
    """Name the variables that no `SSVN` sampled."""
    codes = set.intersection(*map(set, result.stats["other_variable"][result.made].T))
    return set(filter(None, map(result.name_of, codes)))
