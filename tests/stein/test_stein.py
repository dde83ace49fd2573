"""The batched algebra against a slow, literal reading of the paper's equations."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

from pymc_ssvn.core.interface import Points, Target
from pymc_ssvn.stein import flows
from pymc_ssvn.stein.hessian import SteinHessian
from pymc_ssvn.stein.kernels import Kernel, median_bandwidth
from pymc_ssvn.stein.solvers import SOLVERS, Cholesky, ConjugateGradients
from pymc_ssvn.stein.update import SteinUpdate, Whitened, robust_mean
from tests.helpers.seeds import generator

N, DIM, DAMPING, STEP = 6, 3, 0.3, 0.1


class UnitNoise:
    """Stands in for a generator. Its normals are all 0 but one, which reveals a linear map."""

    def __init__(self, index):
        self.index = index

    def standard_normal(self, shape):
        return (np.arange(np.prod(shape)) == self.index).reshape(shape).astype(float)


def drift_and_covariance(move):
    drift = move(UnitNoise(-1)).ravel()
    columns = np.array([move(UnitNoise(i)).ravel() - drift for i in range(3 * N * DIM)])
    return drift, columns.T @ columns


class Paper:
    def __init__(self, points, k, damping):
        z, identity = points.position, np.eye(DIM)

        def grad_1(x, y):  # by a complex step, which is exact to rounding
            return np.array([k(x + 1e-20j * e, y).imag / 1e-20 for e in identity])

        self.K = np.block([[k(x, y) * identity for y in z] for x in z]) / N
        self.svgd = np.concatenate(
            [
                sum(k(x, y) * g + grad_1(y, x) for y, g in zip(z, points.gradient, strict=True)) / N
                for x in z
            ]
        )
        blocks = np.zeros((N, DIM, N, DIM))
        for m, n, p in itertools.product(range(N), repeat=3):
            blocks[m, :, n] += k(z[p], z[m]) * k(z[p], z[n]) * points.curvature[p] / N
            if m == n:
                blocks[m, :, n] += np.outer(grad_1(z[p], z[n]), grad_1(z[p], z[m])) / N
        self.H = blocks.reshape(N * DIM, -1) + N * self.K @ np.kron(np.eye(N), damping)
        self.svn = N * self.K @ np.linalg.solve(self.H, self.svgd)
        self.D = N * self.K @ np.linalg.solve(self.H, self.K)


def random_points(seed, n=N, dim=DIM):
    rng = generator(seed)
    roots = rng.normal(size=(n, dim, dim))
    curvature = roots @ roots.mT / dim + 0.1 * np.eye(dim)
    return Points(rng.normal(size=(n, dim)), np.zeros(n), rng.normal(size=(n, dim)), curvature)


def whitened_by(points):
    return Whitened(Target(), robust_mean(points.curvature))


def gaussian_kernel(metric, bandwidth):
    return lambda x, y: np.exp(-(x - y) @ metric @ (x - y) / (2 * bandwidth))


@pytest.fixture(params=["metric", "identity", "fourier"])
def case(request):
    points = random_points(len(request.param))
    metric = points.curvature.mean(axis=0)
    if request.param == "metric":
        kernel, k = Kernel(), gaussian_kernel(metric, DIM)
    elif request.param == "identity":
        kernel, k = Kernel(False, 0.7), gaussian_kernel(np.eye(DIM), 0.7)
    else:
        normals = generator(0).normal(size=(20, DIM))
        frequencies = normals @ np.linalg.cholesky(metric / DIM).T
        kernel, k = Kernel(frequencies=normals), lambda x, y: np.cos(frequencies @ (x - y)).mean()
    hessian = SteinHessian(kernel(points.position, points.curvature), points.curvature, DAMPING)
    return hessian, points.gradient, Paper(points, k, DAMPING * np.eye(DIM))


def test_ssvgd(case):
    hessian, gradient, paper = case
    drift, covariance = drift_and_covariance(
        lambda r: flows.ssvgd(hessian.kernel, gradient, STEP, r)
    )
    assert_allclose(flows.svgd(hessian.kernel, gradient, STEP).ravel(), STEP * paper.svgd)
    assert_allclose(drift, STEP * paper.svgd)
    assert_allclose(covariance, 2 * STEP * paper.K, atol=1e-12)


@pytest.mark.parametrize("make", [Cholesky, lambda h: ConjugateGradients(h, tolerance=1e-12)])
def test_both_solvers_give_the_papers_drift_and_noise(case, make):
    hessian, gradient, paper = case
    kernel, solver = hessian.kernel, make(hessian)
    drift, covariance = drift_and_covariance(
        lambda r: flows.ssvn(kernel, gradient, solver, STEP, r)
    )
    assert_allclose(flows.svn(kernel, gradient, solver, STEP).ravel(), STEP * paper.svn, atol=1e-9)
    assert_allclose(drift, STEP * paper.svn, atol=1e-9)
    assert_allclose(covariance, 2 * STEP * paper.D, atol=1e-9)
    assert_allclose(flows.diffuse(kernel, solver, gradient).ravel(), paper.D @ gradient.ravel())


def test_block_diagonal_svn(case):
    hessian, gradient, paper = case
    blocks = paper.H * np.kron(np.eye(N), np.ones((DIM, DIM)))
    expected = STEP * np.linalg.solve(blocks, paper.svgd)
    assert_allclose(flows.svn_block(hessian, gradient, STEP).ravel(), expected)


def test_the_ensembles_update_is_the_papers_with_unitless_damping():
    points = random_points(0)
    # With curvatures of one size, the robust mean is the plain mean.
    sizes = np.exp(np.log(np.diagonal(points.curvature, axis1=1, axis2=2)).mean(axis=1))
    points.curvature[:] /= sizes[:, None, None]
    metric = points.curvature.mean(axis=0)
    paper = Paper(points, gaussian_kernel(metric, DIM), DAMPING * metric)
    update = SteinUpdate(STEP, DAMPING, "cholesky")
    drift, covariance = drift_and_covariance(
        lambda rng: update.displacement(whitened_by(points), points, rng)
    )
    assert_allclose(drift, STEP * paper.svn, atol=1e-9)
    assert_allclose(covariance, STEP * (2 - STEP) * paper.D, atol=1e-9)


def test_median_bandwidth_follows_its_rule():
    position = random_points(1).position
    gram = Kernel(False, median_bandwidth)(position).gram
    assert np.median(squareform(gram, checks=False)) == pytest.approx(1 / (N + 1))


def test_fourier_features_tend_to_the_gaussian_kernel():
    position, normals = (
        random_points(2).position,
        generator(0).normal(size=(10**5, DIM)),
    )
    gram = Kernel(False, frequencies=normals)(position).gram
    exact = np.exp(-pdist(position, "sqeuclidean") / (2 * DIM))
    assert_allclose(squareform(gram, checks=False), exact, atol=4.5 * np.sqrt(0.5 / 10**5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_coinciding_particles_do_not_break_the_solvers(solver):
    points = random_points(3)[np.zeros(N, dtype=int)]
    move = SteinUpdate(STEP, 0.0, solver).displacement(whitened_by(points), points, generator(0))
    assert np.abs(move).max() < 10


def test_cg_never_forms_the_matrix():
    n, dim = 200, 20
    points = random_points(4, n, dim)
    tracemalloc.start()
    kernel = Kernel()(points.position, points.curvature)
    solver = ConjugateGradients(SteinHessian(kernel, points.curvature, DAMPING))
    flows.ssvn(kernel, points.gradient, solver, STEP, generator(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * (n * dim) ** 2


@pytest.mark.parametrize("spread", [0.1, 0.3, 1, 3, 100])
def test_repulsion_cannot_diffuse_faster_than_independent_newton_chains(spread):
    """The diffusion matrix N K H⁻¹ K is at most the inverse of the particles' own curvature."""
    rng, n, dim = generator(0), 6, 3
    position, roots = rng.normal(0, spread, (n, dim)), rng.normal(size=(n, dim, 2 * dim))
    curvature = roots @ roots.mT
    interaction = Kernel()(position, curvature)
    hessian = SteinHessian(interaction, curvature, damping=0)
    matrix = np.array([(hessian @ x.reshape(n, dim)).ravel() for x in np.eye(n * dim)])
    kernel = np.kron(interaction.gram, np.eye(dim)) / n
    diffusion = n * kernel @ np.linalg.solve(matrix, kernel)
    rates = np.linalg.eigvals(diffusion @ linalg.block_diag(*curvature)).real
    assert 0 < rates.min() <= rates.max() < 1 + 1e-9
    assert (rates.min() > 0.999) == (spread == 100)  # equal only if they no longer interact
