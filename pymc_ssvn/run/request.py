"""What a run is asked for."""

from typing import NamedTuple

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.troubles import USUAL_DRAWS


class Request(NamedTuple):
    """The chains to make. A run may go on beyond `n_draws`, which only sizes its rounds."""

    start: Array
    n_draws: int = USUAL_DRAWS
    chains: range = range(1)  # their numbers, among all that share a warm-up
    patience: float = 1.0  # multiplies the length of tuning and of burn-in
