"""Where each variable sits in the flat vector that the samplers move."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars
from pymc.vartypes import discrete_types
from pytensor.graph.basic import Variable

from pymc_ssvn.core.interface import Array

Point = Mapping[str, np.ndarray]
# Transforms are known by name, as `pymc.dims` has classes of its own for them.
EXPONENTIAL = {"log", "logodds", "interval"}


def transform_links(model: pm.Model, rv: Variable) -> list[Any]:
    """A variable's transforms, from the constrained side to the unconstrained."""

    def links(transform: Any) -> list[Any]:
        if hasattr(transform, "transform_list"):
            return [link for part in transform.transform_list for link in links(part)]
        return [] if transform is None else [transform]

    return links(model.rvs_to_transforms[rv])


def own_step(rv: Variable) -> str | None:
    """The step method that a library has registered for this kind of variable, as for BART.

    The logp of such a variable may be a mere placeholder.
    """
    for method in STEP_METHODS:
        if method.__module__.startswith(("pymc.", "pymc_ssvn.")) or rv.type.dtype in discrete_types:
            continue
        if _competence(method, rv) == Competence.IDEAL != _competence(method, pm.Normal.dist()):
            return method.__name__
    return None


def _competence(method: Any, rv: Variable) -> Competence:
    try:
        return method.competence(rv, True)
    except TypeError:  # PyMC also allows one that takes no `has_grad`
        return method.competence(rv)


def check_all_are_sampled(model: pm.Model, sampler: str) -> None:
    """Refuse a model with a variable that would be left to another step method."""
    for rv in model.free_RVs:
        if rv.type.dtype in discrete_types or own_step(rv):
            kind = "discrete" if rv.type.dtype in discrete_types else f"{own_step(rv)} variable"
            raise ValueError(
                f"{sampler} cannot take the {kind} {rv.name!r}. Use pm.sample(step=SSVN()), which "
                "leaves it to a step method of its own."
            )


def continuous_value_vars(
    model: pm.Model, chosen: Variable | Sequence[Variable] | None
) -> list[Variable]:
    """Return the value variables of `chosen`, or all the continuous ones that no step claims."""
    if chosen is None:
        variables = [var for var in model.value_vars if var.type.dtype not in discrete_types]
        variables = [var for var in variables if not own_step(model.values_to_rvs[var])]
    else:
        listed = chosen if isinstance(chosen, list | tuple) else [chosen]
        if names := [x for x in listed if isinstance(x, str)]:
            raise TypeError(f"`vars` takes variables and not names: pass model[{names[0]!r}].")
        variables = list(dict.fromkeys(get_value_vars_from_user_vars(chosen, model)))
    if discrete := [var.name for var in variables if var.type.dtype in discrete_types]:
        raise ValueError(
            f"SSVN samples continuous variables, but `vars` has the discrete {discrete}. "
            "Leave them out, and PyMC will give them a step method of their own."
        )
    for var in variables:
        if method := own_step(model.values_to_rvs[var]):
            raise ValueError(
                f"{var.name!r} can be sampled only by its own step method, {method}. Leave it out "
                "of `vars`, and PyMC will assign that."
            )
    if not variables:
        names = [var.name for var in model.value_vars]
        raise ValueError(f"There is no continuous variable to sample among {names}.")
    return variables


class Layout:
    """Converts between PyMC's points and flat unconstrained vectors."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        self.variables = list(variables)
        self.slots: list[tuple[str, slice, tuple[int, ...], np.dtype]] = []
        self.labels: list[str] = []  # the random variable behind each coordinate
        links: list[list[str]] = []
        for var in variables:
            name, rv = str(var.name), model.values_to_rvs[var]
            value, start = np.asarray(point[name]), len(self.labels)
            span = slice(start, start + value.size)
            self.slots.append((name, span, value.shape, np.dtype(var.type.dtype)))
            self.labels += [rv.name] * value.size
            links += [[getattr(t, "name", "") for t in transform_links(model, rv)]] * value.size
        self.names = [name for name, *_ in self.slots]
        self.angles = np.flatnonzero([names[-1:] == ["circular"] for names in links])
        exponents = np.flatnonzero([not EXPONENTIAL.isdisjoint(names) for names in links])
        self.exponents = np.setdiff1d(exponents, self.angles)
        self.bounded = np.flatnonzero([names in (["logodds"], ["interval"]) for names in links])
        self.positives = np.flatnonzero(
            ["log" in names or "cholesky-cov-packed" in names for names in links]
        )
        # An angle that then passes through a logit or a log spans only part of its range.
        self.clipped = sorted({self.labels[i] for i in np.intersect1d(exponents, self.angles)})
        self.dim = len(self.labels)

    def flatten(self, point: Point) -> Array:
        for name, _, shape, _ in self.slots:
            if np.shape(point[name]) != shape:
                raise ValueError(
                    f"{name!r} had shape {shape} when this step was made and now has shape "
                    f"{np.shape(point[name])}. Make a new SSVN() after resizing a variable."
                )
        return np.concatenate([[], *(np.ravel(point[name]) for name in self.names)])

    def unflatten(self, position: Array) -> dict[str, np.ndarray]:
        """Split the last axis of `position` into fresh arrays, one for each variable."""
        batch = position.shape[:-1]
        return {
            name: position[..., span].reshape(batch + shape).astype(dtype)
            for name, span, shape, dtype in self.slots
        }
