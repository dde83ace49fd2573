"""Fits the mixture to the hyperparameters' marginal, and tunes the one-block update."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_ssvn.chain.chain import BURN_IN, Chain, Plan
from pymc_ssvn.chain.independence import bennett_log_ratio
from pymc_ssvn.chain.mixing import EFFICIENCY, PILOT_WALKERS, pilot_time, thinning_for
from pymc_ssvn.core.interface import Array, Index, States, Target
from pymc_ssvn.core.problem import FailedWarmUpError, Hierarchy, Method, Problem, Stage
from pymc_ssvn.core.troubles import USUAL_DRAWS
from pymc_ssvn.methods.laplace.kernel import RESIDUAL_STEPS, OneBlock
from pymc_ssvn.methods.laplace.marginal import Approximation, Marginal, best_fit, newton_for
from pymc_ssvn.methods.laplace.sparsity import MOST_PRODUCTS
from pymc_ssvn.methods.mixture.adaptation import Adaptation
from pymc_ssvn.methods.mixture.components import Slot
from pymc_ssvn.methods.mixture.history import FEWEST_CYCLES, MOST_CYCLES
from pymc_ssvn.methods.mixture.learner import Learner
from pymc_ssvn.methods.mixture.tuning import walker_starts
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.affine import MOST_MODES, AffineMaps
from pymc_ssvn.modes.joining import UNSEEN_MASS, join_modes, unjoined_mode
from pymc_ssvn.modes.jumps import mode_jumps
from pymc_ssvn.modes.modes import Modes, Weighing
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByHessians
from pymc_ssvn.modes.search import Search
from pymc_ssvn.modes.starts import representatives

STEP_COUNTS = (1, 2, 4, 8, 16)  # of the residual's trajectory, tried in turn
SKEWED_STEPS = 4  # a field that needs so many has long tails, which a pilot run is too short to see
GOOD_ACCEPTANCE = 0.9  # of those trajectories
LEAST_ACCEPTANCE = 0.1  # of either kind of step, below which the approximation is of no use
LEAST_OVERLAP = 1 / 3  # of the modes, as the main one's approximation must serve them all
MOST_UPDATES = 16  # in a draw
MOST_LOSS = 0.2  # in logp for each latent coordinate, of the approximation's own draws
USUAL_HESSIANS = 3  # of the latent field, in finding its mode
NOT_GAUSSIAN = "its latent field is far from Gaussian"


class UnsuitableError(ValueError):
    """Laplace's method cannot serve this model."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f'SSVN(moves="laplace") cannot sample this model: {reason}. Leave out `moves`.'
        )


def check_structure(
    target: Target, hierarchy: Hierarchy, dim: int, angles: Index, is_conditional: bool
) -> None:
    """Raise `UnsuitableError` if that shows before any work."""
    if not target.has_gradient:
        raise UnsuitableError("it has no gradient")
    if is_conditional:
        raise UnsuitableError("other step methods sample some of its variables")
    if len(angles):
        raise UnsuitableError("it has a circular variable")
    if not 0 < len(hierarchy.hyperparameters) < dim:
        raise UnsuitableError(
            "its variables do not split into a few hyperparameters and a latent field"
        )


