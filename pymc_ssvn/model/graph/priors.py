"""Whether a model's priors are normalised, which the marginal likelihood needs."""

from collections.abc import Iterator

import pymc as pm
from pymc.distributions import SymbolicRandomVariable
from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_ssvn.model.graph.layout import transform_links

FLAT = (pm.Flat, pm.HalfFlat, pm.ICAR)
# The tests integrate each of these. PyMC drops a constant from some others, such as CAR.
NORMALISED = (
    pm.AR,
    pm.AsymmetricLaplace,
    pm.Beta,
    pm.Cauchy,
    pm.Dirichlet,
    pm.ExGaussian,
    pm.Exponential,
    pm.Gamma,
    pm.Gumbel,
    pm.HalfCauchy,
    pm.HalfNormal,
    pm.HalfStudentT,
    pm.InverseGamma,
    pm.Kumaraswamy,
    pm.Laplace,
    pm.Logistic,
    pm.LogitNormal,
    pm.LogNormal,
    pm.MatrixNormal,
    pm.Mixture,
    pm.Moyal,
    pm.MvNormal,
    pm.MvStudentT,
    pm.Normal,
    pm.Pareto,
    pm.RandomWalk,
    pm.Rice,
    pm.SkewNormal,
    pm.SkewStudentT,
    pm.StickBreakingWeights,
    pm.StudentT,
    pm.Triangular,
    pm.Truncated,
    pm.TruncatedNormal,
    pm.Uniform,
    pm.VonMises,
    pm.Wald,
    pm.Weibull,
    pm.ZeroSumNormal,
)


def flat_priors(model: pm.Model) -> list[str]:
    """The variables whose prior is flat, or is built from a flat distribution."""
    return [
        rv.name
        for rv in model.free_RVs
        if any(isinstance(op, FLAT) for op in _distributions(model, rv))
    ]


def ordered_priors(model: pm.Model) -> list[str]:
    """The variables with an ordering, which cuts a prior that PyMC does not renormalise."""
    return [
        rv.name
        for rv in model.free_RVs
        if any(isinstance(link, Ordered) for link in transform_links(model, rv))
    ]


def unverified_priors(model: pm.Model) -> list[str]:
    """The variables with a distribution or a transform that is not known to be normalised."""
    return [
        rv.name
        for rv in model.free_RVs
        if not all(map(_is_normalised, _distributions(model, rv)))
        or not all(type(link).__module__.startswith("pymc.") for link in transform_links(model, rv))
    ]


def _is_normalised(op: Op) -> bool:
    """Whether a distribution is known to integrate to 1.

    PyMC 6 may build a LogitNormal as a CustomDist, which only its name gives away.
    """
    by_name = isinstance(op, SymbolicRandomVariable) and type(op).__name__ == "LogitNormal"
    return by_name or isinstance(op, NORMALISED)


def _distributions(model: pm.Model, rv: Variable) -> Iterator[Op]:
    """The variable's own distribution, and any that it is built from, as a mixture is."""
    others = set(model.basic_RVs) - {rv}
    for var in ancestors([rv], blockers=others):
        if var.owner is not None and var not in others:
            op = getattr(var.owner.op, "core_op", var.owner.op)  # `pymc.dims` wraps each
            if var is rv or isinstance(op, RandomVariable | SymbolicRandomVariable):
                yield op
                yield from filter(None, [getattr(op, "base_rv_op", None)])  # of a Truncated
