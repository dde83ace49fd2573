"""Each move keeps exact draws of a curved target exact, and each broken variant does not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.chain.independence import IndependenceSteps
from pymc_ssvn.chain.metropolis import Steps
from pymc_ssvn.core.gaussian import Gaussian
from pymc_ssvn.core.interface import NO_AXES, States
from pymc_ssvn.methods.hmc import kernel as hmc
from pymc_ssvn.methods.hmc import leapfrog
from pymc_ssvn.methods.hmc.kernel import HMC
from pymc_ssvn.methods.laplace import kernel as laplace
from pymc_ssvn.methods.laplace.conditional import Conditionals, Newton
from pymc_ssvn.methods.laplace.marginal import Approximation, best_fit
from pymc_ssvn.methods.laplace.sparsity import Sparsity
from pymc_ssvn.methods.mixture.langevin import LangevinGaussians
from pymc_ssvn.methods.mixture.local_steps import LocalSteps, RandomWalk
from pymc_ssvn.methods.mixture.proposal import Mixture
from pymc_ssvn.methods.mixture.students import MappedStudents, Students
from pymc_ssvn.methods.mixture.triangular import Chart, Triangular
from pymc_ssvn.methods.mixture.triangular_fit import fit_triangular
from pymc_ssvn.modes.affine import AffineMaps, InEachMode
from pymc_ssvn.modes.jumps import mode_jumps
from tests.helpers.judging import LEVELS, LIMIT
from tests.helpers.seeds import generator
from tests.helpers.targets import Banana, Lopsided, Twins

TARGET = Banana()
SHAPE = Gaussian.from_precision(np.array([0.5, 1.0]), np.diag([1.0, 0.5]))


def worst_error(position, target=TARGET):
    """Of independent draws, in standard errors."""
    uniform = stats.norm.cdf(target.straighten(position).T)
    uniform, n = np.vstack([uniform, np.abs(2 * uniform - 1)]), len(position)
    return max(
        np.abs((uniform < p).mean(axis=1) - p).max() / np.sqrt(p * (1 - p) / n) for p in LEVELS
    )


def error_after(*moves, target=TARGET, n_walkers=10_000, n_draws=4, least_moved=0.3):
    rng = generator(3)
    start = target.exact(n_walkers, rng)
    end = (
        Chain(target, States(start, target.logp(start)), rng).run(n_draws, Plan(moves)).position[-1]
    )
    assert (end != start).any(axis=1).mean() > least_moved
    return worst_error(end, target)


TRAJECTORY = HMC(SHAPE, 0.25, 8)


def lopsided_mixture():
    """A poor proposal, so that the Metropolis test has work to do."""
    rng = generator(2)
    draws = TARGET.exact(300, rng)
    local = LangevinGaussians.around(TARGET.expand(draws[draws[:, 0] > 0][:5]), SHAPE)
    chart, sloped = Chart(np.array([1, 0]), NO_AXES), (draws, TARGET.gradient(draws)[1])
    curved = fit_triangular(chart, draws * 0.8, np.ones(300), sloped)
    sides = np.array([draws[:, 0] > 0.5, draws[:, 0] <= 0.5])
    learnt = MappedStudents.fit(curved, draws * 0.7, np.full(300, 1 / 300), sides, rng)
    broad = [
        SHAPE,
        replace(SHAPE, heavy_share=1.0),
        curved,
        replace(curved, stretched=True),
        learnt,
    ]
    return Mixture(broad, local, np.concatenate([np.full(5, 0.12), np.full(15, 0.4 / 15)]))


def independence_steps():
    return IndependenceSteps(lopsided_mixture(), 1, 1.1)


def local_steps():
    """Its chance is midway, where it varies most with the state."""
    return LocalSteps(TRAJECTORY, 2, lopsided_mixture(), 1.3)


def rough_maps(axes=(6, 7)):
    """Of `Twins`. The second is somewhat off, so that the Metropolis test has work to do."""
    maps = np.array([np.eye(2), [[2.6, 0.2], [0, -1.1]]])
    return AffineMaps(
        np.array(axes), np.array([[0.0, 0], [40.3, 0.2]]), np.zeros(2), np.eye(2), maps
    )


def moves_for_twins():
    target, maps, weights = Twins(), rough_maps(), np.array([0.5, 0.5])
    starts = target.exact(20, generator(6))
    starts = starts[starts[:, 6] < 20]
    sparsity = Sparsity.find(lambda x: target.gradient(x)[1], starts[0], np.arange(1, 8), 5)
    fitter = Newton(target, np.arange(1), sparsity)
    approximation = Approximation(fitter, best_fit(fitter, starts[:2]))
    proposal = Gaussian.diagonal(np.array([0.5]), np.array([1.2]))
    metric = Gaussian.diagonal(np.zeros(8), np.full(8, 0.5))
    return {
        "mode jumps": mode_jumps(maps, weights)[0],
        "one block": laplace.OneBlock(proposal, approximation, maps, weights, 0.0, 2, 2, proposal),
        "HMC": HMC(metric, 0.3, 6).in_modes(maps),
    }


def error_in_twins(name):
    moves = moves_for_twins()
    return error_after(moves["mode jumps"], moves[name], target=Twins(), n_walkers=4000, n_draws=3)


@pytest.mark.parametrize("kernel", [TRAJECTORY, RandomWalk(SHAPE)], ids=["HMC", "random walk"])
def test_local_moves_are_exact(kernel):
    assert error_after(Steps(kernel, 3), least_moved=0.8) < LIMIT


def test_trajectory_breaks_without_the_kinetic_energy(monkeypatch):
    monkeypatch.setattr(leapfrog.Phase, "energy", property(lambda phase: -phase.logp))
    assert error_after(Steps(TRAJECTORY, 3)) > LIMIT


@pytest.mark.parametrize("dropped", [None, "jacobian", "chance of the component"])
def test_the_random_walk_is_exact_only_with_all_its_terms(dropped, monkeypatch):
    curved = lopsided_mixture().broad[-1].map
    parts = Students(np.r_[0.5, 0.5], np.array([[-1.0, 0], [1, 0]]), np.eye(2) * [[[0.3]], [[1]]])
    if dropped == "jacobian":
        to_noise = Triangular.to_noise
        monkeypatch.setattr(Triangular, "to_noise", lambda *x: (to_noise(*x)[0], 0.0))
    elif dropped:
        shares, seen = Students.shares, []

        def as_at_the_start(*args):
            seen.append(shares(*args))
            return seen[(len(seen) - 1) // 2 * 2]

        monkeypatch.setattr(Students, "shares", as_at_the_start)
    error = error_after(Steps(RandomWalk(MappedStudents(curved, parts)), 5))
    assert (error < LIMIT) == (dropped is None)


@pytest.mark.parametrize("moves", [[independence_steps], [independence_steps, local_steps]])
def test_independence_steps_are_exact(moves):
    assert error_after(*(move() for move in moves)) < LIMIT


def test_independence_steps_break_without_the_proposal_density(monkeypatch):
    monkeypatch.setattr(Mixture, "log_density", lambda self, position: np.zeros(len(position)))
    assert error_after(independence_steps()) > LIMIT


def test_local_steps_break_if_their_test_ignores_their_chance(monkeypatch):
    monkeypatch.setattr(
        LocalSteps, "log_chance", lambda self, log_weight: np.zeros_like(log_weight)
    )
    assert error_after(independence_steps(), local_steps()) > LIMIT


@pytest.mark.parametrize("checks_the_way_back", [True, False])
@pytest.mark.parametrize("waits", [True, False], ids=["in step", "at their own pace"])
def test_refined_trajectories_are_exact_only_if(checks_the_way_back, waits, monkeypatch):
    """The step suits one side only, and many trajectories cross over."""
    if not checks_the_way_back:
        monkeypatch.setattr(hmc, "_fail_on_the_way_back", lambda x: np.ones(len(x), bool))
    kernel = HMC(Gaussian.diagonal(np.zeros(1), np.ones(1)), 0.9, 1)
    move = Steps(kernel) if waits else hmc.Trajectories(kernel)
    assert (error_after(move, target=Lopsided(), n_draws=24) < LIMIT) == checks_the_way_back


@pytest.mark.parametrize("name", ["mode jumps", "one block", "HMC"])
def test_moves_in_and_between_maps_are_exact(name):
    assert error_in_twins(name) < LIMIT


def test_mode_jumps_break_without_their_jacobian(monkeypatch):
    monkeypatch.setattr(AffineMaps, "log_volumes", np.zeros(2))
    assert error_in_twins("mode jumps") > LIMIT


@pytest.mark.parametrize(("owner", "name"), [(Conditionals, "log_density"), (laplace, "_kinetic")])
def test_the_one_block_update_breaks_without(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: np.float64(0))
    assert error_in_twins("one block") > LIMIT


@pytest.mark.parametrize("is_fitted", [True, False])
def test_mixture_density_is_normalised_and_matches_its_draws(is_fitted):
    gaussian = Gaussian(np.ones(2), np.arange(1.0, 3), np.full((2, 1), 0.5**0.5), np.r_[1.5])
    maps = replace(rough_maps(axes=(0, 1)), centres=np.array([[0.0, 0], [1, 2]]))
    mixture = (
        lopsided_mixture()
        if is_fitted
        else InEachMode(replace(gaussian, heavy_share=0.1), maps, np.r_[0.4, 0.6])
    )
    position = mixture.draw(200_000, generator(4))
    weights = np.exp(TARGET.logp(position) - mixture.log_density(position)) / np.pi
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / np.sqrt(len(weights))


@pytest.mark.parametrize("distance", [0, 1e7])
def test_local_densities_match_scipy_also_far_apart(distance):
    rng = generator(5)
    points = TARGET.expand(TARGET.exact(2, rng))
    points.position[1] += distance
    local = LangevinGaussians.around(points, SHAPE)
    position, found = local.draw(np.arange(6), rng), np.empty((6, 6))
    local.log_densities(position, out=found)
    expected = [
        stats.multivariate_normal(centre, root @ root.T).logpdf(position)
        for centre, root in zip(local.centre, local.root, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-5)
