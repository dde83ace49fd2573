"""The particles, and the cycle by which they explore the posterior and fill the pool."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from pymc_ssvn.interface import Array, Index, Points, Target
from pymc_ssvn.mcmc.climb import local_precision, log_mass
from pymc_ssvn.mcmc.moves import trajectory
from pymc_ssvn.mcmc.pool import Pool, Survey
from pymc_ssvn.mcmc.shape import Shape, fit_shapes
from pymc_ssvn.mcmc.start import representatives
from pymc_ssvn.mcmc.trend import best_trend
from pymc_ssvn.mcmc.update import SteinUpdate

PROBES = 256  # for 32 particles
HISTORY = 12  # cycles
THIN = 4.0  # the pool is thin where the posterior exceeds its proposal by this factor
SITE_THRESHOLD = np.log(2.5)
LEAST_SHARE = 0.003  # of the mean probe's importance
# When the trend is fitted; every other time only, while no trend has been of use.
TREND_CYCLES = (2, 4, 6, 8, 11, 15, 19, 27, 33, 40, 52, 70)
TREND_MEMORY = 6  # cycles
TREND_POINTS = 1024
LARGEST_FOR_TREND = 32  # dimensions; the fit's cost grows with the fourth power
POOR_EFFICIENCY = 0.25
MOST_SPREAD, MOST_ENTANGLEMENT = 1e50, 1e11
TARGET_ACCEPTANCE = 0.8


@dataclass(frozen=True)
class Cycle:
    """What one cycle showed."""

    log_evidence: float
    mean_excess: float  # of the posterior over the proposal; 1 is perfect
    thin_mass: float  # the posterior probability of where the pool is thin
    median_logp: float
    spread: Array  # the particles' median absolute deviation on each axis


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


class Ensemble:
    """Depends on the target and its own random stream alone, never on the chain."""

    def __init__(
        self, target: Target, sites: Points, n: int, update: SteinUpdate, rng: np.random.Generator
    ) -> None:
        self._target, self._update, self._rng = target, update, rng
        dim = sites.position.shape[1]
        picked = representatives(sites.position, 2 * n, rng)
        particles = sites[picked[:n]]
        best = sites[np.argsort(log_mass(sites))[-1:]]
        self.moments = self.scores = Shape.from_precision(
            best.position[0], local_precision(best)[0]
        )
        self.summits = sites.position[log_mass(sites) >= log_mass(best) - 5]
        self.pool = Pool(sites[np.unique(picked)], self.moments, n)
        self.position, self.logp = particles.position, particles.logp
        # Where the particles were after their last exact move, before sSVN displaced them.
        self.typical = particles.position, particles.logp
        self.step_size = dim**-0.25
        self.n_cycles = 0
        self.history: deque[Cycle] = deque(maxlen=HISTORY)
        self._visited: deque[tuple[Array, Array]] = deque(maxlen=max(384, 8 * dim) // n + 1)
        self._weighted: deque[tuple[Array, Array]] = deque(maxlen=TREND_MEMORY)

    @property
    def efficiency(self) -> float:
        """The effective share of the pool's proposals, over the latest cycles."""
        recent = list(self.history)[-1 - min(self.n_cycles // 3, 3) :]
        return 1 / max(float(np.median([cycle.mean_excess for cycle in recent])), 1)

    def learn_from(self, draws: Array) -> None:
        """Start from what earlier draws of the posterior show."""
        self._weighted.append((draws, np.full(len(draws), 0.5)))
        self._fit_trend()

    def refresh(self, fallback: Array) -> None:
        """Evaluate logp again, after the target has changed. `fallback` has a finite one."""
        self.logp = self._target.logp(self.position)
        if (lost := self.logp == -np.inf).any():
            self.position = np.where(lost[:, None], fallback, self.position)
            self.logp = self._target.logp(self.position)

    def cycle(self) -> None:
        """Probe the pool, move the particles, and add tiles where the pool is thin."""
        overrun = np.maximum(
            self.moments.spread / MOST_SPREAD, self.moments.entanglement / MOST_ENTANGLEMENT
        )
        if not overrun.max() < 1:
            raise RunawayError(int(overrun.argmax()))
        n, efficiency = len(self.position), self.efficiency if self.history else 0.0
        n_probes = n * max(PROBES // min(n, 32) // (2 if efficiency > 0.7 else 1), 1)
        probing = self.pool.probing()
        probes = probing.draw(n_probes, self._rng)
        position = np.concatenate([probes, self.position])
        logp = np.concatenate([self._target.logp(probes), self.logp])
        survey = self.pool.survey(probing, position, logp, n_probes)

        landed = self._jump(survey.log_importance, n_probes)
        moved = position[landed]
        if self.n_cycles > 1 and efficiency < POOR_EFFICIENCY:
            moved = self._glide(moved)
        self._flow(moved, survey.nearest_tile[landed])

        self._remember(survey, probes)
        self._add_sites(position, logp, survey, n_probes)
        self.n_cycles += 1
        due = TREND_CYCLES if self.pool.trend_weight > 0.1 else TREND_CYCLES[1::2]
        if self.n_cycles in due and self.history[-1].mean_excess > 1.2:
            self._fit_trend()

    def _jump(self, log_importance: Array, n_probes: int) -> Index:
        """Offer each particle its share of the probes in turn; return the rows where they end."""
        at = np.arange(n_probes, len(log_importance))
        offers = np.arange(n_probes).reshape(-1, len(at))
        bars = log_importance[offers] + self._rng.standard_exponential(offers.shape)
        for offer, bar in zip(offers, bars, strict=True):
            at = np.where(bar > log_importance[at], offer, at)
        return at

    def _glide(self, position: Array) -> Array:
        """Where jumps are poor, trajectories move the particles, and tune the chain's step size."""
        proposal = trajectory(self._target, position, self.scores, self.step_size, self._rng)
        acceptance = np.exp(np.minimum(proposal.log_ratio, 0))
        # A shorter step does not make a wall any softer.
        inside = proposal.logp > -np.inf
        error = (acceptance[inside].mean() if inside.mean() > 0.1 else 0) - TARGET_ACCEPTANCE
        self.step_size = float(np.clip(self.step_size * np.exp(1.5 * error), 1e-3, 1))
        accepted = self._rng.random(len(position)) < acceptance
        return np.where(accepted[:, None], proposal.position, position)

    def _flow(self, position: Array, nearest_tile: Index) -> None:
        """One sSVN update. A particle borrows its tile's curvature, which saves a Hessian."""
        logp, gradient = self._target.gradient(position)
        if not (usable := np.flatnonzero(logp > -np.inf)).size:
            return
        whiten = self.pool.tiles.whiten[np.maximum(nearest_tile, 0)]
        whiten[nearest_tile < 0] = self.scores.whiten
        points = Points(position, logp, gradient, whiten.mT @ whiten)
        points = points[np.resize(usable, len(points))]
        self.typical = points.position, points.logp
        self._visited.append((points.position, points.gradient))
        if self.n_cycles % 3 == 2 and self.n_cycles < 2 * HISTORY and len(self._visited) > 2:
            self._visited.popleft()  # the first positions are the least typical
        visited = map(np.concatenate, zip(*self._visited, strict=True))
        self.moments, self.scores = fit_shapes(self.scores, *visited)
        self.pool.set_shapes(self.moments, self.scores)
        self.position, self.logp = self._update(self._target, points, self._rng)

    def _remember(self, survey: Survey, probes: Array) -> None:
        n_probes, (position, logp) = len(probes), self.typical
        importance = np.exp(np.minimum(survey.log_importance[:n_probes], np.log(n_probes))) + 1e-300
        share = importance / importance.sum()
        excess = np.exp(np.clip(survey.log_excess, -600, 20))
        # Probes cannot see a place that they never reach, but a particle stranded there does.
        stranded = float(np.mean(excess[n_probes:] > THIN**2))
        self.history.append(
            Cycle(
                survey.log_evidence,
                mean_excess=float(max(share @ excess[:n_probes], np.median(excess[n_probes:]))),
                thin_mass=max(float(share @ (excess[:n_probes] > THIN)), stranded),
                median_logp=float(np.median(logp)),
                spread=np.median(np.abs(position - np.median(position, axis=0)), axis=0),
            )
        )
        weights = np.concatenate([share / (share @ share), np.full(len(position), 0.5)])
        self._weighted.append((np.concatenate([probes, position]), weights))

    def _add_sites(self, position: Array, logp: Array, survey: Survey, n_probes: int) -> None:
        """Spend Hessians where the pool is thinnest, unless next to no probability lies there."""
        log_share = survey.log_importance.copy()
        log_share[n_probes:] = 0
        need = survey.log_excess + 2 * np.minimum(log_share - np.log(LEAST_SHARE), 0)
        most = max(len(self.position) * min(2 * self.pool.tiled_weight, 1), 2)
        count = int(np.clip(np.count_nonzero(need > SITE_THRESHOLD), 2, most))
        chosen = np.argsort(-need)[:count]
        chosen = chosen[logp[chosen] > -np.inf]

        # Each kind of curvature gets sites as its tiles have earned weight.
        odds = self.pool.weight_by_curvature(self._target.n_curvatures) + 0.2
        kinds = np.searchsorted(np.cumsum(odds[:-1]), odds.sum() * self._rng.random(len(chosen)))
        parts = [self._target.expand(position[chosen[kinds == k]], k) for k in np.unique(kinds)]
        if parts and (sites := sum(parts[1:], parts[0])).finite.any():
            kinds = np.sort(kinds)[sites.finite]
            self.pool.add(sites[sites.finite], kinds, self.moments, survey.log_evidence)

    def _fit_trend(self) -> None:
        position, weights = map(np.concatenate, zip(*self._weighted, strict=True))
        if position.shape[1] > LARGEST_FOR_TREND:
            return
        chance = np.minimum(TREND_POINTS * weights / weights.sum(), 1)
        kept = self._rng.random(len(weights)) < chance
        weights = weights[kept] / chance[kept]
        if trend := best_trend(position[kept], weights * weights.sum() / (weights @ weights)):
            self.pool.set_trend(trend)
