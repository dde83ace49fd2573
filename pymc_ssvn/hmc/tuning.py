"""Tunes HMC in the main mode, for a fixed number of rounds. Mode jumps reach the others."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, SHORTEST_PATH, Plan
from pymc_ssvn.chain.independence import IndependenceSteps, bennett_log_ratio, log_weights
from pymc_ssvn.chain.metropolis import Steps
from pymc_ssvn.chain.mixing import pilot_time, thinning_for
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.cost import UNNOTICED
from pymc_ssvn.core.gaussian import HEAVY_SHARE, Gaussian
from pymc_ssvn.core.interface import Array, Index, Mask, States, Target
from pymc_ssvn.core.problem import Method, Problem, Stage, TuningStats
from pymc_ssvn.core.troubles import USUAL_CHAINS, USUAL_DRAWS
from pymc_ssvn.hmc.adaptation import FIRST_ROUNDS, ROUND, Adaptation, n_particles, step_cost
from pymc_ssvn.hmc.kernel import MOST_LEAPFROGS, Phase
from pymc_ssvn.method import Tuned
from pymc_ssvn.modes.affine import AffineMaps, InEachMode
from pymc_ssvn.modes.joining import join_modes
from pymc_ssvn.modes.jumps import mode_jumps
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByGradients
from pymc_ssvn.modes.valleys import joined_by_ridge, joined_straight

N_ROUNDS = 16  # and up to as many again, while the particles keep to separate places
OFTEN = 3  # arrivals of the particles in another mode
# Beyond these it has diverged or mixed badly: the share of trajectories that need a finer step,
# the autocorrelation time in trajectories, and that in gradients.
MOST_FAILURES, LONGEST_TIME, MOST_GRADIENTS = 0.02, 10, 150


def explore(problem: Problem, rng: np.random.Generator) -> tuple[Adaptation, int]:
    """Run the first rounds before the search, to show it where the posterior lies.

    Also returns how many points were screened for the starts.
    """
    starts, n_screened = problem.starts(n_particles(problem))
    adaptation = Adaptation(problem.target, starts)
    for _ in range(FIRST_ROUNDS):
        adaptation.run_round(rng)
        problem.show(adaptation.particles, _stats(adaptation))
    return adaptation, n_screened


def tune(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    explored: Adaptation | None = None,
    may_give_up: bool = False,
) -> Tuned:
    """Tune HMC, from where `explore` left off if enough of its particles are in the main mode.

    If it `may_give_up`, it stops half way when it mixes very badly.
    """
    problem.announce(Stage.TUNING, Method.HMC)
    target, maps = problem.target, AffineMaps.through(problem.target, modes.peaks, rng)
    adaptation = _in_main_mode(problem, modes, maps, explored, rng)
    arrivals, n_misplaced = np.zeros(len(maps)), 0
    usual = round(N_ROUNDS * problem.patience)
    while adaptation.n_rounds < (most := usual * (1 + adaptation.mixing.is_split)):
        problem.progress(adaptation.n_rounds + 1, most)
        adaptation.run_round(rng)
        basins, is_sure = _basins(target, modes, maps, adaptation.particles.position)
        arrivals += np.bincount(basins[is_sure], minlength=len(maps))
        n_misplaced += int(np.sum(~is_sure))
        # A mode that the particles often walk into is a part of the main one.
        is_near = arrivals >= np.maximum(arrivals.sum() * maps.shares(modes.weights) / 4, OFTEN)
        if is_near[1:].any():
            into = np.arange(len(modes))
            into[np.flatnonzero(is_near)] = 0
            modes, basins = modes.merged(into), into[basins]
            maps = AffineMaps.through(target, modes.peaks, rng)
            arrivals = np.zeros(len(maps))
        adaptation.replace(basins > 0, rng)
        problem.show(adaptation.particles, _stats(adaptation))
        is_hopeless = adaptation.gradients_per_draw > 4 * MOST_GRADIENTS
        if may_give_up and is_hopeless and adaptation.n_rounds >= N_ROUNDS / 2:
            break
    if n_misplaced > OFTEN * len(adaptation.particles) / 2 and len(modes) > 1:
        modes = replace(modes, unjoined=1)  # the borders cut through a mode, such as a shell

    kernel, mixing = adaptation.kernel, adaptation.mixing
    home = Phase.joined(adaptation.visited[::-2]).states.distinct()
    modes, maps, starts = join_modes(
        target, modes, maps, lambda maps: Steps(kernel.impatient().in_modes(maps)), home, rng
    )
    if modes.is_in_doubt:
        kernel = kernel.impatient()
    plan = Plan((*mode_jumps(maps, modes.weights), Steps(kernel.in_modes(maps))))
    is_quick = mixing.time <= LONGEST_TIME and adaptation.gradients_per_draw <= MOST_GRADIENTS
    is_good = is_quick and adaptation.failure_rate <= MOST_FAILURES and modes.unjoined is None
    is_settled = adaptation.n_rounds >= N_ROUNDS and not mixing.is_split
    tuned = Tuned(
        target,
        plan,
        modes,
        starts,
        adaptation.particles.position,
        _stats(adaptation),
        is_settled,
        is_good and is_settled,
        has_given_up=adaptation.n_rounds < N_ROUNDS,
    )
    if problem.is_conditional:
        tuned = replace(tuned, plan=replace(plan, n_rounds=thinning_for(mixing.time)))
        return replace(tuned, retune=_Retuning(tuned, adaptation, maps))
    return replace(tuned, plan=_full_plan(problem, tuned, adaptation, maps, home, rng))


def _full_plan(
    problem: Problem,
    tuned: Tuned,
    adaptation: Adaptation,
    maps: AffineMaps,
    home: States,
    rng: np.random.Generator,
) -> Plan:
    """Repeat the moves until a draw is about as good as one of NUTS, and add an independence step.

    That step serves the evidence, and passes where a faulty gradient would not.
    """
    target, modes, cost = tuned.target, tuned.modes, step_cost(problem)
    proposal = replace(adaptation.metric, heavy_share=HEAVY_SHARE)
    samples, shares = proposal.draw(len(home), rng), maps.shares(modes.weights)
    offered = log_weights(target.logp(samples), proposal.log_density(samples))
    log_evidence = bennett_log_ratio(offered, home.logp - proposal.log_density(home.position))
    log_evidence -= np.log(shares[0])
    independent = IndependenceSteps(InEachMode(proposal, maps, shares), 1, log_evidence)

    # More walkers share a batch's overhead, but each needs its own burn-in.
    n_walkers = math.ceil((USUAL_DRAWS * cost.call / (BURN_IN * cost.point)) ** 0.5)
    time, n_steps = adaptation.mixing.time, adaptation.kernel.typical_steps
    plan = Plan((*tuned.plan.moves, independent), log_evidence, n_walkers, BURN_IN, 1, n_steps)
    if not tuned.is_settled or modes.is_in_doubt:  # it will warn, however long it runs
        return plan
    n_gradients = USUAL_CHAINS * USUAL_DRAWS * n_steps
    run_cost = cost.of(n_gradients, n_gradients / min(n_walkers, USUAL_DRAWS // SHORTEST_PATH))
    n_rounds = max(thinning_for(time), round(min(time, UNNOTICED / run_cost)))
    if len(maps) > 1:
        plan = replace(plan, n_rounds=n_rounds)
        n_rounds *= thinning_for(pilot_time(target, plan, tuned.starts, modes.assign, rng))
    return replace(plan, n_rounds=min(n_rounds, math.ceil(MOST_LEAPFROGS / n_steps)))


@dataclass
class _Retuning:
    """Goes on tuning from a compound step's own draws, which meet the other variables' values."""

    tuned: Tuned
    adaptation: Adaptation
    maps: AffineMaps
    visited: list[tuple[Array, Array]] = field(default_factory=list)  # positions and gradients

    def __call__(self, chain: Walkers, n_draws: int, rng: np.random.Generator) -> Tuned | None:
        if self.maps.assign(chain.position).item():
            return None
        adaptation, gradient = self.adaptation, chain.gradient(np.arange(1))
        self.visited.append((chain.position[0].copy(), gradient[0]))
        if (n := len(self.visited)) % ROUND:
            return None
        adaptation.mixing = adaptation.mixing._replace(is_spread=False)
        here = Phase(chain.position, chain.logp, gradient, gradient)
        adaptation.transition(here, 2 / n**0.5, rng)
        if n >= FIRST_ROUNDS * ROUND and n.bit_count() <= 2:  # ever more rarely
            later = map(np.array, zip(*self.visited[n // 4 :], strict=True))
            adaptation.metric = Gaussian.fit_low_rank(*later)
        moves = *self.tuned.plan.moves[:-1], Steps(adaptation.kernel.in_modes(self.maps))
        return replace(self.tuned, plan=replace(self.tuned.plan, moves=moves), retune=self)


def _in_main_mode(
    problem: Problem,
    modes: Modes,
    maps: AffineMaps,
    explored: Adaptation | None,
    rng: np.random.Generator,
) -> Adaptation:
    """Keep the particles that have explored the main mode; or, if few have, start at its peak."""
    target, unit = problem.target, modes.peaks.sharpness[0] ** -0.5
    if explored is not None:
        explored.target, unit = target, explored.widths()
        for states in explored.visited:
            states.position[:] = wrapped(target, states.position)
        if (is_lost := _are_lost(target, modes, maps, explored)).mean() <= 3 / 4:
            explored.replace(is_lost, rng)
            return explored
    return Adaptation(target, modes.peaks.position[[0] * n_particles(problem)], unit)


def _are_lost(target: Target, modes: Modes, maps: AffineMaps, adaptation: Adaptation) -> Mask:
    """Find the particles in another mode, or in a bump too low to be listed as one."""
    reached = _optimiser(target, modes).optimise_roughly(
        adaptation.particles.position, modes.peaks[:1]
    )
    is_low = reached.logp < modes.peaks.logp[0] - CONTENDING
    return is_low | (maps.assign(reached.position) > 0)


def _basins(target: Target, modes: Modes, maps: AffineMaps, position: Array) -> tuple[Index, Mask]:
    """Find the mode above each position, as one beyond a border may only be in a long tail.

    Also returns which of them truly lead to that mode's peak: straight, or along a ridge.
    """
    basins, is_sure = maps.assign(position), np.ones(len(position), dtype=bool)
    if not len(away := np.flatnonzero(basins)):
        return basins, is_sure
    optimiser = _optimiser(target, modes)
    top = optimiser.optimise_roughly(position[away], modes.peaks[:1])
    basins[away] = maps.assign(top.position)
    peaks = modes.peaks[basins[away]]
    chord, heights = peaks.position - top.position, np.minimum(peaks.logp, top.logp)
    is_sure[away] = joined_straight(target, top.position, chord, heights) | (basins[away] == 0)
    if (is_bent := ~is_sure[away]).any():
        lower = replace(peaks, position=top.position, logp=heights)[is_bent]
        is_sure[away[is_bent]] = joined_by_ridge(optimiser, lower, peaks[is_bent], chord[is_bent])
    return basins, is_sure


def _optimiser(target: Target, modes: Modes) -> ByGradients:
    """Make one that holds what the search held, as it is in the main mode."""
    [sharpness], [position] = modes.peaks.sharpness[:1], modes.peaks.position[:1]
    unit = np.where(sharpness > 0, sharpness**-0.5, 0)
    return ByGradients(target, position, unit, np.flatnonzero(unit == 0))


def _stats(adaptation: Adaptation) -> TuningStats:
    return TuningStats(float(np.median(adaptation.particles.logp)), Method.HMC)
