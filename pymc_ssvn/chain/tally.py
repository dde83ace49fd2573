"""What every kind of chain reports."""

from dataclasses import dataclass
from typing import NamedTuple


class Draw(NamedTuple):
    """The statistics of one draw, under their names in `sample_stats`."""

    lp: float
    jump_acceptance: float
    local_acceptance: float
    draws_since_move: int
    diverging: bool
    n_divergent: int
    log_excess: float
    log_mean_weight: float
    log_bridge_weight: float


@dataclass(slots=True)
class Tally:
    jumps: int = 0
    jumps_accepted: int = 0
    steps: int = 0
    steps_accepted: int = 0
    stay: int = 0
    n_divergent: int = 0

    def forget_troubles(self) -> None:
        self.stay = self.n_divergent = 0

    def close_draw(self, logp: float, moved: bool, diverged: bool, *log_weights: float) -> Draw:
        self.stay = 0 if moved else self.stay + 1
        self.n_divergent += diverged
        return Draw(
            logp,
            self.jumps_accepted / (self.jumps or 1),
            self.steps_accepted / (self.steps or 1),
            self.stay,
            diverged,
            self.n_divergent,
            *log_weights,
        )