def tune(
    problem: Problem,
    modes: Modes,
    rng: np.random.Generator,
    seen: Array,
    most_products: int = MOST_PRODUCTS,
) -> Tuned:
    """Tune the one-block update from points `seen` in the posterior, or raise `UnsuitableError`.

    A Hessian of the latent field may take `most_products` gradients.
    """
    check_structure(
        problem.target, problem.hierarchy, problem.dim, problem.angles, problem.is_conditional
    )
    if modes.weights[MOST_MODES:].sum() > UNSEEN_MASS:
        raise UnsuitableError("it has too many modes")
    problem.progress.announce(Stage.TUNING, Method.LAPLACE)
    target, maps = problem.target, AffineMaps.through(problem.target, modes.peaks, rng)
    leads = np.vstack([modes.peaks.position[:1], seen[maps.assign(seen) == 0]])
    try:
        marginal, fit = _begin(problem, leads, most_products, rng)
        if min(len(fit.modes), len(modes)) > 1:  # one list cannot have both kinds
            raise UnsuitableError("it has several modes, and so has each one's marginal")
        most_cycles = round(MOST_CYCLES * problem.patience)
        while not fit.is_ready and fit.history.n_cycles < most_cycles:
            problem.progress.advance(fit.history.n_cycles + 1, most_cycles)
            fit.cycle(rng)
            stats = fit.stats._replace(chain_kind=Method.LAPLACE)
            problem.show(_states(marginal, fit.typical.position[:1], None), stats)
            if fit.history.n_cycles == FEWEST_CYCLES - 1:  # so that a poor one costs little
                _tuned_move(marginal, fit, maps, modes, rng)
    except FailedWarmUpError:
        raise UnsuitableError("the approximate marginal has no proper mode") from None
    # No sample has any weight where Newton's method fails, so look beyond those that have.
    if (marginal.logp(fit.history.beyond_the_tails()) == -np.inf).any():
        raise UnsuitableError("Newton's method fails near the posterior")

    move = _tuned_move(marginal, fit, maps, modes, rng)
    if move.n_updates > 1:
        # The true marginal then differs from Laplace's, and only the chain can show how.
        chain = Chain(target, _typical_states(marginal, fit, PILOT_WALKERS, rng), rng)
        draws = np.concatenate(chain.run(2 * BURN_IN, Plan((move,))).position[BURN_IN:])
        seen_shape = fit.gaussian.refitted(draws[:, problem.hierarchy.hyperparameters])
        fit.components.place(Slot.STUDENTS, replace(seen_shape, heavy_share=1.0), is_news=True)
        move = replace(_tuned_move(marginal, fit, maps, modes, rng), walk=seen_shape)
    home = _typical_states(marginal, fit, 8 * PILOT_WALKERS, rng)
    if len(modes) > 1:  # the maps are fitted to these, and a few particles would mislead them
        home = Chain(target, home, rng).run(BURN_IN, Plan((move,))).last
    within = partial(move.in_modes, modes.weights)
    weighing, maps, starts = join_modes(target, modes, maps, within, home, rng)
    if weighing.overlap < LEAST_OVERLAP:
        raise UnsuitableError("its modes differ in shape")
    move = move.in_modes(weighing.weights, maps)
    plan = Plan((*mode_jumps(maps, move.shares), move), move.log_evidence, USUAL_DRAWS, BURN_IN)
    if len(fit.modes) > 1:
        weighing = _modes_of_marginal(marginal, fit, plan, rng)

    will_warn = modes.are_incomplete or not weighing.is_sound
    time = 1.0 if will_warn else pilot_time(target, plan, starts, weighing.assign, rng)
    n_rounds, most = thinning_for(time), MOST_UPDATES // move.n_updates
    is_good = fit.is_ready and weighing.is_sound and n_rounds <= most
    if move.n_steps >= SKEWED_STEPS:
        n_rounds *= 2
    n_gradients = move.n_updates * (
        USUAL_HESSIANS * marginal.approximation.newton.sparsity.n_products + RESIDUAL_STEPS
    )
    plan = replace(plan, n_rounds=min(n_rounds, most), n_gradients=n_gradients)
    return Tuned(target, plan, weighing, starts, home.position, stats, fit.is_ready, is_good)


