"""One whole warm-up: the search, the recipe, the audit, and what is wrong before any draw."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.block import Block
from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.linalg import LOG_LARGEST, ROUNDING, TINY
from pymc_ssvn.core.problem import Method, Problem, RunawayError, Settings
from pymc_ssvn.core.troubles import BOUND_DRAWS, Found, Trouble
from pymc_ssvn.density.evaluator import Evaluator, Lessons
from pymc_ssvn.methods.tuned import Tuned
from pymc_ssvn.modes.modes import Modes, SearchRecord
from pymc_ssvn.modes.noise import borders_on_noise
from pymc_ssvn.warmup.recipe import Recipe
from pymc_ssvn.warmup.starts import Starts
from pymc_ssvn.warmup.survey import survey

FLOOR = -500  # a constant log likelihood below this stands for a failure
NOISE = (
    "SSVN found peaks of logp that are only rounding noise, far from the posterior, and ignores "
    "them. If that region could matter, compute logp there in a way that loses less precision."
)
UNUSED_OPTIONS = (
    "SSVN samples this model by HMC, on which {names} has no effect. For the sSVN particles, pass "
    'moves="mixture".'
)


class WarmedUp(NamedTuple):
    """What the chains of a run share."""

    search: SearchRecord
    tuned: Tuned
    stages: list[Block]  # stand-in draws, which show where a particle was
    troubles: Found
    lessons: Lessons


def warm_up(
    evaluator: Evaluator,
    settings: Settings,
    start: Array,
    seed: np.random.SeedSequence,
    patience: float = 1.0,
) -> WarmedUp:
    """Find the modes and tune a method. Our values of logp are audited at the start and the end."""

    def attempt() -> WarmedUp:
        rng, stages = np.random.default_rng(seed), list[Block]()
        problem = replace(
            problem_of(evaluator, settings, start, rng),
            patience=patience,
            show=lambda *state: stages.append(Block.showing(*state)),
        )
        problem.starts(4)  # which also shows whether the gradient works
        evaluator.audit.require_latest()
        found = survey(problem, rng)
        modes, tuned = found.modes, Recipe(found, rng).follow()
        problem.on_found(np.vstack([modes.peaks.position[0], tuned.particles[0]]))
        evaluator.audit.require(tuned.starts)
        for line in _notices(settings, modes, tuned):
            evaluator.progress.say(line)
        troubles = _of_modes(modes, tuned) | _of_logp(evaluator, modes, tuned)
        return WarmedUp(modes.search, tuned, stages, troubles, evaluator.lessons)

    return evaluator.audited(attempt)


def problem_of(
    evaluator: Evaluator, settings: Settings, start: Array, rng: np.random.Generator
) -> Problem:
    """Begin a warm-up, and gather all that it may know."""
    evaluator.begin_warm_up()
    density, starts = evaluator.density, Starts(settings.init, evaluator, start, rng)
    prior = partial(starts.prior, least=settings.n_climbs or BOUND_DRAWS)
    return Problem(
        evaluator,
        evaluator.dim,
        settings,
        starts,
        prior=None if settings.init.kind == "jitter" else prior,
        earlier=settings.init.earlier_draws,
        angles=density.angles,
        hierarchy=density.hierarchy,
        is_conditional=evaluator.is_conditional,
        progress=evaluator.progress,
        on_found=partial(_protect, evaluator),
    )


def _protect(evaluator: Evaluator, points: Array) -> None:
    """Guard the posterior around these points, unless the first shows it to rise for ever."""
    exponents = evaluator.density.exponents
    if (reach := np.abs(points[0, exponents])).max(initial=0) > LOG_LARGEST:
        raise RunawayError(int(exponents[reach.argmax()]))
    evaluator.guard.protect(points)


def _notices(settings: Settings, modes: Modes, tuned: Tuned) -> Iterator[str]:
    """Say what the user should know of warm-up, short of a warning."""
    if modes.search.noisy:
        yield NOISE
    used_by_search = {"n_particles", "curvature"} if modes.optima.has_curvature else set()
    unused = [f"`{name}`" for name in settings.unusual if name not in used_by_search]
    if unused and tuned.stats.chain_kind == Method.HMC:
        yield UNUSED_OPTIONS.format(names=" or ".join(unused))


def _of_modes(modes: Modes, tuned: Tuned) -> Found:
    """Find what the search and tuning have left in doubt."""
    found: Found = {} if tuned.is_settled else {Trouble.UNSETTLED: None}
    if modes.are_incomplete:
        found[Trouble.SEARCH_UNFINISHED] = modes.search.unfinished_axis
    if tuned.weighing.unweighed is not None:
        found[Trouble.UNWEIGHED] = _telling_axis(tuned, tuned.weighing.unweighed)
    if tuned.weighing.unjoined is not None:
        found[Trouble.UNVISITED] = _telling_axis(tuned, tuned.weighing.unjoined)
    return found


def _telling_axis(tuned: Tuned, mode: int) -> int:
    """Find the axis that best tells this mode from the heaviest other."""
    peaks, particles = tuned.weighing.peaks, tuned.particles
    other = next(x for x in np.argsort(-tuned.weighing.weights) if x != mode)
    unit = np.median(np.abs(particles - np.median(particles, axis=0)), axis=0) + TINY
    return int((np.abs(peaks[mode] - peaks[other]) / unit).argmax())


def _of_logp(evaluator: Evaluator, modes: Modes, tuned: Tuned) -> Found:
    """Find whether logp itself is no guide to the posterior."""
    found: Found = {}
    # A uniform likelihood is constant too, between walls.
    if not evaluator.audit.ruled_out and _is_floored(evaluator, tuned.starts[:3]):
        found[Trouble.FLAT_LIKELIHOOD] = None
    noisy = modes.search.noisy
    if noisy and borders_on_noise(evaluator, modes.peaks.position[0], np.array(noisy)):
        found[Trouble.NOISY] = None
    return found


def _is_floored(evaluator: Evaluator, states: States) -> bool:
    """Whether logp is the prior's plus one very low number, at all these points."""
    if states.logp.max() > FLOOR:
        return False
    likelihood = states.logp - evaluator.density.log_prior(evaluator.rows(states.position))
    is_constant = np.ptp(likelihood) < ROUNDING * np.abs(states.logp).max()
    return bool(is_constant and likelihood.max() < FLOOR)
