"""Each move keeps exact draws of a curved target exact, and each broken variant does not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_ssvn.chain import hamiltonian, newton
from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.chain.plan import Plan
from pymc_ssvn.proposal.autoregressive_fit import fit_autoregressive
from pymc_ssvn.proposal.gaussian import Gaussian, HeavyTailed, Shape
from pymc_ssvn.proposal.langevin import LangevinGaussians
from pymc_ssvn.proposal.mixture import Mixture
from tests.checks import LEVELS, LIMIT
from tests.targets import Banana

TARGET = Banana()
SHAPE = Shape.from_precision(np.array([0.5, 1.0]), np.diag([1.0, 0.5]))


def worst_error(position):
    """Of independent draws, in standard errors."""
    x, residual = TARGET.straighten(position).T
    uniform = stats.norm.cdf([x, residual])
    uniform = np.vstack([uniform, np.abs(2 * uniform - 1)])
    return max(
        np.abs((uniform < p).mean(axis=1) - p).max() / np.sqrt(p * (1 - p) / len(x)) for p in LEVELS
    )


def after_local_moves(propose):
    rng = np.random.default_rng(1)
    start = position = TARGET.exact(20_000, rng)
    for _ in range(10):
        proposal = propose(position, rng)
        accepted = proposal.log_ratio > -rng.standard_exponential(len(position))
        position = np.where(accepted[:, None], proposal.position, position)
    assert (position != start).mean() > 0.8
    return position


def newton_move(position, rng):
    return newton.newton_step(TARGET, position, SHAPE, rng)


def hamiltonian_move(position, rng):
    return hamiltonian.trajectory(TARGET, position, SHAPE, 0.25, rng)


def lopsided_mixture():
    """A poor proposal, so that the Metropolis test has work to do."""
    rng = np.random.default_rng(2)
    draws = TARGET.exact(300, rng)
    local = LangevinGaussians.around(TARGET.expand(draws[draws[:, 0] > 0][:5]), SHAPE)
    curved = fit_autoregressive(draws * 0.8, np.ones(300), slice(None, None, -1))
    broad = [Gaussian(SHAPE), HeavyTailed(SHAPE), curved, replace(curved, stretched=True)]
    return Mixture(broad, local, np.concatenate([np.full(4, 0.1), np.full(20, 0.03)]))


def after_chain(n_local):
    rng = np.random.default_rng(3)
    # This evidence puts the rate of local steps midway, where it varies most with the state.
    plan = Plan(lopsided_mixture(), -0.5, 1, n_local, 0.01, 0.5, SHAPE, 0.25, 0)
    start = TARGET.exact(2500, rng)
    chains = (Chain(TARGET, z, lp, rng) for z, lp in zip(start, TARGET.logp(start), strict=True))
    return np.array([one.run(3, plan)[0][-1] for one in chains])


@pytest.mark.parametrize("propose", [newton_move, hamiltonian_move])
def test_local_moves_are_exact(propose):
    assert worst_error(after_local_moves(propose)) < LIMIT


@pytest.mark.parametrize("dropped", ["log_determinant", "log_density"])
def test_newton_step_breaks_without(dropped, monkeypatch):
    monkeypatch.setattr(newton._NewtonKernel, dropped, lambda *_: 0.0)
    assert worst_error(after_local_moves(newton_move)) > LIMIT


def test_trajectory_breaks_without_the_kinetic_energy(monkeypatch):
    monkeypatch.setattr(hamiltonian, "squared_norms", lambda _: 0.0)
    assert worst_error(after_local_moves(hamiltonian_move)) > LIMIT


@pytest.mark.parametrize("n_local", [0, 2])
def test_chain_is_exact(n_local):
    assert worst_error(after_chain(n_local)) < LIMIT


def test_jumps_break_without_the_proposal_density(monkeypatch):
    monkeypatch.setattr(Mixture, "log_density", lambda self, position: np.zeros(len(position)))
    assert worst_error(after_chain(n_local=0)) > LIMIT


def test_chain_breaks_if_its_test_ignores_the_rate_of_local_steps(monkeypatch):
    step_locally = Chain._step_locally

    def unaware(self, weight, plan):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Plan, "log_local_rate", lambda *_: 0.0)
            return step_locally(self, weight, plan)

    monkeypatch.setattr(Chain, "_step_locally", unaware)
    assert worst_error(after_chain(n_local=2)) > LIMIT


def test_mixture_density_is_normalised_and_matches_its_draws():
    mixture = lopsided_mixture()
    position = mixture.draw(200_000, np.random.default_rng(4))
    weights = np.exp(TARGET.logp(position) - mixture.log_density(position)) / np.pi
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / np.sqrt(len(weights))


@pytest.mark.parametrize("distance", [0, 1e7])
def test_local_densities_match_scipy_also_far_apart(distance):
    rng = np.random.default_rng(5)
    points = TARGET.expand(TARGET.exact(2, rng))
    points.position[1] += distance
    local = LangevinGaussians.around(points, SHAPE)
    position, found = local.draw(np.arange(8), rng), np.empty((8, 8))
    local.log_densities(position, out=found)
    expected = [
        stats.multivariate_normal(centre, root @ root.T).logpdf(position)
        for centre, root in zip(local.centre, local.root, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-5)