def _begin(
    problem: Problem, leads: Array, most_products: int, rng: np.random.Generator
) -> tuple[Marginal, Adaptation]:
    """Find the latent field's sparsity and the marginal's modes, and start a mixture there."""
    target, axes = problem.target, problem.hierarchy.hyperparameters
    spread = leads.std(axis=0) + abs(leads[-1]) / 100
    if (newton := newton_for(target, axes, leads[-1], spread, rng, most_products)) is None:
        raise UnsuitableError("the Hessian of its latent field is large and dense")
    # Each evaluation is a whole fit, but the marginal is smooth and small.
    n_particles = max(problem.settings.n_particles // 4, 2)
    starts = leads[np.union1d(0, representatives(leads[:, axes], n_particles, rng))]
    if (first := best_fit(newton, starts)) is None:
        raise UnsuitableError("Newton's method finds no mode of its latent field")
    marginal = Marginal(newton, first)
    if _loss(marginal, leads[:, axes], rng) > max(
        MOST_LOSS * (problem.dim - len(axes)), CONTENDING
    ):
        raise UnsuitableError(NOT_GAUSSIAN)
    inner = replace(
        problem,
        target=marginal,
        dim=len(axes),
        settings=problem.settings._replace(n_particles=n_particles, is_search_wide=False),
        prior=None,
        earlier=None if problem.earlier is None else problem.earlier[:, axes],
        hierarchy=Hierarchy(),
    )
    modes = (
        Search(inner, ByHessians(marginal), (starts[:, axes], 0), rng).run().without_negligible()
    )
    return marginal, Adaptation(inner, modes, Learner(marginal, len(axes)), rng)


def _loss(marginal: Marginal, hyperparameters: Array, rng: np.random.Generator) -> float:
    """Find how far a typical draw of the latent field lies below the logp of a Gaussian one."""
    fits, newton = marginal.approximation(hyperparameters), marginal.approximation.newton
    residual = rng.standard_normal(fits.mode.shape)
    logp = newton.target.logp(newton.joined(hyperparameters, fits.latent(residual)))
    return float(np.median(fits.log_marginal + fits.log_density(residual) - logp))


def _tuned_move(
    marginal: Marginal, fit: Adaptation, maps: AffineMaps, modes: Modes, rng: np.random.Generator
) -> OneBlock:
    """Set the residual's steps and the updates in a draw, by the acceptance of short chains."""
    newton = marginal.approximation.newton
    approximation = Approximation(newton, marginal.approximation(fit.typical.position))
    move = OneBlock(fit.components.proposal, approximation, maps, maps.shares(modes.weights))
    states = _typical_states(marginal, fit, PILOT_WALKERS, rng)
    for n_steps in STEP_COUNTS:
        move = replace(move, n_steps=n_steps)
        draws = Chain(newton.target, states, rng).run(BURN_IN, Plan((move,)))
        states = draws.last
        accepted, renewed = draws.jump_acceptance[-1, 0], draws.local_acceptance[-1, 0]
        if renewed >= GOOD_ACCEPTANCE:
            break
    if min(accepted, renewed) < LEAST_ACCEPTANCE:
        raise UnsuitableError(NOT_GAUSSIAN)
    # A low acceptance hides places where it is far lower, so it counts twice.
    n_updates = int(np.clip(round(2 * EFFICIENCY / accepted**2), 1, MOST_UPDATES))
    # The model's own evidence may be far from Laplace's.
    log_evidence = bennett_log_ratio(draws.log_mean_weight.ravel(), draws.log_excess.ravel())
    return replace(move, n_updates=n_updates, log_evidence=log_evidence)


def _modes_of_marginal(
    marginal: Marginal, fit: Adaptation, plan: Plan, rng: np.random.Generator
) -> Weighing:
    """Weigh the modes that the marginal has shown, within the one that the search found."""
    modes, newton = fit.modes, marginal.approximation.newton
    assign = partial(_by_hyperparameters, modes.assign, newton.hyper_axes)
    peaks, states = (_states(marginal, modes.peaks.position, x) for x in (None, rng))
    lost = unjoined_mode(newton.target, plan, modes.weights, assign, states, rng)
    weights = fit.history.mode_weights(modes) if lost is None else modes.weights
    return Weighing(peaks.position, weights, assign, lost)


def _by_hyperparameters(assign: Callable[[Array], Index], axes: Index, position: Array) -> Index:
    return assign(position[:, axes])


def _typical_states(
    marginal: Marginal, fit: Adaptation, n: int, rng: np.random.Generator
) -> States:
    return _states(marginal, walker_starts(fit).cycled(0, n).position, rng)


def _states(marginal: Marginal, hyperparameters: Array, rng: np.random.Generator | None) -> States:
    """Add a draw of the latent field; or its mode, with no `rng` or if that draw is ruled out."""
    fits, newton = marginal.approximation(hyperparameters), marginal.approximation.newton
    position = newton.joined(hyperparameters, fits.mode)
    states = States(position, newton.target.logp(position))
    if rng is None:
        return states
    position = newton.joined(hyperparameters, fits.latent(rng.standard_normal(fits.mode.shape)))
    drawn = States(position, newton.target.logp(position))
    return states.with_rows(drawn.finite, drawn[drawn.finite])
