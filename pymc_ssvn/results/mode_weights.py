"""The share of a result's draws in each mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.results import reading
from pymc_ssvn.results.reading import ArviZData

SAME_PLACE = 6  # standard deviations, on the scalar that differs most
MOST_VALUES, FEWEST_READ = 10**6, 50  # for a mode's medians, in all; and draws, from each chain


@dataclass(frozen=True)
class Mode:
    """A mode and its share of the draws.

    `location` has each scalar's median, first those that best tell the modes apart.
    """

    weight: float
    location: dict[str, float]


class _Part(NamedTuple):
    """One chain's draws in one mode: how many, and some of them."""

    chain: int
    label: int
    n_draws: int
    values: Array


def weigh_modes(idata: ArviZData, made: Mask) -> tuple[Mode, ...]:
    """List the modes, from the heaviest."""
    posterior = reading.posterior(idata)
    names = [str(x) for x in posterior if posterior[x].size]
    n_scalars = sum(posterior[name].size for name in names) // made.size
    most_draws = max(MOST_VALUES // n_scalars // len(made), FEWEST_READ)
    labels = np.where(made, np.nan_to_num(reading.sampler_stat(idata, "mode")), -1).astype(int)
    parts = []
    for chain, row in enumerate(labels):
        for label in np.unique(row[row >= 0]):
            draws = np.flatnonzero(row == label)
            some = posterior.isel(chain=[chain], draw=draws[:: -(-len(draws) // most_draws)])
            parts.append(_Part(chain, label, len(draws), reading.values_of(some, names)[0]))

    groups = sorted(_matched(parts), key=lambda group: -sum(part.n_draws for part in group))
    values = [np.concatenate([part.values for part in group]) for group in groups]
    scalars = reading.labels_of(posterior, names)
    centres = np.array([np.median(x, axis=0) for x in values])
    order = np.argsort(-centres.std(axis=0) / _spread(values[0]), kind="stable")
    return tuple(
        Mode(
            sum(part.n_draws for part in group) / int(made.sum()),
            {scalars[i]: float(centre[i]) for i in order},
        )
        for group, centre in zip(groups, centres, strict=True)
    )


def _matched(parts: list[_Part]) -> list[list[_Part]]:
    """Group the parts by mode. Chains with their own `initvals` number the modes differently."""
    modes: list[list[_Part]] = []
    shapes: list[tuple[Array, Array]] = []  # the centre and spread of each mode's first part
    for part in sorted(parts, key=lambda part: -part.n_draws):
        centre, matches = np.median(part.values, axis=0), []
        for index, (mode, (its_centre, spread)) in enumerate(zip(modes, shapes, strict=True)):
            distance = np.max(np.nan_to_num(abs(centre - its_centre) / spread))
            if distance < SAME_PLACE and all(x.chain != part.chain for x in mode):
                matches.append((distance - (part.label == mode[0].label), index))
        if matches:
            modes[min(matches)[1]].append(part)
        else:
            modes.append([part])
            shapes.append((centre, _spread(part.values)))
    return modes


def _spread(draws: Array) -> Array:
    return draws.std(axis=0) + 1e-100 if len(draws) > 2 else np.full(draws.shape[1], np.inf)
