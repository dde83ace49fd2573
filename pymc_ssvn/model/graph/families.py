"""What each distribution family adds to the Gauss-Newton matrix.

A family adds JᵀFJ, where J is the Jacobian of its value and parameters and F the covariance
of its score (Kleppe, arXiv:2211.01746). An entry returns *features* whose Jacobian is F^½ J.
It takes `fixed`, which marks a factor of F^½ as a constant, then the value and the parameters
of the family's PyTensor Op. To add a family, write such a function and list it in `FAMILIES`.
"""

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

Fixed = Callable[[Tensor], Tensor]
Features = list[Tensor]


def normal(fixed: Fixed, value: Tensor, mu: Tensor, sigma: Tensor) -> Features:
    return [(value - mu) / fixed(sigma), 2**0.5 * pt.log(sigma)]


def log_normal(fixed: Fixed, value: Tensor, mu: Tensor, sigma: Tensor) -> Features:
    return normal(fixed, pt.log(value), mu, sigma)


def student_t(fixed: Fixed, value: Tensor, nu: Tensor, mu: Tensor, sigma: Tensor) -> Features:
    n = fixed(nu)
    on_scale = 2 * n / (n + 3)
    coupling = -2 / ((n + 1) * (n + 3))
    on_nu = (pt.tri_gamma(n / 2) - pt.tri_gamma((n + 1) / 2)) / 4
    on_nu -= (n + 5) / (2 * n * (n + 1) * (n + 3))
    return [
        pt.sqrt((n + 1) / (n + 3)) * (value - mu) / fixed(sigma),
        *_coupled(pt.log(sigma), nu, on_scale, coupling, on_nu),
    ]


def mv_normal(fixed: Fixed, value: Tensor, mu: Tensor, cov: Tensor) -> Features:
    factor = pt.linalg.cholesky(fixed(cov))
    whiten = pt.linalg.solve_triangular(factor, pt.eye(cov.shape[-1]), lower=True, b_ndim=2)
    return [whiten @ (value - mu)[..., None], whiten @ cov @ whiten.mT / 2**0.5]


def gamma(fixed: Fixed, value: Tensor, alpha: Tensor, scale: Tensor) -> Features:
    a = fixed(alpha)
    return _coupled(pt.log(value) - pt.log(scale), alpha, a, -1, pt.tri_gamma(a))


def exponential(fixed: Fixed, value: Tensor, scale: Tensor) -> Features:
    return [pt.log(value) - pt.log(scale)]


def laplace(fixed: Fixed, value: Tensor, mu: Tensor, b: Tensor) -> Features:
    return [(value - mu) / fixed(b), pt.log(b)]


def bernoulli(fixed: Fixed, value: Tensor, p: Tensor) -> Features:
    return binomial(fixed, value, pt.constant(1.0), p)


def binomial(fixed: Fixed, value: Tensor, n: Tensor, p: Tensor) -> Features:
    # PyTensor simplifies these logs of a sigmoid, so they stay finite where p rounds to 0 or 1.
    return [pt.sqrt(fixed(n * p * (1 - p))) * (pt.log(p) - pt.log1p(-p))]


def poisson(fixed: Fixed, value: Tensor, mu: Tensor) -> Features:
    return [mu / pt.sqrt(pt.maximum(fixed(mu), 1e-300))]


def _coupled(x: Tensor, y: Tensor, on_x: Tensor, on_both: Tensor | int, on_y: Tensor) -> Features:
    """Features for two quantities whose score covariance is not diagonal."""
    left_on_y = pt.maximum(on_y - on_both**2 / on_x, 0)
    return [pt.sqrt(on_x) * (x + on_both / on_x * y), pt.sqrt(left_on_y) * y]


FAMILIES: dict[type, Callable[..., Features]] = {
    pm.Normal: normal,
    pm.LogNormal: log_normal,
    pm.StudentT: student_t,
    pm.MvNormal: mv_normal,
    pm.Gamma: gamma,
    pm.Exponential: exponential,
    pm.Laplace: laplace,
    pm.Bernoulli: bernoulli,
    pm.Binomial: binomial,
    pm.Poisson: poisson,
}
