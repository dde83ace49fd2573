"""Each move keeps exact draws of a curved target exact, and each broken variant does not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_ssvn.chain import hamiltonian, multilevel, newton
from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.chain.hamiltonian import Trajectories
from pymc_ssvn.chain.hops import hops
from pymc_ssvn.chain.jumps import Jumps
from pymc_ssvn.chain.multilevel import Multilevel
from pymc_ssvn.chain.random_walk import RandomWalk
from pymc_ssvn.chain.steps import Rescues, Steps
from pymc_ssvn.core.interface import NO_AXES
from pymc_ssvn.laplace.conditional import Conditionals, Newton
from pymc_ssvn.laplace.marginal import Approximation, best_fit
from pymc_ssvn.laplace.sparsity import Sparsity
from pymc_ssvn.proposal.gaussian import Gaussian, HeavyTailed, Shape
from pymc_ssvn.proposal.langevin import LangevinGaussians
from pymc_ssvn.proposal.learnt import Learnt, Students
from pymc_ssvn.proposal.low_rank import Defensive, Images, LowRankGaussian
from pymc_ssvn.proposal.mixture import Mixture
from pymc_ssvn.proposal.screening import Screened
from pymc_ssvn.proposal.slices import SliceProducts
from pymc_ssvn.proposal.triangular import Chart, Triangular
from pymc_ssvn.proposal.triangular_fit import fit_triangular
from pymc_ssvn.search.frames import Frames
from tests.checks import LEVELS, LIMIT
from tests.seeds import generator
from tests.targets import Banana, Lopsided, Twins

TARGET = Banana()
SHAPE = Shape.from_precision(np.array([0.5, 1.0]), np.diag([1.0, 0.5]))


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
    end = Chain(target, start, target.logp(start), rng).run(n_draws, Plan(moves)).position[-1]
    assert (end != start).any(axis=1).mean() > least_moved
    return worst_error(end, target)


NEWTON_STEP, TRAJECTORY = newton.NewtonStep(SHAPE), Trajectories(SHAPE, 0.25, 8)


def lopsided_mixture():
    """A poor proposal, so that the Metropolis test has work to do."""
    rng = generator(2)
    draws = TARGET.exact(300, rng)
    local = LangevinGaussians.around(TARGET.expand(draws[draws[:, 0] > 0][:5]), SHAPE)
    chart, sloped = Chart(np.array([1, 0]), NO_AXES), (draws, TARGET.gradient(draws)[1])
    curved = fit_triangular(chart, draws * 0.8, np.ones(300), sloped)
    sides = np.array([draws[:, 0] > 0.5, draws[:, 0] <= 0.5])
    learnt = Learnt.fit(curved, draws * 0.7, np.full(300, 1 / 300), sides, rng)
    broad = [Gaussian(SHAPE), HeavyTailed(SHAPE), curved, replace(curved, stretched=True)]
    broad += [SliceProducts.of_draws(draws), learnt]
    return Mixture(broad, local, np.concatenate([np.full(6, 0.1), np.full(15, 0.4 / 15)]))


def jumps():
    return Jumps(lopsided_mixture(), 1, 1.1)


def rescues():
    """Its chance is midway, where it varies most with the state."""
    return Rescues((NEWTON_STEP, TRAJECTORY), 2, lopsided_mixture(), 1.3)


def screened_jumps():
    """The emulator is far off, and favours one side."""
    return Jumps(Screened(lopsided_mixture(), lambda z: -((z[:, 0] + 1) ** 2), 0.0, 0.3), 6, 1.1)


def rough_frames(axes=(6, 7)):
    """Of `Twins`. The second is somewhat off, so that the Metropolis test has work to do."""
    maps = np.array([np.eye(2), [[2.6, 0.2], [0, -1.1]]])
    return Frames(np.array(axes), np.array([[0.0, 0], [40.3, 0.2]]), np.zeros(2), np.eye(2), maps)


def moves_for_twins():
    target, frames, weights = Twins(), rough_frames(), np.array([0.5, 0.5])
    starts = target.exact(20, generator(6))
    starts = starts[starts[:, 6] < 20]
    sparsity = Sparsity.find(lambda x: target.gradient(x)[1], starts[0], np.arange(1, 8), 5)
    fitter = Newton(target, np.arange(1), sparsity)
    approximation = Approximation(fitter, best_fit(fitter, starts[:2]))
    scales = Gaussian(Shape(np.array([0.5]), np.array([[1.2]])))
    metric = LowRankGaussian.diagonal(np.zeros(8), np.full(8, 0.5))
    return {
        "hops": hops(frames, weights),
        "multilevel": Multilevel(scales, approximation, frames, weights, 0.0, 1, 2),
        "trajectories": Steps((Trajectories(metric, 0.3, 6, frames),), 1),
    }


def error_in_twins(name):
    moves = moves_for_twins()
    return error_after(moves["hops"], moves[name], target=Twins(), n_walkers=4000, n_draws=3)


@pytest.mark.parametrize("kernel", [NEWTON_STEP, TRAJECTORY], ids=["newton", "trajectory"])
def test_local_moves_are_exact(kernel):
    assert error_after(Steps((kernel,), 3), least_moved=0.8) < LIMIT


@pytest.mark.parametrize("dropped", ["log_determinant", "log_density"])
def test_newton_step_breaks_without(dropped, monkeypatch):
    monkeypatch.setattr(newton._NewtonKernel, dropped, lambda *_: 0.0)
    assert error_after(Steps((NEWTON_STEP,), 3)) > LIMIT


def test_trajectory_breaks_without_the_kinetic_energy(monkeypatch):
    monkeypatch.setattr(hamiltonian, "squared_norms", lambda _: 0.0)
    assert error_after(Steps((TRAJECTORY,), 3)) > LIMIT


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
    error = error_after(Steps((RandomWalk(Learnt(curved, parts)),), 5))
    assert (error < LIMIT) == (dropped is None)


@pytest.mark.parametrize("moves", [[jumps], [jumps, rescues], [screened_jumps]])
def test_jumps_are_exact(moves):
    assert error_after(*(move() for move in moves)) < LIMIT


def test_jumps_break_without_the_proposal_density(monkeypatch):
    monkeypatch.setattr(Mixture, "log_density", lambda self, position: np.zeros(len(position)))
    assert error_after(jumps()) > LIMIT


def test_rescues_break_if_their_test_ignores_their_chance(monkeypatch):
    monkeypatch.setattr(Rescues, "log_chance", lambda self, log_weight: np.zeros_like(log_weight))
    assert error_after(jumps(), rescues()) > LIMIT


def test_screened_jumps_break_without_the_chance_of_passing(monkeypatch):
    monkeypatch.setattr(Screened, "log_density", lambda self, z: self.proposal.log_density(z))
    assert error_after(screened_jumps()) > LIMIT


@pytest.mark.parametrize("checks_the_way_back", [True, False])
def test_refined_trajectories_are_exact_only_if(checks_the_way_back, monkeypatch):
    """The step suits one side only, and many trajectories cross over."""
    if not checks_the_way_back:
        monkeypatch.setattr(hamiltonian, "_fail_on_the_way_back", lambda x: np.ones(len(x), bool))
    steps = Steps((Trajectories(Shape(np.zeros(1), np.eye(1)), 0.9, 1),), 6)
    assert (error_after(steps, target=Lopsided()) < LIMIT) == checks_the_way_back


@pytest.mark.parametrize("name", ["hops", "multilevel", "trajectories"])
def test_moves_in_and_between_frames_are_exact(name):
    assert error_in_twins(name) < LIMIT


def test_hops_break_without_their_jacobian(monkeypatch):
    monkeypatch.setattr(Frames, "log_volumes", np.zeros(2))
    assert error_in_twins("hops") > LIMIT


@pytest.mark.parametrize(
    ("owner", "name"), [(Conditionals, "log_density"), (multilevel, "_kinetic")]
)
def test_the_multilevel_move_breaks_without(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: np.float64(0))
    assert error_in_twins("multilevel") > LIMIT


@pytest.mark.parametrize("is_pool", [True, False])
def test_mixture_density_is_normalised_and_matches_its_draws(is_pool):
    gaussian = LowRankGaussian(np.ones(2), np.arange(1.0, 3), np.full((2, 1), 0.5**0.5), np.r_[1.5])
    frames = replace(rough_frames(axes=(0, 1)), centres=np.array([[0.0, 0], [1, 2]]))
    mixture = (
        lopsided_mixture() if is_pool else Images(Defensive(gaussian), frames, np.r_[0.4, 0.6])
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
