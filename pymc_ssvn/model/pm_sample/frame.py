"""What the running `pm.sample` was asked for, which PyMC tells a step method in no other way.

It is read from that function's frame, which a forked chain has too. Without it a run has the
defaults of `Call`, which may cost speed or a line of advice, and gives right draws.
"""

import sys
from collections.abc import Collection
from types import FrameType
from typing import Any, NamedTuple

from pymc_ssvn.core.threads import blas_threads
from pymc_ssvn.core.troubles import USUAL_DRAWS


class Call(NamedTuple):
    """Some arguments of `pm.sample`, and what follows from them."""

    has_seed: bool = True
    draws: int = USUAL_DRAWS
    tune: int = 0
    chain_threads: int = 1  # that one chain may use
    warm_up_threads: int = 1  # the same while the other chains wait for it
    step: Any = None
    model: Any = None
    is_quiet: bool = False
    has_backend: bool = False
    nuts_sampler: str | None = None


def current_call() -> Call | None:
    if not (asked := _locals()):
        return None
    cores, each = asked.get("cores") or 1, asked.get("num_blas_cores_per_worker", 1)
    each = max(blas_threads() // cores if each is None else each, 1)
    n_idle = 0 if isinstance(asked.get("initvals"), list | tuple) else cores - 1
    return Call(
        has_seed=asked.get("random_seed", 0) is not None,
        draws=asked.get("draws", USUAL_DRAWS),
        tune=asked.get("tune") or 0,
        chain_threads=each,
        warm_up_threads=each * (1 + n_idle),
        step=asked.get("step"),
        model=asked.get("model"),
        is_quiet=bool(asked.get("quiet")),
        has_backend=(asked.get("compile_kwargs") or {}).get("mode") is not None,
        nuts_sampler=asked.get("nuts_sampler"),
    )


def nest_options(names: Collection[str], step_name: str) -> None:
    """Move these of its bare keywords under a step's name, as if the caller had put them there."""
    keywords = _locals().get("kwargs", {})
    for name in keywords.keys() & names:
        keywords[step_name] = keywords.get(step_name, {}) | {name: keywords.pop(name)}


def _locals() -> Any:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        if (module, function) == ("pymc.sampling.mcmc", "sample"):
            return frame.f_locals
        frame = frame.f_back
    return {}
