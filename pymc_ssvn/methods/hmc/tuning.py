"""Tunes HMC in the main mode, for a fixed number of rounds. Mode jumps reach the others."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, SHORTEST_PATH, Plan
from pymc_ssvn.chain.independence import IndependenceSteps, bennett_log_ratio, log_weights
from pymc_ssvn.chain.mixing import pilot_time, thinning_for
from pymc_ssvn.core.cost import UNNOTICED
from pymc_ssvn.core.gaussian import HEAVY_SHARE
from pymc_ssvn.core.interface import States
from pymc_ssvn.core.problem import Method, Problem, Stage, TuningStats
from pymc_ssvn.core.troubles import USUAL_CHAINS, USUAL_DRAWS
from pymc_ssvn.methods.hmc.adaptation import FIRST_ROUNDS, Adaptation, n_particles, step_cost
from pymc_ssvn.methods.hmc.kernel import MOST_LEAPFROGS
from pymc_ssvn.methods.hmc.leapfrog import Phase
from pymc_ssvn.methods.hmc.main_mode import basins_of, draining, in_main_mode
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.affine import AffineMaps, InEachMode
from pymc_ssvn.modes.joining import UNSEEN_MASS, join_modes
from pymc_ssvn.modes.jumps import mode_jumps
from pymc_ssvn.modes.modes import Modes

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


class Fit(NamedTuple):
    """HMC's moves before they are repeated to make a draw, with what it takes to tune them on."""

    tuned: Tuned
    adaptation: Adaptation
    maps: AffineMaps
    home: States  # typical of the main mode


def tune(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    explored: Adaptation | None = None,
    may_give_up: bool = False,
) -> Tuned:
    found = fit(problem, modes, rng, explored, may_give_up)
    return replace(found.tuned, plan=_full_plan(found, modes.are_incomplete, rng))


def fit(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    explored: Adaptation | None,
    may_give_up: bool = False,
) -> Fit:
    """Tune HMC, from where `explore` left off if enough of its particles are in the main mode.

    If it `may_give_up`, it stops half way when it mixes very badly.
    """
    problem.progress.announce(Stage.TUNING, Method.HMC)
    target, maps = problem.target, AffineMaps.through(problem.target, modes.peaks, rng)
    adaptation = in_main_mode(problem, modes, maps, explored, rng)
    arrivals, n_misplaced = np.zeros(len(maps)), 0
    usual = round(N_ROUNDS * problem.patience)
    while adaptation.n_rounds < (most := usual * (1 + adaptation.mixing.is_split)):
        problem.progress.advance(adaptation.n_rounds + 1, most)
        adaptation.run_round(rng)
        basins, is_sure = basins_of(target, modes, maps, adaptation.particles.position)
        arrivals += np.bincount(basins[is_sure], minlength=len(maps))
        n_misplaced += int(np.sum(~is_sure))
        # A mode that the particles often walk into is a part of the main one.
        is_near = arrivals >= np.maximum(arrivals.sum() * maps.shares(modes.weights) / 4, OFTEN)
        if is_near[1:].any():
            modes, basins = modes.absorbing(np.flatnonzero(is_near)), basins * ~is_near[basins]
            maps = AffineMaps.through(target, modes.peaks, rng)
            arrivals = np.zeros(len(maps))
        adaptation.replace(basins > 0, rng)
        problem.show(adaptation.particles, _stats(adaptation))
        is_hopeless = adaptation.gradients_per_draw > 4 * MOST_GRADIENTS
        if may_give_up and is_hopeless and adaptation.n_rounds >= N_ROUNDS / 2:
            break
    # Many misplaced particles show that the borders cut through a mode, such as a shell.
    is_cut = n_misplaced > OFTEN * len(adaptation.particles) / 2 and len(modes) > 1

    adaptation.vet_forces()
    kernel, mixing = adaptation.kernel, adaptation.mixing
    home = Phase.joined(adaptation.visited[::-2]).states.distinct()
    within, unjoined = kernel.impatient().in_modes, 1 if is_cut else None
    weighing, jumps, starts = join_modes(target, modes, maps, within, home, rng, unjoined)
    # It may be only a bump in a tail. With Hessians there is the mixture, which needs no borders.
    if weighing.unweighed is not None and not modes.optima.has_curvature:
        suspects = 1 + np.flatnonzero(weighing.weights[1 : len(maps)] > UNSEEN_MASS)
        if len(drained := draining(target, modes, maps, suspects, kernel, rng)):
            modes = modes.absorbing(drained)
            maps = AffineMaps.through(target, modes.peaks, rng)
            weighing, jumps, starts = join_modes(target, modes, maps, within, home, rng)
    maps = jumps
    if modes.are_incomplete or not weighing.is_sound:
        kernel = kernel.impatient()
    is_quick = mixing.time <= LONGEST_TIME and adaptation.gradients_per_draw <= MOST_GRADIENTS
    is_good = is_quick and adaptation.failure_rate <= MOST_FAILURES and weighing.is_sound
    is_settled = adaptation.n_rounds >= N_ROUNDS and not mixing.is_split
    tuned = Tuned(
        target,
        Plan((*mode_jumps(maps, weighing.weights), kernel.in_modes(maps))),
        weighing,
        starts,
        adaptation.particles.position,
        _stats(adaptation),
        is_settled,
        is_good and is_settled,
        has_given_up=adaptation.n_rounds < N_ROUNDS,
    )
    return Fit(tuned, adaptation, maps, home)


def _full_plan(found: Fit, will_warn: bool, rng: np.random.Generator) -> Plan:
    """Repeat the moves until a draw is about as good as one of NUTS, and add an independence step.

    That step serves the evidence, and passes where a faulty gradient would not.
    """
    tuned, adaptation, maps, home = found
    target, weighing = tuned.target, tuned.weighing
    proposal = replace(adaptation.metric, heavy_share=HEAVY_SHARE)
    samples, shares = proposal.draw(len(home), rng), maps.shares(weighing.weights)
    offered = log_weights(target.logp(samples), proposal.log_density(samples))
    log_evidence = bennett_log_ratio(offered, home.logp - proposal.log_density(home.position))
    log_evidence -= np.log(shares[0])
    independent = IndependenceSteps(InEachMode(proposal, maps, shares), 1, log_evidence)

    # More walkers share a batch's overhead, but each needs its own burn-in.
    cost = step_cost(adaptation.force.cost, len(proposal.mean))
    n_walkers = math.ceil((USUAL_DRAWS * cost.call / (BURN_IN * cost.point)) ** 0.5)
    time, n_steps = adaptation.mixing.time, adaptation.kernel.typical_steps
    plan = Plan((*tuned.plan.moves, independent), log_evidence, n_walkers, BURN_IN, 1, n_steps)
    if will_warn or not (tuned.is_settled and weighing.is_sound):  # however long it runs
        return plan
    n_gradients = USUAL_CHAINS * USUAL_DRAWS * n_steps
    run_cost = cost.of(n_gradients, n_gradients / min(n_walkers, USUAL_DRAWS // SHORTEST_PATH))
    n_rounds = max(thinning_for(time), round(min(time, UNNOTICED / run_cost)))
    if len(maps) > 1:
        plan = replace(plan, n_rounds=n_rounds)
        n_rounds *= thinning_for(pilot_time(target, plan, tuned.starts, weighing.assign, rng))
    return replace(plan, n_rounds=min(n_rounds, math.ceil(MOST_LEAPFROGS / n_steps)))


def _stats(adaptation: Adaptation) -> TuningStats:
    return TuningStats(float(np.median(adaptation.particles.logp)), Method.HMC)
