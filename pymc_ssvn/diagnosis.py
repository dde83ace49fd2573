"""`diagnose`: the verdict on a result, from the result alone."""

import textwrap
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_ssvn.core import messages, troubles
from pymc_ssvn.core.interface import Mask
from pymc_ssvn.core.messages import Finding
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.results import reading
from pymc_ssvn.results.convergence import Figure, convergence
from pymc_ssvn.results.mode_weights import Mode, weigh_modes
from pymc_ssvn.results.reading import ArviZData, largest
from pymc_ssvn.results.search_report import missable_share, search_facts

LARGEST_RHAT = 1.01  # as in PyMC's own checks
FEWEST_DRAWS = 8  # for ArviZ to split the chains
NOTHING = Figure(np.nan, "")
UNVOUCHED = (
    "These draws passed every check, but the search could not rule out a further mode. They can be "
    "used if you have no reason to expect one."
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
OLDER_RESULT = (
    "This result is from a release that recorded neither its warnings nor its search, and that "
    "by default searched only near the initial point. Sample again to check for other modes."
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
        `weight` and `location`.

    Examples
    --------
    >>> report = diagnose(idata)
    >>> if not report.ok:
    ...     print(report)
    """
    reading.sampler_stat(idata, "n_hessian")  # refuses another sampler's result
    made, posterior = reading.is_draw(idata), reading.posterior(idata)
    if reading.optional_stat(idata, "draws_since_move") is None:
        return _of_particles(idata, made)
    if made.sum(axis=1).max() < FEWEST_DRAWS:
        problem = f"No chain has {FEWEST_DRAWS} draws, which is too few to judge."
        return Diagnosis((problem,), ("Sample for longer.",), np.nan, np.nan, (), ())
    n_modes, draws = largest(idata, "n_modes", made), _common_draws(posterior, made)
    try_nuts = messages.suits_nuts(
        largest(idata, "n_grad", made) > 0,
        n_modes,
        float(np.nanmedian(reading.sampler_stat(idata, "pool_efficiency")[made])),
        largest(idata, "n_divergent", made),
    )
    rhats, sizes = convergence(draws)
    findings = _chain_troubles(idata, made, try_nuts) + _missed_modes(idata, made)
    findings += _slow_mixing(idata, made, rhats, sizes, draws.sizes["chain"], try_nuts)

    rhat, ess = max(rhats, default=NOTHING).value, min(sizes, default=NOTHING).value
    size = f"{draws.sizes['chain']} chains of {draws.sizes['draw']} draws"
    rhat_text = "R-hat needs two chains" if np.isnan(rhat) else f"R-hat is at most {rhat:.3f}"
    facts = [f"{size}. {rhat_text}, and the effective sample size is at least {ess:.0f}."]
    if method := largest(idata, "chain_kind", made):
        facts.append(f"They were made by {METHOD_NAMES[Method(method)]}.")
    modes = weigh_modes(idata, made) if n_modes else ()
    facts += search_facts(idata, made, modes) if n_modes else []
    facts += [OLDER_RESULT] * (reading.optional_stat(idata, "n_modes") is None)
    facts += _bias_facts(idata, made)
    vouches = missable_share(idata, made) <= troubles.LARGEST_MISSABLE_SHARE
    all_clear = "No problem found." if vouches else UNVOUCHED
    if walls := _places(idata, made, "boundary"):
        boundary = messages.BOUNDARY.format(place=" and ".join(walls))
        all_clear = boundary if vouches else f"{boundary} Nor could a further mode be ruled out."
        facts += [boundary] * bool(findings)
    return Diagnosis(*_without_repeats(findings), rhat, ess, modes, tuple(facts), all_clear)


def _without_repeats(findings: list[Finding]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """List the problems and the pieces of advice, each once and in order."""
    problems = dict.fromkeys(finding.problem for finding in findings)
    advice = dict.fromkeys(piece for finding in findings for piece in finding.advice)
    return tuple(problems), tuple(advice)


def _slow_mixing(
    idata: ArviZData,
    made: Mask,
    rhats: list[Figure],
    sizes: list[Figure],
    n_chains: int,
    try_nuts: bool,
) -> list[Finding]:
    """Object to a large R-hat or a small effective sample size."""
    problems, least = [], troubles.LEAST_ESS * n_chains
    advice = messages.for_slow_mixing(try_nuts)
    if Trouble.APPROXIMATE in reading.recorded_troubles(idata, made):
        advice = (messages.EXACT_INSTEAD,)
    slow = {name for x, name in rhats if x > LARGEST_RHAT}
    slow |= {name for x, name in sizes if x < least}
    if others := sorted(slow & _sampled_by_others(idata, made)):
        advice = (OTHER_STEP_ADVICE.format(names=others),)  # our own variables follow those
        problems.append(f"{others} mixes badly, and belongs to another step method.")
    rhat, ess = max(rhats, default=NOTHING), min(sizes, default=NOTHING)
    if rhat.value > LARGEST_RHAT:
        problems.append(f"R-hat is {rhat.value:.3f} for {rhat.name!r}: the chains disagree.")
    if not ess.value >= least:
        problems.append(f"The effective sample size is only {ess.value:.0f} for {ess.name!r}.")
    return [Finding(problem, advice) for problem in problems]


def _of_particles(idata: ArviZData, made: Mask) -> Diagnosis:
    """Judge a result of `sample_particles`, which has a chain for each particle."""
    found, posterior = reading.recorded_troubles(idata, made), reading.posterior(idata)
    name = troubles.decode_name(largest(idata, "bias_variable", made), map(str, posterior))
    found |= Trouble.APPROXIMATE
    findings = [messages.describe(x, name) for x in messages.FINDINGS if x in found]
    size = f"{len(made)} particles and {made.shape[1]} iterations. {INTERACTING}"
    facts = size, *_bias_facts(idata, made)
    return Diagnosis(*_without_repeats(findings), np.nan, np.nan, (), facts)


def _bias_facts(idata: ArviZData, made: Mask) -> list[str]:
    """Describe the bias of approximate draws, in the chain where it was worst at the end."""
    stats = [
        reading.optional_stat(idata, x) for x in ("width_ratio", "mean_shift", "bias_variable")
    ]
    last_draws = [(chain, row.nonzero()[0][-1], 0) for chain, row in enumerate(made) if row.any()]
    measured = [[x[draw] for x in stats if x is not None] for draw in last_draws]
    if not (measured := [x for x in measured if x and x[2]]):
        return []
    width, shift, code = max(measured, key=lambda x: abs(np.log(x[0] + 1e-9)) + abs(x[1]))
    name = troubles.decode_name(code, map(str, reading.posterior(idata)))
    return [MEASURED_BIAS.format(name=name, width=width, shift=abs(shift))]


def _chain_troubles(idata: ArviZData, made: Mask, try_nuts: bool) -> list[Finding]:
    posterior = reading.posterior(idata)
    recorded = [
        _recorded_troubles(idata, made & row[:, None]) for row in np.eye(len(made), dtype=bool)
    ]
    chains_with: dict[Finding, list[str]] = {}
    for trouble in messages.FINDINGS:
        for index, chain in enumerate(posterior["chain"].to_numpy()):
            rows = made & (np.arange(len(made)) == index)[:, None]
            if trouble in recorded[index]:
                code = largest(idata, "trouble_variable", rows)
                name = troubles.decode_name(code, map(str, posterior))
                method = largest(idata, "chain_kind", rows)
                finding = messages.describe(trouble, name, try_nuts, method)
                chains_with.setdefault(finding, []).append(str(chain))
    return [
        Finding(f"Chain{'s' * (len(chains) > 1)} {', '.join(chains)}: {problem}", advice)
        for (problem, advice), chains in chains_with.items()
    ]


def _missed_modes(idata: ArviZData, made: Mask) -> list[Finding]:
    advice = messages.describe(Trouble.UNVISITED).advice
    places = _places(idata, made, "missed")
    return [Finding(f"The mode that the chain lacks is near {place}.", advice) for place in places]


def _places(idata: ArviZData, made: Mask, prefix: str) -> list[str]:
    """Read the places that three statistics record, such as "x[2] = 1.5"."""
    codes, elements, values = (
        reading.optional_stat(idata, f"{prefix}_{x}") for x in ("variable", "element", "value")
    )
    if codes is None or elements is None or values is None:
        return []
    posterior, rows, places = reading.posterior(idata), made[..., None] & (codes > 0), {}
    for code, element, value in np.unique([codes[rows], elements[rows], values[rows]], axis=1).T:
        if name := troubles.decode_name(code, map(str, posterior)):
            index = list(map(int, np.unravel_index(int(element), posterior[name].shape[2:])))
            places[f"{name}{index or ''}"] = value
    return [f"{label} = {value:.4g}" for label, value in places.items()]


def _recorded_troubles(idata: ArviZData, rows: Mask) -> Trouble:
    """Read one chain's troubles; in an older result, the two that its statistics still show."""
    if reading.optional_stat(idata, "trouble") is not None:
        return reading.recorded_troubles(idata, rows)
    n_draws, found = int(rows.sum()), Trouble(0)
    if troubles.is_stuck(largest(idata, "draws_since_move", rows), n_draws):
        found |= Trouble.STUCK
    if troubles.diverges_often(largest(idata, "n_divergent", rows), n_draws):
        found |= Trouble.POORLY_COVERED
    return found


def _common_draws(posterior: xr.Dataset, made: Mask) -> xr.Dataset:
    """Cut the chains to one length. Of a killed run, keep those that got half as far as any."""
    chains = np.flatnonzero(2 * made.sum(axis=1) >= made.sum(axis=1).max())
    return posterior.isel(chain=chains, draw=np.flatnonzero(made[chains].all(axis=0)))


def _sampled_by_others(idata: ArviZData, made: Mask) -> set[str]:
    """The variables that no `SSVN` sampled. In an older result, those that are discrete."""
    draws = reading.posterior(idata)
    if (codes := reading.optional_stat(idata, "other_variable")) is None:
        return {str(name) for name in draws if draws[name].dtype.kind in "iub"}
    common = set.intersection(*(set(column) for column in codes[made].T))
    return {str(name) for name in draws if troubles.name_code(str(name)) in common}
