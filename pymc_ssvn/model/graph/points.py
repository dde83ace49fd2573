"""Turns earlier results and `initvals` into unconstrained positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import clone_replace

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.model.graph.flags import in_python
from pymc_ssvn.model.graph.layout import Layout, Point
from pymc_ssvn.model.graph.rewrites import with_own_inner_graphs

ANOTHER_MODEL = "Is it from another model?"


class InitialPoints:
    """Makes a model's initial point for its present data. It is slow only the first time."""

    def __init__(self, model: pm.Model) -> None:
        self._model, self._made_for = model, list[Any]()

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_made_for": []}

    def __call__(self, initvals: Mapping[Any, Any] | None = None, seed: int = 0) -> Point:
        strategies = [initvals or None, *self._model.rvs_to_initial_values.values()]
        with in_python():  # a prior's `scan` would be compiled for this one call
            if initvals or list(map(id, strategies)) != list(map(id, self._made_for)):
                self._function = make_initial_point_fn(model=self._model, overrides=initvals)
                self._made_for = strategies
            return self._function(seed)


def read_draws(
    model: pm.Model,
    layout: Layout,
    posterior: xr.Dataset,
    point: Point,
    source: str,
    most: int | None = None,
) -> tuple[Index, Array]:
    """The usable rows of a result, chain after chain, and their positions.

    `point` gives the variables' present shapes. Beyond `most`, the rows are evenly spaced.
    """
    present, arrays = constrain(model, point), []
    for rv, example in zip(model.free_RVs, present, strict=True):
        if rv.name not in posterior:
            raise ValueError(
                f"{source} has no draws of {rv.name!r}; it has {list(posterior)}. {ANOTHER_MODEL}"
            )
        values = posterior[rv.name].transpose("chain", "draw", ...).to_numpy()
        if values.shape[2:] != example.shape:
            raise ValueError(
                f"{rv.name!r} has shape {values.shape[2:]} in {source}, "
                f"but {example.shape} in the model. {ANOTHER_MODEL}"
            )
        arrays.append(values.reshape(values.shape[0] * values.shape[1], *example.shape))
    # A killed run has NaN in place of the draws that it never made.
    made = np.logical_and.reduce([np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in arrays])
    rows = np.flatnonzero(made)
    rows = rows[:: len(rows) // most + 1] if most else rows
    position = unconstrain(model, layout, [[x[row] for x in arrays] for row in rows])
    if not (usable := np.isfinite(position).all(axis=1)).any():
        raise ValueError(f"{source} has no draw that is finite and within the model's constraints.")
    return rows[usable], position[usable]


def from_initvals(
    model: pm.Model, layout: Layout, named: Sequence[dict[str, Any]], rng: np.random.Generator
) -> Array:
    """One position for each dict, read as `pm.sample` reads it."""
    names = [rv.name for rv in model.free_RVs]

    def by_pymc(values: dict[str, Any], **options: Any) -> dict[str, np.ndarray]:
        try:
            function = make_initial_point_fn(model=model, overrides=values, **options)
            return function(rng.integers(2**30))
        except (TypeError, ValueError, AssertionError) as error:
            raise ValueError(f"`initvals` does not fit the model, in {values}: {error}") from error

    # PyMC compiles a function for each dict, which is slow for hundreds of particles.
    shapes = {name: x.shape for name, x in by_pymc({}, return_transformed=False).items()}
    if all({name: np.shape(x) for name, x in values.items()} == shapes for values in named):
        return unconstrain(model, layout, [[values[name] for name in names] for values in named])
    points = [by_pymc(values) for values in named]
    for name, _, shape, _ in layout.slots:
        if any(point[name].shape != shape for point in points):
            raise ValueError(f"`initvals` gives {name!r} a shape other than {shape}.")
    return np.array([layout.flatten(point) for point in points])


def constrain(model: pm.Model, point: Point) -> list[np.ndarray]:
    """A value for each of the model's free variables."""
    backward = quick_function(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
    return backward(*(point[var.name] for var in model.value_vars))


def unconstrain(model: pm.Model, layout: Layout, draws: Sequence[Sequence[Any]]) -> Array:
    """Turn draws of the model's free variables into flat unconstrained positions."""
    stand_ins = {rv: rv.type() for rv in model.free_RVs}
    outputs = []
    for rv, value in stand_ins.items():
        transform = model.rvs_to_transforms[rv]
        outputs.append(value if transform is None else transform.forward(value, *rv.owner.inputs))
    forward = quick_function(list(stand_ins.values()), clone_replace(outputs, stand_ins))
    names = [model.rvs_to_values[rv].name for rv in stand_ins]
    position = np.empty((len(draws), layout.dim))
    with np.errstate(all="ignore"):
        for row, draw in enumerate(draws):
            position[row] = layout.flatten(dict(zip(names, forward(*draw), strict=True)))
    return position


def explain_bad_start(model: pm.Model, point: Point) -> str:
    terms = [*model.basic_RVs, *model.potentials]
    logps = quick_function(model.value_vars, model.logp(terms, sum=False))
    with np.errstate(all="ignore"):
        values = logps(*(point[var.name] for var in model.value_vars))
    bad = {t.name: float(x.sum()) for t, x in zip(terms, values, strict=True)}
    if bad := {name: value for name, value in bad.items() if not np.isfinite(value)}:
        return f"the logp of these terms is not finite: {bad}"
    return f"the derivatives of logp in {[rv.name for rv in model.free_RVs]} are not finite"


def quick_function(inputs: Sequence[Any], outputs: list[Any]) -> Any:
    """Make a function with no compiler, for graphs that run too few times to repay one."""
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "allow_input_downcast": True}
    with in_python():
        return pm.compile(inputs, with_own_inner_graphs(outputs), **options)
