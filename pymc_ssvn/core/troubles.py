"""What can go wrong in a chain, and how that is stored in a result."""

import math
import zlib
from enum import IntFlag

USUAL_DRAWS = 1000  # a chain is judged as if it were at least this long, as it may yet be
USUAL_CHAINS = 4
USUAL_PARTICLES = 32
LEAST_ESS = 100  # of a chain, as in PyMC's own checks, or of the weights behind an estimate
NOTICEABLE_MASS = 0.03  # from which a missed part would show in the usual 95% interval
TOLERATED_MASS = 0.005  # about the error of a usual run's tail probabilities
LARGEST_MISSABLE_SHARE = 0.03  # of the prior, for the search to get an all-clear
BOUND_DRAWS = 100  # from the prior, which meet that bound if all of them lead to known modes
DIVERGENT_SHARE = 0.01
LARGEST_EXPONENT = 300  # of a value in log units, whose square overflows soon after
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
    UNWEIGHED = 8192
    FROZEN = 16384


Found = dict[Trouble, int | None]  # each with the axis along which it shows most, if any


def stuck_stay(n_draws: int) -> float:
    """Find the stay that is too long. One of L draws adds L²/n to the autocorrelation time."""
    return math.sqrt(2 * max(n_draws, USUAL_DRAWS))


def many_divergences(n_draws: int) -> float:
    return DIVERGENT_SHARE * max(n_draws, USUAL_DRAWS)


def name_code(name: str | None) -> int:
    """Encode a variable as its name's checksum, as statistics are numbers; 0 is none."""
    return 0 if name is None else zlib.crc32(name.encode()) + 1
