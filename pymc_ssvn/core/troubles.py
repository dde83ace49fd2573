"""What can go wrong in a chain, how that is stored in a result, and what to do about it."""

import math
import zlib
from collections.abc import Iterable
from enum import IntFlag
from typing import NamedTuple

USUAL_DRAWS = 1000  # a chain is judged as if it were at least this long, as it may yet be
USUAL_CHAINS = 4
LEAST_ESS = 100  # of a chain, as in PyMC's own checks, or of the weights behind an estimate
NOTICEABLE_MASS = 0.03  # from which a missed part would show in the usual 95% interval
TOLERATED_MASS = 0.005  # about the error of a usual run's tail probabilities
LARGEST_MISSABLE_SHARE = 0.05  # of the prior, for the search to get an all-clear
DIVERGENT_SHARE = 0.01
LARGEST_EXPONENT = 300  # of a value in log units, whose square overflows soon after
FEW_PROPOSALS = 0.1  # as their effective share
LOG_BRIDGE = math.log(8)  # caps `log_bridge_weight`, above the evidence; stored results fix it


class Trouble(IntFlag):
    """The bits of the `trouble` statistic. Stored results fix their values."""

    IMPROPER = 1
    UNSETTLED = 2
    STUCK = 4
    UNVISITED = 8
    POORLY_COVERED = 16
    SEARCH_UNFINISHED = 32
    APPROXIMATE = 64
    MISEVALUATED = 128
    CUT_OFF = 256
    UNBALANCED = 512
    FLAT_LIKELIHOOD = 1024
    NOISY = 2048
    BIASED = 4096


Found = dict[Trouble, int | None]  # each with the axis along which it shows most, if any


class Situation(NamedTuple):
    """What the advice depends on."""

    method: int = 0
    has_gradient: bool = False
    n_modes: int = 0
    efficiency: float = 1.0  # of the proposals
    n_divergent: int = 0


REPARAMETERIZE = (
    "Raise `draws` if the shortfall is small, or reparameterize to straighten funnels and ridges: "
    "make a hierarchy non-centred, for example."
)
TRY_NUTS = (
    "The model has a gradient and only one mode was found, so NUTS is likely the better tool: "
    "call pm.sample() without `step`."
)
FEWER_MODES = (
    "If some modes are copies of others or are implausible, rule them out with an ordering or a "
    "tighter prior."
)
SEARCH_LONGER = (
    "Sample again with a larger `n_climbs`, the number of prior draws to search from. "
    f"{FEWER_MODES}"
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
DESCRIPTIONS = {  # causes before their symptoms
    Trouble.MISEVALUATED: (
        "Its own evaluation of logp differs from PyMC's near the posterior, so the draws are not "
        "from this model.",
        'Sample again with SSVN(compile_kwargs={"mode": "FAST_RUN"}), which has PyMC evaluate '
        "it, and please report this with the model.",
    ),
    Trouble.IMPROPER: (
        "The posterior looks improper{along}: the values grow until floating point fails, so no "
        "draws can describe it.",
        "Give that variable a proper prior, or a tighter one.",
    ),
    Trouble.CUT_OFF: (
        "Near the posterior{along}, the model raised a linear algebra error or gave a logp of "
        "+inf. Such points were rejected, so a part of the posterior may be missing.",
        "Mend the model there, with jitter on a covariance's diagonal for example. If that region "
        "is meant to be excluded, return a logp of -inf.",
    ),
    Trouble.FLAT_LIKELIHOOD: (
        "The likelihood is flat, at one very low value, wherever the chain goes, so the draws are "
        "from the prior and not the posterior.",
        "If that value stands for a failure, return -inf in its place. Or give `initvals` where "
        "the likelihood is higher, or narrow the prior.",
    ),
    Trouble.NOISY: (
        "Near the highest mode, logp changes wildly with the last digits of the parameters. That "
        "is rounding noise, so the mode and the draws in it may be false.",
        "Compute logp in a way that loses less precision, or keep the prior away from there.",
    ),
    Trouble.SEARCH_UNFINISHED: (
        "The search was still finding new modes{along} when it had to stop, so the draws may "
        "lack a part of the posterior.",
        SEARCH_LONGER,
    ),
    Trouble.UNSETTLED: (
        "Warm-up did not settle{along}, so some of the draws may still depend on where the chain "
        "started.",
        "Raise `tune` to several thousand, give `initvals` near the posterior, and check that "
        "every prior is proper.",
    ),
    Trouble.STUCK: (
        "The chain stuck at one point, far out{along}, so the draws give that region the wrong "
        "weight.",
        REPARAMETERIZE,
    ),
    Trouble.UNVISITED: (
        "Warm-up found a region{along} that the chain visits too seldom or never, so a mode or a "
        "tail may be missing from the draws.",
        f"{FEWER_MODES} Otherwise sample each mode alone, with a prior that keeps to it, and "
        "weigh the results by `log_evidence`.",
    ),
    Trouble.POORLY_COVERED: (
        "The chain diverges or moves very slowly in a part of the posterior{along}, so a tail may "
        "be missing from the draws.",
        REPARAMETERIZE,
    ),
    Trouble.UNBALANCED: (
        "The draws stop short of the posterior or differ from it. It may be improper{along}, or "
        "have a tail there that is too heavy to follow.",
        "Give that variable a proper prior with lighter tails, or sample its logarithm.",
    ),
    Trouble.BIASED: (
        "The draws have a large bias{along}: their width or their centre is far from the "
        "posterior's, so they should not be used.",
        EXACT_INSTEAD,
    ),
    Trouble.APPROXIMATE: (
        "The draws are approximate, as no Metropolis test corrects the particles' moves.",
        EXACT_INSTEAD,
    ),
}


def describe(trouble: Trouble, variable: str | None, situation: Situation) -> tuple[str, str]:
    """Return the finding and the advice for one trouble."""
    finding, advice = DESCRIPTIONS[trouble]
    along = f" along {variable!r}" if variable else ""
    return finding.format(along=along), advised(advice, situation)


def advised(advice: str, situation: Situation) -> str:
    """Fit a piece of advice to the run, so that it names only what can help."""
    _, has_gradient, n_modes, efficiency, n_divergent = situation
    # HMC carries such a chain and does not diverge, and NUTS is a better HMC.
    suits_nuts = has_gradient and n_modes <= 1 and efficiency < FEW_PROPOSALS and not n_divergent
    if advice == REPARAMETERIZE and suits_nuts:
        return f"{TRY_NUTS} Otherwise: {advice}"
    return advice


def is_stuck(longest_stay: int, n_draws: int) -> bool:
    """Judge a stay of L draws in n, which adds about L²/n to the autocorrelation time."""
    return longest_stay**2 >= 2 * max(n_draws, USUAL_DRAWS)


def diverges_often(n_divergent: int, n_draws: int) -> bool:
    return n_divergent >= DIVERGENT_SHARE * max(n_draws, USUAL_DRAWS)


def name_code(name: str | None) -> int:
    """Encode a variable as its name's checksum, as statistics are numbers; 0 is none."""
    return 0 if name is None else zlib.crc32(name.encode()) + 1


def decode_name(code: float, names: Iterable[str]) -> str | None:
    return next((name for name in names if name_code(name) == code), None)
