"""Reads ArviZ data: `InferenceData` under PyMC 5, and `DataTree` under PyMC 6."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ssvn.core.interface import Array, Mask

ArviZData = Any


def group(data: ArviZData, name: str) -> xr.Dataset | None:
    found = getattr(data, name, None)
    found = found.to_dataset() if isinstance(found, xr.DataTree) else found
    return found if isinstance(found, xr.Dataset) and found.data_vars else None


def posterior(data: ArviZData | xr.Dataset | Mapping[str, Array]) -> xr.Dataset:
    """Return the draws of a result, of its posterior group, or of a dict of arrays of draws."""
    if (found := group(data, "posterior")) is not None:
        return found
    data = data.to_dataset() if isinstance(data, xr.DataTree) else data
    if isinstance(data, dict):
        arrays = {name: np.asarray(values)[None] for name, values in data.items()}
        data = xr.Dataset(
            {
                name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))], x)
                for name, x in arrays.items()
            }
        )
    if not isinstance(data, xr.Dataset) or not {"chain", "draw"} <= set(data.dims):
        raise ValueError(
            "Expected ArviZ data with a posterior group, or a dict of arrays of draws, "
            f"but found no draws in this {type(data).__name__}."
        )
    return data


def columns(draws: xr.Dataset, var_names: Sequence[str]) -> tuple[list[str], Array]:
    """Return a label for each scalar, and their values with axes (chain, draw, scalar)."""
    if missing := [name for name in var_names if name not in draws]:
        raise ValueError(f"The draws have no variable named {missing}; they have {list(draws)}.")
    return labels_of(draws, var_names), values_of(draws, var_names)


def labels_of(draws: xr.Dataset, var_names: Sequence[str]) -> list[str]:
    shapes = {name: draws[name].transpose("chain", "draw", ...).shape[2:] for name in var_names}
    return [
        f"{name}{list(index) or ''}" for name in var_names for index in np.ndindex(shapes[name])
    ]


def values_of(draws: xr.Dataset, var_names: Sequence[str]) -> Array:
    arrays = (draws[name].transpose("chain", "draw", ...).to_numpy() for name in var_names)
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=2, dtype=float)


def paired_columns(
    data: ArviZData, reference: ArviZData, var_names: str | Sequence[str] | None
) -> tuple[list[str], Array, Array]:
    """Return labels, the draws as `columns` does, and the reference with a row for each draw."""
    ours, theirs = posterior(data), posterior(reference)
    names = variable_names(var_names, [str(name) for name in ours if name in theirs])
    if not names:
        raise ValueError(f"The draws have {list(ours)} but the reference has {list(theirs)}.")
    (labels, values), (their_labels, expected) = columns(ours, names), columns(theirs, names)
    if labels != their_labels:
        raise ValueError(f"The draws have {labels} but the reference has {their_labels}.")
    return labels, values, expected.reshape(-1, len(labels))


def variable_names(chosen: str | Sequence[str] | None, default: list[str]) -> list[str]:
    return default if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)


def statistics(data: ArviZData, group_name: str = "sample_stats") -> dict[str, Array]:
    """Return each statistic as it is stored, with axes for the chain, the draw and the step."""
    by_step: dict[str, list[Array]] = {}
    for key, values in sorted((group(data, group_name) or {}).items()):
        name = str(key).split("__")[-1]  # ZarrTrace puts the step's number in front
        if name != "warning":
            by_step.setdefault(name, []).append(values.to_numpy().reshape(*values.shape[:2], -1))
    return {name: np.dstack(parts) for name, parts in by_step.items()}


def is_draw(stats: Mapping[str, Array]) -> Mask:
    """Find the rows that are draws. A killed run's store has tuning before them and NaN after."""
    # A compound step may record no `lp`, and another sampler has only that.
    is_made = ~np.isnan(stats.get("ensemble_lp", stats.get("lp", np.zeros((1, 1, 1))))).all(axis=2)
    return is_made & (stats["in_warmup"][..., 0] != 1) if "in_warmup" in stats else is_made


def drawn(data: ArviZData) -> xr.Dataset:
    """The posterior, with NaN in the rows that are not draws."""
    draws, rows = posterior(data), is_draw(statistics(data))
    if rows.all() or rows.shape != (draws.sizes["chain"], draws.sizes["draw"]):
        return draws
    return draws.where(xr.DataArray(rows, dims=("chain", "draw")))
