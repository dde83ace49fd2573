"""Checks of the options that the entry points share. Each error names its option."""

import inspect
import math
import os
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import get_mode

from pymc_ssvn.core.problem import Init
from pymc_ssvn.core.troubles import USUAL_DRAWS
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.points import read_draws
from pymc_ssvn.model.graph.priors import flat_priors
from pymc_ssvn.results import reading

MOST_DIMENSIONS = 10_000  # finding a Hessian's pattern takes a gradient for each
MOST_CLIMBS = 10**6  # which take ten minutes on a cheap model
ASSUMED_MEMORY = 16 * 2**30  # where the system does not say


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def check_number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number > 0 or (zero and number == 0)) and number <= most):
        bounds = "0 or more" if zero else "above 0"
        bounds += f" and at most {most:g}" if most < math.inf else ""
        raise ValueError(f"`{name}` must be a finite number {bounds}, not {value!r}.")


def check_curvature(value: Any, choices: Collection[str]) -> None:
    if not callable(value) and (not isinstance(value, str) or value not in choices):
        raise ValueError(
            f"`curvature` must be a callable or one of {list(choices)}, not {value!r}."
        )


def check_compile_kwargs(value: Any) -> None:
    if value is None:
        return
    if not isinstance(value, Mapping):
        raise TypeError(f"`compile_kwargs` must be a dict, not {value!r}.")
    known = {
        name for f in (pm.compile, pytensor.function) for name in inspect.signature(f).parameters
    }
    if unknown := sorted(value.keys() - known):
        raise ValueError(f"`compile_kwargs` has {unknown}, which pytensor.function does not take.")
    try:
        get_mode(value.get("mode"))
    except Exception as error:  # its type differs between PyTensor's releases
        raise ValueError(f"`compile_kwargs` has a mode that PyTensor lacks: {error}") from None


def check_initial_point(point: Any, model: pm.Model) -> None:
    if point is None:
        return
    if not isinstance(point, Mapping):
        raise TypeError(f"`initial_point` must be a dict, not {point!r}.")
    for var in model.value_vars:
        if var.name not in point:
            raise ValueError(
                f"`initial_point` lacks {var.name!r}. It needs the keys of model.initial_point()."
            )
        shape, known = np.shape(point[var.name]), var.type.shape
        if len(shape) != len(known) or any(
            n not in (None, m) for m, n in zip(shape, known, strict=True)
        ):
            raise ValueError(f"`initial_point` gives {var.name!r} shape {shape}, and not {known}.")


def initvals_of(initvals: Any, model: pm.Model) -> dict[str, Any]:
    """Check one dict of initial values, and key it by names."""
    if not isinstance(initvals, Mapping | None):
        raise TypeError(f"`initvals` must be a dict, not a {type(initvals).__name__}.")
    named = {str(getattr(key, "name", key)): value for key, value in (initvals or {}).items()}
    names = [rv.name for rv in model.free_RVs]
    if unknown := named.keys() - {*names, *(var.name for var in model.value_vars)}:
        raise ValueError(f"`initvals` has {sorted(unknown)}, but the free variables are {names}.")
    return named


def init_of(init: Any, spread: float, model: pm.Model, layout: Layout, point: Point) -> Init:
    """Check the options `init` and `init_spread`, and read the draws of an earlier result."""
    check_number("init_spread", spread)
    if reading.group(init, "posterior") is not None:
        _, draws = read_draws(model, layout, reading.drawn(init), point, "`init`", USUAL_DRAWS)
        return Init("auto", spread, draws)
    if not isinstance(init, str) or init not in ("auto", "jitter", "prior"):
        found = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise ValueError(
            f'`init` must be "auto", "jitter", "prior" or a result with a posterior, not {found}.'
        )
    if init == "prior" and (flat := flat_priors(model)):
        raise ValueError(f'init="prior" cannot draw from the flat priors of {flat}.')
    return Init(init, spread)


def check_climbs(n_climbs: int, dim: int) -> None:
    """Refuse so many that their starts, ends and gradients would not fit in memory."""
    if n_climbs > (most := min(_physical_memory() // (256 * dim), MOST_CLIMBS)):
        raise ValueError(f"`n_climbs` is {n_climbs:,}, and the limit for this model is {most:,}.")


def check_dimension(dim: int) -> None:
    if not dim:
        raise ValueError("There is nothing to sample: the variables are empty.")
    if dim > MOST_DIMENSIONS:
        raise ValueError(
            f"This model has {dim:,} continuous parameters, and the limit of SSVN is "
            f"{MOST_DIMENSIONS:,}. Use NUTS: call pm.sample() without `step`."
        )


def check_memory(n_particles: int, dim: int, solver: str | None, other_floats: int) -> None:
    """Refuse a size that needs over half of the machine's memory."""
    dense = (n_particles * dim) ** 2 if solver == "cholesky" else 0
    limit = _physical_memory() / 2
    if (needed := 8 * (dense + other_floats)) <= limit:
        return
    way_out = (
        'Use solver="cg" or lower `n_particles`.'
        if 8 * other_floats <= limit
        else "Lower `n_particles`, or use NUTS, which suits models of this size."
    )
    raise ValueError(
        f"{n_particles} particles in {dim} dimensions need about {needed / 2**30:,.0f} GiB of "
        f"memory, and the limit is {limit / 2**30:.0f} GiB, half of this machine's. {way_out}"
    )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return ASSUMED_MEMORY
