"""The search for modes, in the form that suits the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.problem import Problem, Stage
from pymc_ssvn.methods.hmc import tuning as hmc
from pymc_ssvn.methods.hmc.adaptation import Adaptation
from pymc_ssvn.methods.hmc.topless import holding_topless
from pymc_ssvn.methods.laplace.scales import across_scales
from pymc_ssvn.modes.black_box import BlackBoxSearch
from pymc_ssvn.modes.landmarks import landmarks
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.modes.optima import CONTENDING
from pymc_ssvn.modes.optimisers import ByHessians
from pymc_ssvn.modes.search import Search, n_newton_starts

# Dimensions, for Hessians and so for the mixture. With no gradient there is nothing better.
MOST_WITH_GRADIENT, MOST_WITHOUT_GRADIENT = 64, 200
FEWEST_IN_FUNNELS = 10  # coordinates, from which optima lie in the neck and a mixture misses it


class Survey(NamedTuple):
    """What the search has found."""

    problem: Problem  # with its angles kept to one turn
    modes: Modes
    explored: Adaptation | None  # HMC's first rounds, if the model is too large for Hessians


def affords_hessians(problem: Problem) -> bool:
    most = MOST_WITH_GRADIENT if problem.target.has_gradient else MOST_WITHOUT_GRADIENT
    return problem.dim <= most


def survey(problem: Problem, rng: np.random.Generator) -> Survey:
    """Search by Hessians where the model allows that, and otherwise by gradients."""
    problem.progress.announce(Stage.SEARCHING)
    target, explored = problem.target, None
    has_funnel = target.has_gradient and problem.hierarchy.n_in_funnels >= FEWEST_IN_FUNNELS
    if has_funnel or not affords_hessians(problem):
        explored, n_screened = hmc.explore(problem, rng)
        first = explored.particles.position, n_screened
        holding = holding_topless(problem, explored, rng)
        reached = Search(problem, holding, first, rng).run()
        modes = across_scales(problem, reached, holding, rng)
    else:
        first = problem.starts(n_newton_starts(problem))
        optimiser = ByHessians(target, np.ptp(first[0], axis=0) + TINY)
        kind = BlackBoxSearch if target.spares_calls and problem.prior is not None else Search
        modes = reached = kind(problem, optimiser, first, rng).run()
    marks, modes = landmarks(modes.peaks, reached.optima), modes.without_negligible()
    problem.on_found(modes.peaks.position)
    optima = modes.optima
    if len(problem.angles):
        turn = OneTurn(target, problem.angles, optima.position[optima.within(CONTENDING)])
        optima, marks = (replace(x, position=turn.wrap(x.position)) for x in (optima, marks))
        problem = replace(problem, target=turn)
    modes = replace(modes, optima=optima, search=modes.search._replace(landmarks=marks))
    return Survey(problem, modes, explored)
