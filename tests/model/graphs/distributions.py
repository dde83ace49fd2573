"""Distributions, transforms and Gaussian processes. A continuous family is also a prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms as tr
from scipy.sparse import csr_matrix

from tests.model.graphs.parts import (
    COUNTS,
    COV,
    GRID,
    GROUP,
    POSITIVE,
    RING,
    SHARES,
    WIDE,
    X,
    Y,
    add,
    cov,
    cuts,
    pos,
    real,
    score,
    simplex,
    spd,
    unit,
)


def family(name, parameters, data, prior):
    def build():
        kind, given = getattr(pm, name.split()[0]), parameters()
        if data is not None:
            kind("y", **given, observed=data)
        if prior:
            kind("x", **given, shape=np.shape(data) if data is not None else None)

    return build


def scaled():
    return {"mu": real(shape=4), "sigma": pos()}


def shaped():
    return {"alpha": pos("a", 4), "beta": pos("b")}


def bounded(dist, **limits):
    return lambda: {"dist": dist(), **limits}


def normal():
    return pm.Normal.dist(real(), pos())


def walk():
    return {"init_dist": pm.Normal.dist(0, 2)}


def vector_walk():
    start = pm.MvNormal.dist(np.zeros(3), COV)
    return {"mu": real(shape=3), "init_dist": start}


CONTINUOUS = {
    "AsymmetricLaplace": (lambda: {"kappa": pos("k"), "mu": real(), "b": pos()}, Y),
    "Beta": (shaped, SHARES),
    "Cauchy": (lambda: {"alpha": real(), "beta": pos()}, Y),
    "ChiSquared": (lambda: {"nu": pos()}, POSITIVE),
    "ExGaussian": (lambda: scaled() | {"nu": pos("n")}, Y),
    "Exponential": (lambda: {"lam": pos()}, POSITIVE),
    "Flat": (dict, Y),
    "Gamma": (shaped, POSITIVE),
    "Gumbel": (lambda: {"mu": real(), "beta": pos()}, Y),
    "HalfCauchy": (lambda: {"beta": pos()}, POSITIVE),
    "HalfFlat": (dict, POSITIVE),
    "HalfNormal": (lambda: {"sigma": pos()}, POSITIVE),
    "HalfStudentT": (lambda: {"nu": pos("n"), "sigma": pos()}, POSITIVE),
    "Interpolated": (lambda: {"x_points": GRID, "pdf_points": np.exp(-(GRID**2))}, None),
    "InverseGamma": (shaped, POSITIVE),
    "Kumaraswamy": (lambda: {"a": pos("a"), "b": pos("b")}, SHARES),
    "Laplace": (lambda: {"mu": real(), "b": pos()}, Y),
    "LogNormal": (scaled, POSITIVE),
    "Logistic": (lambda: {"mu": real(), "s": pos()}, Y),
    "LogitNormal": (scaled, SHARES),
    "Moyal": (scaled, Y),
    "Normal": (scaled, Y),
    "Pareto": (lambda: {"alpha": pos(), "m": unit()}, 1 + POSITIVE),
    "Rice": (lambda: {"nu": pos("n"), "sigma": pos()}, POSITIVE),
    "SkewNormal": (lambda: scaled() | {"alpha": real("a")}, Y),
    "SkewStudentT": (lambda: scaled() | {"a": pos("a"), "b": pos("b")}, Y),
    "StudentT": (lambda: scaled() | {"nu": pos("n")}, Y),
    "Triangular": (lambda: {"lower": -pos(), "c": unit(), "upper": 1 + pos("u")}, SHARES),
    "TruncatedNormal": (lambda: scaled() | {"lower": -pos("l"), "upper": 2}, SHARES),
    "Uniform": (lambda: {"lower": real() - 0.2, "upper": 1 + pos()}, SHARES),
    "VonMises": (lambda: {"mu": real(), "kappa": pos()}, Y),
    "Wald": (lambda: {"mu": pos("m"), "lam": pos()}, POSITIVE),
    "Weibull": (shaped, POSITIVE),
    "CAR": (lambda: {"mu": real(shape=4), "W": RING, "alpha": unit(), "tau": pos()}, Y),
    "ICAR": (lambda: {"W": RING, "sigma": pos()}, Y),
    "Dirichlet": (lambda: {"a": pos("a", 3)}, np.exp(X) / np.exp(X).sum(1, keepdims=True)),
    "KroneckerNormal": (
        lambda: {"mu": real(shape=6), "covs": [spd(real("A", (2, 2))), COV], "sigma": pos()},
        X.reshape(2, 6),
    ),
    "LKJCorr": (lambda: {"n": 3, "eta": 2}, None),
    "MatrixNormal": (
        lambda: {"mu": X / 2, "rowcov": spd(real("A", (4, 4))), "colcov": COV * pos()},
        X,
    ),
    "MvNormal cov": (lambda: {"mu": real(shape=3), "cov": spd(real("A", (3, 3)))}, X),
    "MvNormal tau": (lambda: {"mu": real(shape=3), "tau": spd(real("A", (3, 3)))}, X),
    "MvNormal stacked": (lambda: {"mu": real(shape=3), "cov": spd(real("A", (4, 3, 3)))}, X),
    "MvNormal upper": (
        lambda: {"mu": X, "chol": pt.triu(real("A", (3, 3))) + 3 * np.eye(3), "lower": False},
        X / 2,
    ),
    "MvStudentT": (lambda: {"nu": pos(), "mu": real(shape=3), "scale": COV * pos("k")}, X),
    "StickBreakingWeights": (lambda: {"alpha": pos(), "K": 3}, np.arange(1, 5) / 10),
    "Wishart": (lambda: {"nu": 5, "V": spd(real("A", (3, 3)))}, COV),
    "ZeroSumNormal": (lambda: {"sigma": pos(), "n_zerosum_axes": 1}, X - X.mean(1, keepdims=True)),
    "AR": (lambda: walk() | {"rho": real("r", 3), "sigma": pos(), "constant": True}, WIDE[:, 0]),
    "EulerMaruyama": (
        lambda: walk() | {"dt": 0.1, "sde_fn": lambda x, a: (-a * x, a), "sde_pars": (pos(),)},
        Y,
    ),
    "GARCH11": (lambda: {"omega": pos(), "alpha_1": unit(), "beta_1": 0.1, "initial_vol": 1.0}, Y),
    "GaussianRandomWalk": (lambda: walk() | {"mu": real(), "sigma": pos()}, X),
    "RandomWalk": (lambda: walk() | {"innovation_dist": pm.Laplace.dist(real(), pos())}, Y),
    "MvGaussianRandomWalk": (lambda: vector_walk() | {"cov": COV * pos()}, X),
    "MvStudentTRandomWalk": (lambda: vector_walk() | {"nu": pos(), "scale": COV}, X),
    "NormalMixture": (lambda: {"w": simplex(), "mu": real(shape=3), "sigma": pos("s", 3)}, Y),
    "Mixture list": (
        lambda: {"w": simplex(2), "comp_dists": [normal(), pm.StudentT.dist(pos("n"))]},
        Y,
    ),
    "Mixture multivariate": (
        lambda: {"w": simplex(2), "comp_dists": pm.MvNormal.dist(real(shape=(2, 3)), COV)},
        X,
    ),
    "Truncated Gumbel": (bounded(lambda: pm.Gumbel.dist(real(), pos()), lower=0, upper=1), SHARES),
}
LIKELIHOODS = {
    "Bernoulli p": (lambda: {"p": unit()}, COUNTS % 2),
    "Bernoulli logit": (lambda: {"logit_p": X @ real(shape=3)}, COUNTS % 2),
    "Bernoulli probit": (lambda: {"p": pm.math.invprobit(X @ real(shape=3))}, COUNTS % 2),
    "BetaBinomial": (lambda: shaped() | {"n": 5}, COUNTS),
    "Binomial": (lambda: {"n": 3, "logit_p": real(shape=4)}, COUNTS),
    "Categorical p": (lambda: {"p": simplex()}, GROUP),
    "Categorical logit": (lambda: {"logit_p": real(shape=(4, 3))}, GROUP),
    "DiracDelta": (lambda: {"c": pt.floor(unit())}, np.zeros(4)),
    "DirichletMultinomial": (lambda: {"n": 6, "a": pos("a", 4)}, COUNTS),
    "DiscreteUniform": (lambda: {"lower": 0, "upper": 2 + 2 * pos()}, COUNTS),
    "DiscreteWeibull": (lambda: {"q": unit(), "beta": pos()}, COUNTS),
    "Geometric": (lambda: {"p": unit()}, COUNTS + 1),
    "HyperGeometric": (lambda: {"N": 20 + 5 * pos(), "k": 8, "n": 5}, COUNTS),
    "Multinomial": (lambda: {"n": 6, "p": simplex(4)}, COUNTS),
    "NegativeBinomial": (lambda: {"mu": pos("m", 4), "alpha": pos()}, COUNTS),
    "OrderedLogistic": (lambda: {"eta": real(shape=4), "cutpoints": cuts()}, COUNTS),
    "OrderedMultinomial": (lambda: {"eta": real(), "cutpoints": cuts(), "n": 6}, COUNTS),
    "OrderedProbit": (lambda: {"eta": real(shape=4), "cutpoints": cuts()}, COUNTS),
    "Poisson": (lambda: {"mu": pt.exp(X @ real(shape=3))}, COUNTS),
    "HurdleGamma": (lambda: shaped() | {"psi": unit()}, COUNTS * 0.7),
    "HurdleLogNormal": (lambda: scaled() | {"psi": unit()}, COUNTS * 0.7),
    "HurdleNegativeBinomial": (lambda: {"psi": unit(), "mu": pos("m"), "alpha": pos()}, COUNTS),
    "HurdlePoisson": (lambda: {"psi": unit(), "mu": pos()}, COUNTS),
    "ZeroInflatedBinomial": (lambda: {"psi": unit("q"), "n": 3, "p": unit()}, COUNTS),
    "ZeroInflatedNegativeBinomial": (
        lambda: {"psi": unit(), "mu": pos("m"), "alpha": pos()},
        COUNTS,
    ),
    "ZeroInflatedPoisson": (lambda: {"psi": unit(), "mu": pos()}, COUNTS),
    "Censored Normal": (bounded(normal, lower=0, upper=3), COUNTS * 1.0),
    "Censored Weibull": (
        bounded(lambda: pm.Weibull.dist(**shaped()), lower=None, upper=4),
        COUNTS + 1.0,
    ),
    "Censored Gamma": (bounded(lambda: pm.Gamma.dist(2, pos()), lower=None, upper=4), COUNTS + 1.0),
    "Censored Poisson": (bounded(lambda: pm.Poisson.dist(pos()), lower=None, upper=3), COUNTS),
    "Truncated Gamma": (bounded(lambda: pm.Gamma.dist(pos("a"), pos()), lower=0, upper=1), SHARES),
    "Truncated StudentT": (
        bounded(lambda: pm.StudentT.dist(4, mu=real()), lower=0, upper=1),
        SHARES,
    ),
    "Truncated Poisson": (bounded(lambda: pm.Poisson.dist(pos()), lower=1), COUNTS + 1),
}
add("dist", {k: family(k, *v, k != "Wishart") for k, v in CONTINUOUS.items()})
add("dist", {k: family(k, *v, False) for k, v in LIKELIHOODS.items()})
add(
    "dist",
    {
        "LKJCholeskyCov": lambda: pm.MvNormal(
            "y",
            0,
            chol=pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0],
            observed=X,
        ),
        "WishartBartlett": lambda: score(pm.WishartBartlett("W", COV, 5)),
        "CAR sparse": lambda: pm.CAR("x", np.zeros(4), csr_matrix(RING * 1.0), unit(), pos()),
        "CustomDist logp": lambda: pm.CustomDist(
            "y", real(), logp=lambda v, m: -abs(v - m), observed=Y
        ),
        "CustomDist dist": lambda: pm.CustomDist(
            "y",
            real(),
            dist=lambda m, size: pt.exp(pm.Normal.dist(m, size=size)),
            observed=POSITIVE,
        ),
        "imputed": lambda: pm.Normal(
            "y", real(shape=3), pos(), observed=np.where(X > 0.5, np.nan, X)
        ),
        "discrete index": lambda: pm.Normal(
            "y",
            real(shape=3)[pm.Categorical("k", [0.2, 0.5, 0.3], shape=4, initval=GROUP)],
            observed=Y,
        ),
        "switchpoint": lambda: pm.Poisson(
            "y",
            pt.switch(pm.DiscreteUniform("k", 0, 3) >= np.arange(4), pos("a"), pos()),
            observed=COUNTS,
        ),
    },
)


def transformed(transform, start, kind=pm.Normal, **given):
    return lambda: score(
        kind("x", **given, shape=np.shape(start), default_transform=transform, initval=start)
    )


THIRDS = np.tile([0.2, 0.3, 0.5], (4, 1))
add(
    "transform",
    {
        "log": transformed(tr.log, THIRDS),
        "logodds": transformed(tr.logodds, THIRDS),
        "log_exp_m1": transformed(tr.log_exp_m1, THIRDS),
        "ordered": transformed(tr.ordered, THIRDS),
        "ordered positive descending": transformed(tr.Ordered(True, False), THIRDS[:, ::-1]),
        "simplex": transformed(tr.simplex, THIRDS, pm.Dirichlet, a=np.ones(3)),
        "sum_to_1": transformed(tr.sum_to_1, THIRDS),
        "circular": transformed(tr.circular, THIRDS),
        "interval": transformed(
            tr.Interval(bounds_fn=lambda *_: (np.array([0, -np.inf, 0]), np.array([1, 1, np.inf]))),
            THIRDS,
        ),
        "chain": transformed(tr.Chain([tr.log, tr.ordered]), THIRDS),
        "cholesky packed": transformed(tr.CholeskyCovPacked(3), np.ones(6)),
        "zero sum": lambda: score(pm.ZeroSumNormal("x", shape=(4, 3), n_zerosum_axes=2)),
        "none": transformed(None, THIRDS + 1, pm.Gamma, alpha=2, beta=1),
    },
)


def kernel(dim=1):
    return pos("k") * cov.Matern52(dim, pos("l"))


def marginal(make, x=X[:, :1], y=Y):
    return lambda: pm.gp.Marginal(cov_func=make()).marginal_likelihood("y", x, y, pos())


def approximate(approx):
    return lambda: pm.gp.MarginalApprox(cov_func=kernel(), approx=approx).marginal_likelihood(
        "y", X[:, :1], GRID[::3, None], Y, pos()
    )


def pair():
    return [cov.ExpQuad(1, pos("l")), cov.Matern32(1, pos("k"))]


AXES = [X[:, :1], GRID[::3, None]]
add(
    "gp",
    {
        "Marginal": marginal(kernel),
        "Marginal 30 points": marginal(kernel, WIDE.reshape(30, 2)[:, :1], WIDE.ravel()[:30]),
        "Marginal kernels": marginal(
            lambda: (
                cov.RatQuad(3, pos("a"), pos("l", 3)) * cov.Periodic(3, pos("t"), 1.0)
                + cov.Linear(3, real())
                + cov.Cosine(3, pos("c"), active_dims=[0])
            ),
            X,
        ),
        "Coregion": marginal(
            lambda: cov.Coregion(1, W=real("W", (3, 2)), kappa=pos("k", 3)), GROUP[:, None] * 1.0
        ),
        "MarginalApprox FITC": approximate("FITC"),
        "MarginalApprox VFE": approximate("VFE"),
        "Latent": lambda: score(pm.gp.Latent(cov_func=kernel()).prior("f", X[:, :1])),
        "Latent centred": lambda: score(
            pm.gp.Latent(cov_func=kernel()).prior("f", X[:, :1], reparameterize=False)
        ),
        "TP": lambda: score(pm.gp.TP(scale_func=kernel(), nu=4).prior("f", X[:, :1])),
        "HSGP": lambda: score(pm.gp.HSGP([3, 4], c=1.5, cov_func=kernel(2)).prior("f", X[:, :2])),
        "HSGPPeriodic": lambda: score(
            pm.gp.HSGPPeriodic(4, pos(), cov_func=cov.Periodic(1, 2.0, pos("l"))).prior(
                "f", X[:, :1]
            )
        ),
        "LatentKron": lambda: score(pm.gp.LatentKron(cov_funcs=pair()).prior("f", AXES)),
        "MarginalKron": lambda: pm.gp.MarginalKron(cov_funcs=pair()).marginal_likelihood(
            "y", AXES, X.ravel(), pos()
        ),
    },
)
