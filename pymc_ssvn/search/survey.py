"""The search of a model that is too large for Hessians."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.core.linalg import TINY, row_chunks
from pymc_ssvn.search.climb import HOPELESS
from pymc_ssvn.search.findings import Findings, Reach
from pymc_ssvn.search.scouts import MOST_STEPS, Scouting, Scouts, nearest_known, scout
from pymc_ssvn.search.valleys import joined_straight

MOST_PEAKS = 8  # that are no mirror images of each other
MOST_MIRRORS = 64
POLISHING_STEPS, POLISHED = 4 * MOST_STEPS, 1e-9  # so that even a small coordinate has its sign
DOUBT = 4  # a weight by diagonal curvature is so rough that its log is divided by this


@dataclass(frozen=True)
class Survey:
    findings: Findings
    particles: Array  # moved so that each mode has some, and no mirror image or negligible one has
    mirrors: Array  # a group of changes of sign that leave logp as it is; the first is none


def survey(
    target: Target,
    particles: Array,
    scouting: Scouting | None,
    unit: Array,
    held: Index,
    n_screened: int,
) -> Survey:
    """Climb from the particles and from prior draws, with `held` as the first particle has them.

    A funnel has no top, so scales must be held. `unit` is a standard deviation for each axis.
    """
    is_held = np.isin(np.arange(len(unit)), held)
    variance, draws = unit**2 * ~is_held, particles if scouting is None else scouting.draws
    spread = np.median(np.abs(draws - particles[0]), axis=0) + unit

    def climb(position: Array, **options: Any) -> Scouts:
        starts = np.where(is_held, particles[0], position)
        return scout(target, starts, variance.__mul__, spread, **options)

    polish = partial(climb, most_steps=POLISHING_STEPS, tolerance=POLISHED)
    peaks, mirrors = polish(particles[:1]), np.ones((1, len(unit)))

    def is_known(position: Array, logp: Array) -> np.ndarray:
        images, heights = _images(peaks.position, mirrors), np.repeat(peaks.logp, len(mirrors))
        return nearest_known(position, logp, heights, lambda x: (x - images[:, None]) / unit) >= 0

    def is_joined(ends: Scouts) -> np.ndarray:
        images = _images(peaks.position, mirrors)
        chord = images[_nearest(ends.position, images, unit)] - ends.position
        return joined_straight(target, ends.position, ends.logp, chord) & (
            ends.logp < peaks.logp.max() + 1
        )

    scouts = climb(particles, is_known=is_known)
    if scouting is not None:
        scouts += scouting.send(partial(climb, is_known=is_known))
    rest = np.flatnonzero((scouts.logp > -np.inf) & ~is_known(scouts.position, scouts.logp))
    lost = np.zeros(len(scouts), dtype=bool)
    for _ in range(2 * MOST_PEAKS):
        if not len(rest):
            break
        joined = is_joined(scouts[rest])
        lost[rest[joined]] = scouts.logp[rest[joined]] < peaks.logp.min() - len(unit)
        if not len(rest := rest[~joined]) or len(peaks) == MOST_PEAKS:
            break
        best = rest[scouts.logp[rest].argmax()]
        peak, rest = polish(scouts.position[[best]]), rest[rest != best]
        if is_joined(peak).item():
            continue
        if (signs := _mirror(target, particles[0], peaks.position, peak.position[0])) is None:
            peaks += peak
        elif len(mirrors) < MOST_MIRRORS:
            mirrors = np.unique(np.vstack([mirrors, mirrors * signs]), axis=0)[::-1]
    lost[rest] = True

    mass = _log_masses(target, peaks, np.sqrt(variance)) if len(peaks) > 1 else np.zeros(1)
    kept = np.argsort(-mass)[: np.sum(mass > mass.max() - HOPELESS)]
    images = _images(peaks.position[kept], mirrors)
    weights = softmax(np.repeat(mass[kept], len(mirrors)) / DOUBT)
    reach = Reach(len(scouts) - len(particles), int(lost[len(particles) :].sum()), len(held))
    assign = partial(_nearest, images=images, unit=unit)
    findings = Findings(images, weights, assign, len(scouts), n_screened, reach)

    labels = _nearest(scouts.position[: len(particles)], _images(peaks.position, mirrors), unit)
    own_peak, own_mirror = np.divmod(labels, len(mirrors))
    particles, is_kept = particles * mirrors[own_mirror], np.isin(own_peak, kept)
    particles[~is_kept] = peaks.position[kept[0]]
    vacant = np.setdiff1d(kept, np.where(is_kept, own_peak, kept[0]))
    particles[len(particles) - len(vacant) :] = peaks.position[vacant]
    return Survey(findings, particles, mirrors)


def _images(peaks: Array, mirrors: Array) -> Array:
    return (peaks[:, None] * mirrors).reshape(-1, peaks.shape[1])


def _nearest(position: Array, images: Array, unit: Array) -> Index:
    if len(images) == 1:
        return np.zeros(len(position), dtype=np.intp)
    return cdist(position / unit, images / unit).argmin(axis=1)


def _mirror(target: Target, typical: Array, known: Array, peak: Array) -> Array | None:
    """The change of signs that takes a known peak to this one, if it is a symmetry of logp."""
    signs = np.where(known * peak < 0, -1.0, 1.0)
    logp = target.logp(np.vstack([typical, typical * signs]))
    holds = np.isclose(logp[1:], logp[0], rtol=1e-9, atol=1e-6) & (signs < 0).any(axis=1)
    return signs[holds.argmax()] if holds.any() else None


def _log_masses(target: Target, peaks: Scouts, unit: Array) -> Array:
    """By the fall in logp along each axis that is not held."""
    masses, axes = peaks.logp.copy(), np.flatnonzero(unit)
    for index, peak in enumerate(peaks.position):
        for chunk in row_chunks(len(axes), len(peak)):
            moved = peak + (axes[chunk, None] == np.arange(len(peak))) * unit / 10
            fall = peaks.logp[index] - target.logp(moved)
            masses[index] -= np.log(np.clip(fall, 1e-6, 1 / TINY)).sum() / 2
    return masses
