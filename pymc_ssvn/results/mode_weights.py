"""The share of a result's draws in each mode."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.results import reading
from pymc_ssvn.results.reading import ArviZData

SAME_PLACE = 6  # standard deviations, on the scalar that differs most


@dataclass(frozen=True)
class Mode:
    """A mode and its share of the draws.

    `location` has each scalar's median, first those that best tell the modes apart.
    """

    weight: float
    location: dict[str, float]


def weigh_modes(idata: ArviZData, made: Mask) -> tuple[Mode, ...]:
    """List the modes, from the heaviest."""
    posterior = reading.posterior(idata)
    scalars, values = reading.columns(posterior, [str(x) for x in posterior if posterior[x].size])
    labels = np.where(made, np.nan_to_num(reading.sampler_stat(idata, "mode")), -1).astype(int)
    groups = [np.concatenate(list(mode.values())) for mode in _matched(values, labels)]
    groups.sort(key=len, reverse=True)
    centres = np.array([np.median(group, axis=0) for group in groups])
    order = np.argsort(-centres.std(axis=0) / _spread(groups[0]), kind="stable")
    return tuple(
        Mode(len(group) / int(made.sum()), {scalars[i]: float(centre[i]) for i in order})
        for group, centre in zip(groups, centres, strict=True)
    )


def _matched(values: Array, labels: np.ndarray) -> list[dict[int, Array]]:
    """Each mode's draws by chain. Chains with their own `initvals` number the modes differently."""
    parts = [
        (chain, label, values[chain, row == label])
        for chain, row in enumerate(labels)
        for label in np.unique(row[row >= 0])
    ]
    modes: list[dict[int, Array]] = []
    first: list[tuple[int, Array, Array]] = []  # each mode's label, centre and spread
    for chain, label, draws in sorted(parts, key=lambda part: -len(part[2])):
        centre = np.median(draws, axis=0)
        matches = [
            (distance - (label == its_label), index)
            for index, (its_label, its_centre, spread) in enumerate(first)
            if chain not in modes[index]
            and (distance := np.max(np.nan_to_num(abs(centre - its_centre) / spread))) < SAME_PLACE
        ]
        if matches:
            modes[min(matches)[1]][chain] = draws
        else:
            modes.append({chain: draws})
            first.append((label, centre, _spread(draws)))
    return modes


def _spread(draws: Array) -> Array:
    return draws.std(axis=0) + 1e-100 if len(draws) > 2 else np.full(draws.shape[1], np.inf)
