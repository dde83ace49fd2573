"""What the running `pm.sample` was asked for, which PyMC does not tell a step method."""

import sys
from collections.abc import Mapping
from types import FrameType
from typing import Any, NamedTuple

from pymc_ssvn.core.threads import blas_threads
from pymc_ssvn.core.troubles import USUAL_DRAWS


class Request(NamedTuple):
    """The seed, threads and lengths of a call of `pm.sample`."""

    has_seed: bool
    chain_threads: int = 1  # that one chain may use
    warm_up_threads: int = 1  # the same while the other chains wait for it
    draws: int = USUAL_DRAWS
    tune: int = 0

    @property
    def patience(self) -> float:
        """The factor on warm-up's limits, which a `tune` beyond PyMC's usual raises."""
        return max(self.tune / USUAL_DRAWS, 1)


def sample_arguments() -> Mapping[str, Any]:
    """Read them from the caller's frame, which a forked chain has too; or none, outside it."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        if (module, function) == ("pymc.sampling.mcmc", "sample"):
            return frame.f_locals
        frame = frame.f_back
    return {}


def current_request() -> Request | None:
    if not (asked := sample_arguments()):
        return None
    cores, each = asked.get("cores") or 1, asked.get("num_blas_cores_per_worker", 1)
    each = max(blas_threads() // cores if each is None else each, 1)
    n_idle = 0 if isinstance(asked.get("initvals"), list | tuple) else cores - 1
    has_seed = asked.get("random_seed", 0) is not None
    lengths = asked.get("draws", USUAL_DRAWS), asked.get("tune") or 0
    return Request(has_seed, each, each * (1 + n_idle), *lengths)
