"""What can go wrong in a chain, and how that is stored in a result."""

import math
import zlib
from collections.abc import Iterable
from enum import IntFlag

USUAL_DRAWS = 1000  # a chain is judged as if it were at least this long, as it may yet be
USUAL_CHAINS = 4
LEAST_ESS = 100  # of a chain, as in PyMC's own checks, or of the weights behind an estimate
NOTICEABLE_MASS = 0.03  # from which a missed part would show in the usual 95% interval
TOLERATED_MASS = 0.005  # about the error of a usual run's tail probabilities
LARGEST_MISSABLE_SHARE = 0.05  # of the prior, for the search to get an all-clear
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


Found = dict[Trouble, int | None]  # each with the axis along which it shows most, if any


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
