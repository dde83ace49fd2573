"""What the user is told of each trouble, and what to try.

Advice is given only if it has mended a run that provoked it; see `tests/checks/test_advice.py`.
"""

from typing import NamedTuple

from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import BOUND_DRAWS, USUAL_PARTICLES, Trouble

FEW_PROPOSALS = 0.1  # as their effective share


class Finding(NamedTuple):
    """A problem, and what to try, with the likeliest cure first."""

    problem: str
    advice: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.problem, *self.advice])


class Effort(NamedTuple):
    """What a run has used, so that advice can ask for more."""

    method: int = 0
    n_particles: int = 0
    n_climbs: int = 0

    @property
    def next_options(self) -> dict[str, int]:
        """Values for the options that make the search about four times as large."""
        n_climbs = 4 * max(self.n_climbs, BOUND_DRAWS)
        return {
            "n_particles": 4 * (self.n_particles or USUAL_PARTICLES),
            "n_climbs": round(n_climbs, 1 - len(str(n_climbs))),
        }


UNKNOWN = Effort()
REPARAMETERIZE = (
    "Raise `draws` if the effective sample size is not far short.",
    "Reparameterize to straighten funnels and ridges: make a hierarchy non-centred, for example.",
)
TRY_NUTS = (
    "Try NUTS, by calling pm.sample() without `step`. It may do better, as the model has a "
    "gradient and showed one mode and no divergence."
)
FEWER_MODES = (
    "If some modes are copies of others or are implausible, rule them out with an ordering or a "
    "tighter prior."
)
MORE_PARTICLES = (
    "If the model has a gradient and many modes, search longer: SSVN(n_particles={n_particles})."
)
MORE_CLIMBS = "search from more prior draws: SSVN(n_climbs={n_climbs})."
SUM_OUT = (
    "Sum {variable} out, with pm.Mixture or pymc_extras.marginalize, so that SSVN samples the "
    "whole model."
)
# A narrower prior would be renormalised, and the evidences would not be the weights.
EACH_MODE_ALONE = (
    "Sample each mode alone, with a pm.Potential that is -inf outside it. If `log_evidence` is "
    "reliable for each run, it gives the modes' log weights."
)
EXACT_INSTEAD = "For exact draws, call pm.sample(step=SSVN()), with `correction` at its default."
BOUNDARY = (
    "The draws lie against a boundary near {place}, beyond which the model's logp is -inf or NaN. "
    "If you meant the model to end there, they can be used. If not, look for a probability that "
    "rounds to 0 or 1, or a parameter that leaves its range."
)
DIVERGENCES = (
    "SSVN has no `target_accept`, and has already tried these trajectories with shorter steps. If "
    "pymc_ssvn.diagnose(idata) finds no problem, the draws can be used. Otherwise reparameterize."
)
FINDINGS = {  # causes before their symptoms
    Trouble.MISEVALUATED: Finding(
        "Its own evaluation of logp differs from PyMC's near the posterior, so the draws are not "
        "from this model.",
        (
            'Sample again with compile_kwargs={{"mode": "FAST_RUN"}} among the options of SSVN or '
            "sample_particles, which has PyMC evaluate it, and please report this with the model.",
        ),
    ),
    Trouble.IMPROPER: Finding(
        "The posterior looks improper{along}: the values grow until floating point fails, so no "
        "draws can describe it.",
        ("Give {variable} a proper prior, or a tighter one.",),
    ),
    Trouble.CUT_OFF: Finding(
        "Near the posterior{along}, the model raised a linear algebra error or gave a logp of "
        "+inf. Such points were rejected, so a part of the posterior may be missing.",
        (
            "Mend the model where it fails, with jitter on a covariance's diagonal for example. If "
            "that region is meant to be excluded, return a logp of -inf.",
        ),
    ),
    Trouble.FLAT_LIKELIHOOD: Finding(
        "The likelihood is flat, at one very low value, wherever the chain goes, so the draws are "
        "from the prior and not the posterior.",
        (
            "Give `initvals` where the likelihood is higher, or narrow the prior.",
            "If the low value stands for a failure, return -inf in its place.",
        ),
    ),
    Trouble.NOISY: Finding(
        "Near the highest mode, logp changes wildly with the last digits of the parameters. That "
        "is rounding noise, so the mode and the draws in it may be false.",
        ("Compute logp in a way that loses less precision, or keep the prior away from there.",),
    ),
    Trouble.SEARCH_UNFINISHED: Finding(
        "The search was still finding new modes{along} when it had to stop, so the draws may "
        "lack a part of the posterior.",
        (
            FEWER_MODES,
            MORE_PARTICLES,
            f"If the model has no gradient, {MORE_CLIMBS}",
        ),
    ),
    Trouble.UNSETTLED: Finding(
        "Warm-up did not settle{along}, so some of the draws may still depend on where the chain "
        "started.",
        (
            "Give `initvals` near the posterior, or narrow any prior that is needlessly wide.",
            "Raise `tune` to several thousand, which lets warm-up run longer.",
        ),
    ),
    Trouble.STUCK: Finding(
        "The chain stuck at one point or in a tail, far out{along}, so the draws give that region "
        "the wrong weight.",
        REPARAMETERIZE,
    ),
    Trouble.FROZEN: Finding(
        "The chain never reaches discrete values{along} that hold much probability, as the "
        "continuous variables would have to move with them.",
        (SUM_OUT,),
    ),
    Trouble.UNVISITED: Finding(
        "There is a region{along} that the chain visits too seldom or never, so a mode or a "
        "tail may be missing from the draws.",
        (FEWER_MODES, EACH_MODE_ALONE),
    ),
    Trouble.UNWEIGHED: Finding(
        "The modes differ so much in shape{along} that their weights could not be measured, so "
        "the draws may be shared wrongly between them.",
        (FEWER_MODES, EACH_MODE_ALONE),
    ),
    Trouble.POORLY_COVERED: Finding(
        "The chain diverges or moves very slowly in a part of the posterior{along}, so a tail may "
        "be missing from the draws.",
        REPARAMETERIZE,
    ),
    Trouble.UNBALANCED: Finding(
        "The draws stop short of the posterior or differ from it. It may be improper{along}, or "
        "have a tail there that is too heavy to follow.",
        ("Give {variable} a proper prior with lighter tails.",),
    ),
    Trouble.BIASED: Finding(
        "The draws have a large bias{along}: their width or their centre is far from the "
        "posterior's.",
        (EXACT_INSTEAD,),
    ),
    Trouble.APPROXIMATE: Finding(
        "The draws are approximate, as no Metropolis test corrects the particles' moves.",
        (EXACT_INSTEAD,),
    ),
}


