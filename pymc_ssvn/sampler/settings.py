"""The parts that a sampler is composed of."""

from dataclasses import dataclass

from pymc_ssvn.proposal.growth import Placement, neediest
from pymc_ssvn.sampler.ensemble import Update


@dataclass(frozen=True)
class Settings:
    """`SSVN` uses every part. The ablation benchmark leaves them out one at a time."""

    n_particles: int
    update: Update
    placement: Placement = neediest
    wide_search: bool = True
    autoregressive: bool = True
    local_steps: bool = True
    laplace: bool = True
