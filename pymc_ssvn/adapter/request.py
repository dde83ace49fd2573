"""What the running `pm.sample` was asked for, which PyMC does not tell a step method."""

import sys
from typing import NamedTuple

from pymc_ssvn.core.threads import blas_threads


class Request(NamedTuple):
    has_seed: bool
    chain_threads: int  # that one chain may use
    warm_up_threads: int  # the same while the other chains wait for it


def current_request() -> Request | None:
    """Read from the caller's frame, which a forked chain has too. None outside `pm.sample`."""
    frame = sys._getframe()
    while (frame.f_code.co_name, frame.f_globals.get("__name__")) != (
        "sample",
        "pymc.sampling.mcmc",
    ):
        if frame.f_back is None:
            return None
        frame = frame.f_back
    asked = frame.f_locals
    cores, each = asked.get("cores") or 1, asked.get("num_blas_cores_per_worker", 1)
    each = max(blas_threads() // cores if each is None else each, 1)
    n_idle = 0 if isinstance(asked.get("initvals"), list | tuple) else cores - 1
    return Request(asked.get("random_seed", 0) is not None, each, each * (1 + n_idle))