def describe(
    trouble: Trouble, variable: str | None = None, try_nuts: bool = False, effort: Effort = UNKNOWN
) -> Finding:
    """Word one trouble, which shows most in this variable, after a run with this `effort`."""
    problem, advice = FINDINGS[trouble]
    if advice == REPARAMETERIZE:
        advice = for_slow_mixing(try_nuts)
    if effort.method != Method.MIXTURE:  # the others' search does not grow with the particles
        advice = tuple(x for x in advice if x != MORE_PARTICLES)
    along, name = (f" along {variable!r}", repr(variable)) if variable else ("", "each variable")
    advice = tuple(x.format(variable=name, **effort.next_options) for x in advice)
    return Finding(problem.format(along=along), advice)


def for_slow_mixing(try_nuts: bool) -> tuple[str, ...]:
    return (TRY_NUTS, *REPARAMETERIZE) if try_nuts else REPARAMETERIZE


def suits_nuts(has_gradient: bool, n_modes: int, efficiency: float, n_divergent: int) -> bool:
    """Whether HMC carries a run without diverging, since proposals of this `efficiency` cannot."""
    return has_gradient and n_modes <= 1 and efficiency < FEW_PROPOSALS and not n_divergent


def warning(finding: Finding) -> str:
    """Word a finding for the screen, while the run goes on."""
    advice = " ".join(finding.advice)
    return (
        f"SSVN: {finding.problem} Do not rely on these draws. {advice} "
        "For the whole report, print pymc_ssvn.diagnose(idata)."
    )
