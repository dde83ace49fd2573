"""Reads ArviZ data: `InferenceData` under PyMC 5, and `DataTree` under PyMC 6."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.troubles import Trouble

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


def sampler_stat(data: ArviZData, name: str, group_name: str = "sample_stats") -> Array:
    """Return one of `SSVN`'s statistics with axes (chain, draw), from its first step if several."""
    if hasattr(data, "get_sampler_stats"):
        raise ValueError(
            f"This is a {type(data).__name__}. Pass ArviZ data: pm.to_inference_data(trace, "
            "model=model), or what pm.sample returns by default."
        )
    if (values := optional_stat(data, name, group_name)) is None:
        raise ValueError(
            f"There is no {name!r} in {group_name}: pass a result of sampling with SSVN."
        )
    return values[..., 0]


def optional_stat(data: ArviZData, name: str, group_name: str = "sample_stats") -> Array | None:
    """A statistic with axes (chain, draw, step), or None if the result does not have it."""
    stats: Any = group(data, group_name) or {}
    # ZarrTrace puts the step's number in front.
    found = [stats[key].to_numpy() for key in sorted(stats) if str(key).split("__")[-1] == name]
    return np.dstack([x.reshape(*x.shape[:2], -1) for x in found]) if found else None


def largest(idata: ArviZData, name: str, rows: Mask) -> int:
    """Find a statistic's largest value in these rows; 0 if the result does not have it."""
    values = optional_stat(idata, name)
    return 0 if values is None else int(np.nan_to_num(values[rows]).max(initial=0))


def recorded_troubles(data: ArviZData, rows: Mask) -> Trouble:
    """All that the `trouble` statistic shows in these rows; none if the result predates it."""
    if (flags := optional_stat(data, "trouble")) is None:
        return Trouble(0)
    return Trouble(int(np.bitwise_or.reduce(np.nan_to_num(flags[rows]).astype(int), axis=None)))


def is_draw(data: ArviZData) -> Mask:
    """Which rows are draws. The store of a killed run has tuning before them and NaN after."""
    lp, tuning = optional_stat(data, "lp"), optional_stat(data, "in_warmup")
    if lp is None:
        return np.ones([posterior(data).sizes[axis] for axis in ("chain", "draw")], dtype=bool)
    return ~np.isnan(lp).all(axis=2) & (True if tuning is None else tuning[..., 0] != 1)


def drawn(data: ArviZData) -> xr.Dataset:
    """The posterior, with NaN in the rows that are not draws."""
    draws, rows = posterior(data), is_draw(data)
    if rows.all() or rows.shape != (draws.sizes["chain"], draws.sizes["draw"]):
        return draws
    return draws.where(xr.DataArray(rows, dims=("chain", "draw")))
