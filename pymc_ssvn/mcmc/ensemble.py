"""The particles, and the cycle by which they explore the posterior and fill the pool."""

from collections import deque

import numpy as np

from pymc_ssvn.interface import Array, Index, Points
from pymc_ssvn.mcmc.history import History
from pymc_ssvn.mcmc.moves import trajectory
from pymc_ssvn.mcmc.pool import Pool, Survey
from pymc_ssvn.mcmc.shape import Gaussian, Shape, fit_shapes
from pymc_ssvn.mcmc.trend_fit import TrendFitter
from pymc_ssvn.mcmc.update import SteinUpdate
from pymc_ssvn.search.climb import local_precision, log_mass
from pymc_ssvn.search.findings import Findings
from pymc_ssvn.search.start import representatives

PROBES = 256  # for up to 32 particles, and in proportion for more
GUIDES = 128  # earlier draws that a cycle puts to the pool
FORGETTING_CYCLES = range(2, 24, 3)
SITE_THRESHOLD = np.log(2.5)  # of the posterior over the proposal
LEAST_SHARE = 0.003  # of the mean probe's importance
# When the trend is fitted; every other time only, while no trend has been of use.
TREND_CYCLES = (2, 4, 6, 8, 11, 15, 19, 27, 33, 40, 52, 70)
POOR_EFFICIENCY = 0.25
MOST_SPREAD, MOST_ENTANGLEMENT = 1e50, 1e11
TARGET_ACCEPTANCE = 0.8


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


class Ensemble:
    """Depends on the target and its own random stream alone, never on the chain."""

    def __init__(
        self, findings: Findings, n: int, update: SteinUpdate, rng: np.random.Generator
    ) -> None:
        target, sites = findings.target, findings.modes.ends
        self._target, self._update, self._rng = target, update, rng
        dim = sites.position.shape[1]
        picked = representatives(sites.position, 2 * n, rng)
        particles = sites[picked[:n]]
        mass = log_mass(sites)
        best = sites[np.argsort(mass)[-1:]]
        self.moments = Shape.from_precision(best.position[0], local_precision(best)[0])
        self.scores = self.moments
        picked = np.union1d(picked, findings.modes.best_rows[: 2 * n])
        self.pool = Pool(sites[picked], self.moments, findings.products, n, target.n_curvatures)
        self.position, self.logp = particles.position, particles.logp
        # Where the particles were after their last exact move, before sSVN displaced them.
        self.typical = particles.position, particles.logp
        self.step_size = dim**-0.25
        self.history = History()
        self._visited: deque[tuple[Array, Array]] = deque(maxlen=max(384, 8 * dim) // n + 1)
        self._trend_fitter = TrendFitter()
        self._guides, self._guided = np.empty((0, dim)), False

    def learn_from(self, draws: Array) -> None:
        """Start from what earlier draws of the posterior show."""
        self._guides = self._rng.permutation(draws)
        self._trend_fitter.remember(draws)
        self._fit_trend()

    @property
    def is_ready(self) -> bool:
        return self.history.is_ready(self.pool.tiled_weight, self._guided)

    def refresh(self, fallback: Array) -> None:
        """Evaluate logp again, after the target has changed. `fallback` has a finite one."""
        self.logp = self._target.logp(self.position)
        if (lost := self.logp == -np.inf).any():
            self.position = np.where(lost[:, None], fallback, self.position)
            self.logp = self._target.logp(self.position)

    def cycle(self) -> None:
        """Probe the pool, move the particles, and add tiles where the pool is thin."""
        self._check_range()
        n, n_probes = len(self.position), self._count_probes()
        probing = self.pool.probing()
        probes = probing.draw(n_probes, self._rng)
        guides, self._guides = np.split(self._guides, [GUIDES])
        position = np.concatenate([probes, guides, self.position])
        logp = np.concatenate([self._target.logp(position[:-n]), self.logp])
        survey = self.pool.survey(probing, position, logp, n_probes)

        landed = self._jump(survey.log_importance, n_probes)
        moved = position[landed]
        if self.history.n_cycles > 1 and self.history.efficiency < POOR_EFFICIENCY:
            moved = self._glide(moved)
        self._flow(moved, survey.nearest_tile[landed])

        if len(guides):  # they tell nothing if the data have changed since
            offset = np.median(logp[n_probes:-n]) - np.median(self.typical[1])
            self._guided = bool(abs(offset) < 1 + np.sqrt(position.shape[1]))
        over_gaussian = logp[:n_probes] - Gaussian(self.scores).log_density(probes)
        self.history.record(survey, over_gaussian, *self.typical)
        self._trend_fitter.remember(self.typical[0])
        self._trend_fitter.remember(probes, survey.probe_shares)
        self._add_sites(position, logp, survey, n_probes)
        due = TREND_CYCLES if self.pool.trend_weight > 0.1 else TREND_CYCLES[1::2]
        if self.history.n_cycles in due and self.history.cycles[-1].mean_excess > 1.2:
            self._fit_trend()

    def _check_range(self) -> None:
        shape = self.moments
        overrun = np.maximum(shape.spread / MOST_SPREAD, shape.entanglement / MOST_ENTANGLEMENT)
        if not overrun.max() < 1:
            raise RunawayError(int(overrun.argmax()))

    def _count_probes(self) -> int:
        """A whole number for each particle, and half as many once they find nothing thin."""
        n = len(self.position)
        fewer = self.history.efficiency > 0.7 and self.history.thin_mass < 1e-4
        return n * (PROBES // min(n, 32) // (2 if fewer else 1))

    def _jump(self, log_importance: Array, n_probes: int) -> Index:
        """Offer each particle its share of the probes in turn; return the rows where they end."""
        at = np.arange(len(log_importance))[-len(self.position) :]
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
        if self.history.n_cycles in FORGETTING_CYCLES and len(self._visited) > 2:
            self._visited.popleft()  # the first positions are the least typical
        visited = map(np.concatenate, zip(*self._visited, strict=True))
        self.moments, self.scores = fit_shapes(self.scores, *visited)
        self.pool.set_shapes(self.moments, self.scores)
        self.position, self.logp = self._update(self._target, points, self._rng)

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
        odds = self.pool.weight_by_curvature() + 0.2
        kinds = np.searchsorted(np.cumsum(odds[:-1]), odds.sum() * self._rng.random(len(chosen)))
        parts = [self._target.expand(position[chosen[kinds == k]], k) for k in np.unique(kinds)]
        if parts and (sites := sum(parts[1:], parts[0])).finite.any():
            kinds = np.sort(kinds)[sites.finite]
            self.pool.add(sites[sites.finite], kinds, self.moments, survey.log_evidence)

    def _fit_trend(self) -> None:
        if trend := self._trend_fitter.fit(self._rng):
            self.pool.set_trend(trend)
