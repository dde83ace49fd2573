"""Tunes a metric, a step and a length for trajectories, in the main mode. Hops reach the others."""

import math
from dataclasses import replace
from statistics import median

import numpy as np

from pymc_ssvn.chain.chain import Plan
from pymc_ssvn.chain.hamiltonian import MOST_LEAPFROGS, Trajectories
from pymc_ssvn.chain.jumps import Jumps, log_weights
from pymc_ssvn.chain.steps import Steps
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.troubles import USUAL_DRAWS, Kind
from pymc_ssvn.core.work import COMPILED_CALL, NUMPY_CALL, SECOND, Cost
from pymc_ssvn.proposal.low_rank import Defensive, Images, LowRankGaussian
from pymc_ssvn.sampler.adaptation import Adaptation, check_spread
from pymc_ssvn.sampler.block import Block, EnsembleStats
from pymc_ssvn.sampler.carrying import Carrier
from pymc_ssvn.sampler.mixing import Mixing, balanced_log_evidence, mixing_of, thinning_for
from pymc_ssvn.sampler.problem import BURN_IN, EFFICIENCY, RUN_DRAWS, SHORTEST_PATH, Problem
from pymc_ssvn.sampler.rehearsal import MOST_REPEATS, rehearsed_time
from pymc_ssvn.sampler.tuner import TURNED, TURNED_FOR_SPREADS, Here, Tuner
from pymc_ssvn.search.findings import Findings
from pymc_ssvn.search.frames import MOST_MODES
from pymc_ssvn.search.modes import Modes

FEWEST_PARTICLES, MOST_PARTICLES = 8, 32
CYCLE = 8  # trajectories for each particle, between fits of the metric
FIRST_CYCLES, FEWEST_FITS = 4, 11  # in the first, each particle has a step of its own
MOST_KEPT, KEPT_ELEMENTS = 256, 2**23  # states of each particle, and numbers in them all
MOST_TUNING_STEPS = 25_000  # of tuning, for each particle; NUTS takes as many on a hard posterior
MEASURED = 200  # effective draws among the kept states, for their autocorrelation to be known
FEWEST_TIMES = 4  # autocorrelation times in each path, which will do once tuning is at its limit
STRAGGLING = 10  # in logp, for each dimension: further below the rest than any funnel explains
FEWEST_STEPS = 4  # in a trajectory, as for a normal posterior
DOUBT = 50  # for each share of trajectories that fail: retries are dear, and a neck may be missed
NECK_DOUBT = 5 * SECOND  # in a centred funnel, whose neck a short trial seldom enters
LEAPFROG_OVERHEAD = 40 * NUMPY_CALL
FOLLOWED = 4  # of a compound step's tuning draws, one in so many tunes the step and the length


def _step_cost(problem: Problem) -> Cost:
    call, point = problem.meter.cost
    return Cost(call + LEAPFROG_OVERHEAD, point + 10 * problem.dim)


def n_particles(problem: Problem) -> int:
    """As many as double the cost of a batch."""
    call, point = _step_cost(problem)
    return int(np.clip(4 * call / point, FEWEST_PARTICLES, MOST_PARTICLES))


def least_work(problem: Problem) -> float:
    n_steps, cost = FEWEST_FITS * CYCLE * FEWEST_STEPS, _step_cost(problem)
    return cost.of(n_particles(problem) * n_steps, n_steps) + _work(cost, FEWEST_STEPS)


def _most_walkers(cost: Cost) -> int:
    return math.ceil(cost.best_batch(USUAL_DRAWS, BURN_IN))


