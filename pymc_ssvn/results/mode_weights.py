"""The share of a result's draws in each mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.mixing import times_in_one_path
from pymc_ssvn.core.interface import Array
from pymc_ssvn.results import reading
from pymc_ssvn.results.result import Result

SAME_PLACE = 6  # standard deviations, on the scalar that differs most
MOST_VALUES, FEWEST_READ = 10**6, 50  # for a mode's medians, in all; and draws, from each chain


@dataclass(frozen=True)
class Mode:
    """A mode, its share of the draws, and that share's Monte Carlo standard `error`.

    `location` has each scalar's median, first those that best tell the modes apart.
    """

    weight: float
    location: dict[str, float]
    error: float


class _Part(NamedTuple):
    """One chain's draws in one mode: how many, and some of them."""

    chain: int
    label: int
    n_draws: int
    values: Array


def weigh_modes(result: Result) -> tuple[Mode, ...]:
    """List the modes, from the heaviest."""
    posterior, made = result.posterior, result.made
    names = [str(x) for x in posterior if posterior[x].size]
    n_scalars = sum(posterior[name].size for name in names) // made.size
    most_draws = max(MOST_VALUES // n_scalars // len(made), FEWEST_READ)
    labels = np.where(made, np.nan_to_num(result["mode"]), -1).astype(int)
    parts = []
    for chain, row in enumerate(labels):
        for label in np.unique(row[row >= 0]):
            draws = np.flatnonzero(row == label)
            some = posterior.isel(chain=[chain], draw=draws[:: -(-len(draws) // most_draws)])
            parts.append(_Part(chain, label, len(draws), reading.values_of(some, names)[0]))

    # Chains that share a warm-up number its modes alike, and record the same particles.
    levels = result["ensemble_lp"]
    warm_ups = [row[is_made][-1:].tobytes() for row, is_made in zip(levels, made, strict=True)]
    groups = sorted(
        _matched(parts, warm_ups), key=lambda group: -sum(part.n_draws for part in group)
    )
    values = [np.concatenate([part.values for part in group]) for group in groups]
    scalars = reading.labels_of(posterior, names)
    centres = np.array([np.median(x, axis=0) for x in values])
    order = np.argsort(-centres.std(axis=0) / _spread(values[0]), kind="stable")
    return tuple(
        Mode(
            sum(part.n_draws for part in group) / int(made.sum()),
            {scalars[i]: float(centre[i]) for i in order},
            _error_of_share(group, labels),
        )
        for group, centre in zip(groups, centres, strict=True)
    )


def _matched(parts: list[_Part], warm_ups: list[bytes]) -> list[list[_Part]]:
    """Group the parts by mode. Chains with their own `initvals` number the modes differently."""
    modes: list[list[_Part]] = []
    shapes: list[tuple[Array, Array]] = []  # the centre and spread of each mode's first part
    for part in sorted(parts, key=lambda part: -part.n_draws):
        centre, matches = np.median(part.values, axis=0), []
        for index, (mode, (its_centre, spread)) in enumerate(zip(modes, shapes, strict=True)):
            distance = np.max(np.nan_to_num(abs(centre - its_centre) / spread))
            alike = [x.label for x in mode if warm_ups[x.chain] == warm_ups[part.chain]]
            if alike and alike[0] == part.label:
                matches.append((-np.inf, index))
            elif not alike and distance < SAME_PLACE:
                matches.append((distance - (part.label == mode[0].label), index))
        if matches:
            modes[min(matches)[1]].append(part)
        else:
            modes.append([part])
            shapes.append((centre, _spread(part.values)))
    return modes


def _error_of_share(group: list[_Part], labels: np.ndarray) -> float:
    """Estimate it from the chains' draws end to end, so that their disagreement counts too."""
    own = np.full(len(labels), np.nan)
    for part in group:
        own[part.chain] = part.label
    is_in = 1.0 * (labels == own[:, None])[labels >= 0]
    return float(np.sqrt(is_in.var() * times_in_one_path(is_in[:, None]).item() / len(is_in)))


def _spread(draws: Array) -> Array:
    return draws.std(axis=0) + 1e-100 if len(draws) > 2 else np.full(draws.shape[1], np.inf)
