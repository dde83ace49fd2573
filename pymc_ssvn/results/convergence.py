"""R-hat and the effective sample size, by ArviZ, for the elements of a result that mix worst."""

import warnings
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import TINY, row_chunks

MOST_JUDGED = 100  # elements, beside each variable's worst; ArviZ takes some 4 ms for each
N_BATCHES = 10  # of each chain, whose means are compared
SCALE_DRAWS = 64  # which give a rough centre and width
FURTHEST = 5  # median absolute deviations; values are clipped there, in case of heavy tails


class Figure(NamedTuple):
    """One element's R-hat or effective sample size, and its variable."""

    value: float
    name: str


def convergence(draws: xr.Dataset) -> tuple[list[Figure], list[Figure]]:
    """Return the R-hats, and the bulk and tail effective sample sizes."""
    values = {
        str(name): x.transpose("chain", "draw", ...).to_numpy().reshape(*x.shape[:2], -1)
        for name, x in draws.items()
        if x.size
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a constant Deterministic has neither
        values = _slowest(values)
        names = [name for name, x in values.items() for _ in range(x.shape[2])]
        columns = np.concatenate(list(values.values()), axis=2, dtype=float)
        judged = xr.Dataset({"x": (("chain", "draw", "element"), columns)})
        rhats = [az.rhat(judged)] if len(columns) > 1 else []
        sizes = [az.ess(judged, method="bulk"), az.ess(judged, method="tail", prob=(0.05, 0.95))]

    def figures(tables: list[xr.Dataset]) -> list[Figure]:
        pairs = (pair for x in tables for pair in zip(x["x"].values.tolist(), names, strict=True))
        return [Figure(*pair) for pair in pairs if not np.isnan(pair[0])]

    return figures(rhats), figures(sizes)


def _slowest(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Screen every element, and keep those that mix worst."""
    if sum(x.shape[2] for x in values.values()) <= MOST_JUDGED:
        return values
    scores = {}
    for name, x in values.items():
        chunks = row_chunks(x.shape[2], x[..., 0].size)
        scores[name] = np.concatenate([_slowness(x[..., chunk]) for chunk in chunks])
    everything = np.concatenate(list(scores.values()))
    bar = np.sort(everything)[-MOST_JUDGED]
    n_kept = {name: max(np.sum(score > bar), 1) for name, score in scores.items()}
    return {name: x[..., np.argsort(-scores[name])[: n_kept[name]]] for name, x in values.items()}


def _slowness(values: np.ndarray) -> Array:
    """Find the share of variance that lies between batches of draws, in the bulk or the tails."""
    n_chains, n_draws, n_elements = values.shape
    some = values.reshape(-1, n_elements)[:: max(n_chains * n_draws // SCALE_DRAWS, 1)] * 1.0
    centre = np.median(some, axis=0)
    deviations = np.abs(some - centre)
    unit = np.median(deviations, axis=0) + deviations.min(
        axis=0, where=deviations > 0, initial=np.inf
    )
    length = max(n_draws // N_BATCHES, 1)
    scores = (values[:, : n_draws - n_draws % length] - centre).astype(np.float32)
    scores *= (1 / np.where(unit < np.inf, unit, 1)).astype(np.float32)
    scores = scores.clip(-FURTHEST, FURTHEST, out=scores).reshape(-1, length, n_elements)
    ones, shares = np.full(length, 1 / length, np.float32), []
    squares = scores * scores
    mean_squares = ones @ squares
    for means, second in (
        (ones @ scores, mean_squares),
        (mean_squares, ones @ (squares * squares)),
    ):
        variance = second.mean(axis=0, dtype=float) - means.mean(axis=0, dtype=float) ** 2
        shares.append(means.var(axis=0) / (variance + TINY))
    return np.nan_to_num(np.maximum(*shares))