def _work(cost: Cost, steps_in_a_draw: float) -> float:
    n = RUN_DRAWS * steps_in_a_draw
    return cost.of(n, n / min(_most_walkers(cost), USUAL_DRAWS // SHORTEST_PATH))


def _serial_work(cost: Cost, steps_in_a_draw: float) -> float:
    """A compound step has one walker, and compiles its gradient."""
    return RUN_DRAWS * steps_in_a_draw * (LEAPFROG_OVERHEAD + COMPILED_CALL + cost.point)


class TrajectoryAdaptation:
    kind = Kind.TRAJECTORIES
    carrier: Carrier  # which pilots lack

    def __init__(self, problem: Problem, position: Array, unit: Array | None = None) -> None:
        self._cost, self.target = _step_cost(problem), problem.target
        self._dim, self._model_cost = problem.dim, problem.meter.cost
        self._here: Here = (position, *self.target.gradient(position))
        self._metric = LowRankGaussian.fit(position, self._here[2], low_rank=False)
        if unit is not None:
            self._metric = LowRankGaussian.diagonal(position[0], unit)
        self._tuner, self._visited = Tuner(*position.shape), list[Here]()
        self._neck_doubt = NECK_DOUBT * problem.is_centred
        self._is_conditional, self._n_rounds, self._is_pilot = problem.is_conditional, 1, True
        self._n_cycles, self._mixing = 0, Mixing(math.inf, False, True)
        self._log_evidence, self._followed = 0.0, list[tuple[Array, Array]]()

    @classmethod
    def piloted(
        cls, problem: Problem, starts: Array, rng: np.random.Generator
    ) -> "TrajectoryAdaptation":
        """Just far enough to show where the posterior lies, before the search."""
        pilots = cls(problem, starts)
        for _ in range(FIRST_CYCLES):
            pilots.cycle(rng)
            problem.show(Block.showing(*pilots.typical_point(), EnsembleStats(np.nan)))
        return pilots

    def typical_and_unit(self) -> tuple[Array, Array]:
        """A point of middling logp, as the best may be in a funnel's neck; and the widths."""
        paths, order = np.array([x for x, _, _ in self._visited]), np.argsort(-self._here[1])
        unit = np.maximum(np.median(paths.std(axis=0), axis=0), self._metric.scale / 100)
        return self.particles[order[len(order) // 4]], unit

    @classmethod
    def begin(
        cls,
        problem: Problem,
        modes: Modes,
        pilots: "TrajectoryAdaptation | None",
        rng: np.random.Generator,
        tried: list[Adaptation],
    ) -> "TrajectoryAdaptation | None":
        """With the pilots if enough of them are in the main mode, and otherwise from its peak."""
        peaks, n = modes.peaks, n_particles(problem)
        if tried and len(peaks) > MOST_MODES:
            return None
        carrier, is_home = Carrier(problem.target, modes, rng), np.zeros(n, dtype=bool)
        if pilots is not None:
            is_home = (modes.origins == 0) & (carrier.findings.assign(pilots.particles) == 0)
        if pilots is not None and len(home := np.flatnonzero(is_home)) >= n // 4:
            adaptation, pilots.target = pilots, problem.target
            pilots._keep(np.where(is_home, np.arange(n), np.resize(home, n)))
        else:
            unit = peaks.sharpness[0] ** -0.5 if pilots is None else pilots.typical_and_unit()[1]
            adaptation = cls(problem, np.repeat(peaks.position[:1], n, axis=0), unit)
        adaptation.carrier, adaptation._is_pilot = carrier, False
        return adaptation

    def cycle(self, rng: np.random.Generator) -> None:
        gain = None if self._n_cycles < FIRST_CYCLES else FIRST_CYCLES / self._n_cycles
        most = MOST_LEAPFROGS if gain else FEWEST_STEPS * 2 ** (self._n_cycles + 1)
        for _ in range(CYCLE):
            self._here = self._tuner.follow(self.target, self._here, self._metric, most, gain, rng)
            self._visited.append(self._here)
        self._n_cycles += 1
        n_kept = min(
            CYCLE * ((self._n_cycles + 1) // 2), MOST_KEPT, KEPT_ELEMENTS // self.particles.size
        )
        self._visited = self._visited[-max(n_kept, CYCLE) :]
        if gain is None:
            self._replace_stragglers(rng)
        if not self._is_pilot and self.carrier.hops:
            self._replace(self.carrier.strays(self.particles, rng), rng)
        paths, logp, gradient = map(np.array, zip(*self._visited, strict=True))
        check_spread(position := np.concatenate(paths))
        self._metric = LowRankGaussian.fit(position, np.concatenate(gradient), gain is not None)
        if gain is not None:
            self._mixing = mixing_of(paths, logp)
            self._tuner.turned = TURNED_FOR_SPREADS if self._mixing.is_spread else TURNED

    def _replace_stragglers(self, rng: np.random.Generator) -> None:
        """One that is both lower and narrower than the rest is in no mode that could matter."""
        logp, log_steps, dim = self._here[1], self._tuner.log_steps[:, 0], self._dim
        best_half = np.argsort(-logp)[: len(logp) // 2]
        is_narrow = log_steps < np.median(log_steps[best_half]) - 1
        lost = logp < logp[best_half[-1]] - STRAGGLING * np.where(is_narrow, dim**0.5 / 2, dim)
        self._replace(lost, rng)

    def _replace(self, is_lost: Mask, rng: np.random.Generator) -> None:
        if is_lost.any() and not is_lost.all():
            others = rng.choice(np.flatnonzero(~is_lost), len(is_lost))
            self._keep(np.where(is_lost, others, np.arange(len(is_lost))))

    def _keep(self, rows: Index) -> None:
        self._visited = [
            (wrapped(self.target, x[rows]), logp[rows], g[rows]) for x, logp, g in self._visited
        ]
        self._here, self._tuner.log_steps = self._visited[-1], self._tuner.log_steps[rows]

    @property
    def cycle_algebra(self) -> float:
        n_steps, n = CYCLE * self._trajectories.typical_steps, len(self.particles)
        fit = 100 * len(self._visited) * self.particles.size
        return fit + n_steps * (self._cost.of(n) - self._model_cost.of(n))

    @property
    def findings(self) -> Findings:
        return self.carrier.findings

    @property
    def particles(self) -> Array:
        return self._here[0]

    @property
    def is_ready(self) -> bool:
        """A slow chain needs a longer look to tell how slow it is."""
        n_times = len(self._visited) / max(self._mixing.time, 1)
        wanted = MEASURED / len(self.particles) if self.effort < 1 else 0
        is_measured = n_times > max(wanted, FEWEST_TIMES)
        return self._n_cycles >= FEWEST_FITS and is_measured and not self._mixing.is_split

    @property
    def effort(self) -> float:
        return max(
            self._tuner.n_steps / MOST_TUNING_STEPS, self._n_cycles * CYCLE / (3 * MOST_KEPT)
        )

    @property
    def work(self) -> float:
        return math.inf if self._mixing.is_split else self._work_if_joined

    @property
    def hope(self) -> float:
        """A longer look seldom finds the chain quicker."""
        return self._work_if_joined if self._n_cycles >= FEWEST_FITS else 0.0

    @property
    def _work_if_joined(self) -> float:
        steps = max(EFFICIENCY * self._mixing.time, 1) * self._trajectories.typical_steps
        work = _serial_work if self._is_conditional else _work
        return work(self._cost, steps) * self._retrying + self._neck_doubt

    @property
    def _retrying(self) -> float:
        return 1 + DOUBT * self._tuner.failing

    @property
    def stats(self) -> EnsembleStats:
        return EnsembleStats(median(self._here[1].tolist()), self.kind, **self.findings.stats)

    def typical_point(self) -> tuple[Array, float]:
        return self.particles[0], self._here[1][0]

    def join_modes(self, rng: np.random.Generator) -> None:
        position, logp, _ = map(np.concatenate, zip(*self._visited[-CYCLE:], strict=True))
        first = Defensive(self._metric)
        samples = first.draw(len(position), rng)
        offered = log_weights(self.target.logp(samples), first.log_density(samples))
        self._log_evidence = balanced_log_evidence(offered, logp - first.log_density(position))
        self.carrier.join(lambda: Steps((self._trajectories,), 1), (position, logp), rng)
        self._log_evidence -= np.log(self.carrier.weights[0])
        if self.carrier.hops and not self._is_conditional:
            self._n_rounds = self._n_trajectories  # hops between them cost little
            self._n_rounds *= min(thinning_for(rehearsed_time(self, rng)), MOST_REPEATS)

    def follow(self, chain: Walkers, n_draws: int, rng: np.random.Generator) -> bool:
        """The chain meets far more of the other variables' values than the particles could."""
        here = chain.position.copy(), chain.logp.copy(), chain.gradient(np.arange(1))
        if self.findings.assign(here[0]).item():
            return False
        self._followed.append((here[0], here[2]))
        if n_draws % FOLLOWED:
            return False
        self._tuner.turned = TURNED
        self._tuner.follow(self.target, here, self._metric, MOST_LEAPFROGS, 2 / n_draws**0.5, rng)
        if len(self._followed) >= 4 * CYCLE and n_draws % (4 * CYCLE) == 0:
            later = self._followed[len(self._followed) // 4 :]
            position, gradient = map(np.concatenate, zip(*later, strict=True))
            self._metric = LowRankGaussian.fit(position, gradient)
        return True

    @property
    def _trajectories(self) -> Trajectories:
        frames = self.carrier.frames if self.carrier.hops else None
        return replace(self._tuner.trajectories(self._metric), frames=frames)

    @property
    def _n_trajectories(self) -> int:
        """In a draw: more where they cost little beside the search, and one if all is in vain."""
        time, steps = max(self._mixing.time, 1), self._trajectories.typical_steps
        if not self.is_ready or self.findings.is_in_doubt:
            return 1
        n = thinning_for(time, _work(self._cost, steps))
        return round(min(n, max(2 * MOST_LEAPFROGS / (steps * self._retrying), 1)))

    def plan(self, is_conditional: bool) -> Plan:
        """Its one jump serves the evidence, and passes where a faulty gradient would not."""
        n = 1 if is_conditional or self._n_rounds > 1 else self._n_trajectories
        carrier, steps = self.carrier, Steps((self._trajectories,), n)
        if is_conditional:  # no fit follows the other variables, and they set the pace
            n_calls = 2 * (self._trajectories.typical_steps + 1)
            return Plan((*carrier.hops, steps), serial_calls=n_calls)
        proposal = Images(Defensive(self._metric), carrier.frames, carrier.weights)
        moves = *carrier.hops, steps, Jumps(proposal, 1, self._log_evidence)
        return Plan(moves, self._log_evidence, _most_walkers(self._cost), BURN_IN, self._n_rounds)

    def starts(self, number: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """In the main mode, the particles as they are and as they were a few cycles ago."""
        position, logp, _ = map(np.concatenate, zip(*self._visited[::-CYCLE], strict=True))
        rows = (number * n + np.arange(n)) % len(logp)
        return self.carrier.spread((position[rows], logp[rows]), rng)
