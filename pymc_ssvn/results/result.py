"""A result of `SSVN` or `sample_particles`, as the code that judges it sees it."""

from copy import copy

import numpy as np
import xarray as xr

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.messages import Effort
from pymc_ssvn.core.troubles import Trouble, name_code
from pymc_ssvn.results import reading
from pymc_ssvn.results.upgrade import upgrade


class Result:
    """Has all of today's `stats`, with axes for the chain, the draw and the step.

    `made` marks the rows that are draws, and the summaries read only those.
    """

    def __init__(self, data: reading.ArviZData) -> None:
        if hasattr(data, "get_sampler_stats"):
            raise ValueError(
                f"This is a {type(data).__name__}. Pass ArviZ data: pm.to_inference_data(trace, "
                "model=model), or what pm.sample returns by default."
            )
        if "n_hessian" not in (stats := reading.statistics(data)):
            raise ValueError("Its statistics are not ours: pass a result of sampling with SSVN.")
        self.posterior = reading.group(data, "posterior") or xr.Dataset()
        self.made = reading.is_draw(stats)
        self.stats, self.caveats = upgrade(stats, self.made, self.posterior)

    def __getitem__(self, name: str) -> Array:
        """Return a statistic of the first step."""
        return self.stats[name][..., 0]

    def of_chain(self, index: int) -> "Result":
        part = copy(self)
        part.made = self.made & (np.arange(len(self.made)) == index)[:, None]
        return part

    def largest(self, name: str) -> int:
        return int(np.nan_to_num(self.stats[name][self.made]).max(initial=0))

    def troubles(self) -> Trouble:
        flags = np.nan_to_num(self.stats["trouble"][self.made]).astype(int)
        return Trouble(int(np.bitwise_or.reduce(flags, axis=None)))

    @property
    def effort(self) -> Effort:
        return Effort(*map(self.largest, ("chain_kind", "n_particles", "n_climbs")))

    def name_of(self, code: float) -> str | None:
        """Find the variable for which a statistic has this code."""
        return next((name for name in map(str, self.posterior) if name_code(name) == code), None)
