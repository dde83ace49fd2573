"""The engine's logp and gradient against PyMC's own, with all of PyMC's rewrites."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

from pymc_ssvn.model.engine import elementwise, tracing
from pymc_ssvn.model.engine.tape import Batch
from pymc_ssvn.model.graph.flags import PYTHON_MODE
from pymc_ssvn.model.graph.ops import core_of, own_name
from tests.helpers.judging import target_of
from tests.helpers.seeds import generator
from tests.model.graphs import CASES
from tests.model.graphs.parts import WIDE, X, real, score

BATCHES = 1, 3, 7  # the second is also a dimension of the data
FAR = 12  # times the usual spread, for the last rows
OF_OPS = [name for name in CASES if not name.startswith(("dist/", "gp/"))]


def pymcs_own(model, points):
    def at_points(graph):
        function = model.compile_fn(
            graph, inputs=model.value_vars, mode=PYTHON_MODE, on_unused_input="ignore"
        )
        return np.array([function(point) for point in points], dtype=float)

    logp = at_points(model.logp())
    try:
        gradient = at_points(model.dlogp(model.continuous_value_vars))
    except Exception:  # PyMC has none
        gradient = np.full((len(points), 1), np.nan)
    return np.where(np.isfinite(logp), logp, -np.inf), gradient


def compare(
    build,
    check_bounds=True,
    floatX="float64",
    data=None,
    spread=0.5,
    stretch=1,
    raw=False,
    may_overflow=False,
):
    """Returns the names of the Ops that the engine met with an input that varies."""
    met, by_node = set(), tracing.Tracer._node

    def noted(self, node, inputs):
        if any(isinstance(x, Batch) for x in inputs):
            met.add(own_name(core_of(getattr(node.op, "scalar_op", node.op))))
        return by_node(self, node, inputs)

    with (
        pytest.MonkeyPatch.context() as patch,
        pytensor.config.change_flags(floatX=floatX, cxx="", mode=PYTHON_MODE, traceback__limit=0),
        warnings.catch_warnings(action="ignore"),
    ):
        patch.setattr(tracing.Tracer, "_node", noted)
        for name in ("flat.rewrite_pregrad", "flat.stabilised") * raw:
            patch.setattr(f"pymc_ssvn.model.graph.{name}", lambda graph: graph)
        if raw:  # as prior draws are
            patch.setattr("pymc_ssvn.model.engine.function.stabilised", lambda graph: graph)
        with pm.Model(check_bounds=check_bounds) as model:
            build()
        target = target_of(model, point=(point := model.initial_point(random_seed=0)))
        layout = target.density.layout
        offsets = generator(1).normal(0, spread, (max(BATCHES), layout.dim))
        offsets[-2:] *= stretch
        position = layout.flatten(point) + offsets
        target.condition_on(target.density.graph.others.flatten(point))
        if data:
            pm.set_data(data, model=model)
            target.density.refresh()
        logp, gradient = pymcs_own(model, [point | layout.unflatten(x) for x in position])
        assert np.isfinite(logp).any() or may_overflow
        close = 1e-6 if floatX == "float64" else 1e-3
        for n in BATCHES:
            np.testing.assert_allclose(target.logp(position[:n]), logp[:n], close, close)
            ours, slope = target.gradient(position[:n])
            np.testing.assert_allclose(ours, logp[:n], close, close)
            if (usable := np.isfinite(logp[:n, None] + gradient[:n])).any():
                rough = close if target.has_gradient else 1e-2
                np.testing.assert_allclose(slope[usable], gradient[:n][usable], rough, rough)
        if target.has_gradient and (is_usable := np.isfinite(logp + gradient.sum(axis=1))).any():
            for force in target.forces()[1:]:  # the first is in single precision
                found = force.function(position)[is_usable]
                np.testing.assert_allclose(found, gradient[is_usable], close, close)
    return met


@cache
def compare_case(name):
    build, options = CASES[name]
    group = name.split("/")[0]
    return compare(build, stretch=FAR if group in ("dist", "transform") else 1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_engine_agrees_with_pymc(name):
    compare_case(name)


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


@pytest.mark.slow
def test_every_rule_has_a_case():
    ruled = {*tracing.RULES, *tracing.STACKED_RULES, *tracing.PRODUCTS}
    ruled |= {*elementwise.FOR_BATCHES, *elementwise.WITHOUT_UFUNC}
    in_this_pytensor = {kind.__name__ for kind in subclasses(pytensor.graph.op.Op)}
    met = set().union(*map(compare_case, OF_OPS))
    assert sorted((ruled & in_this_pytensor) - met) == []


def test_every_distribution_has_a_case():
    covered = {name.split("/")[1].split()[0] for name in CASES if name.startswith("dist/")}
    kinds = {name: getattr(pm, name) for name in pm.distributions.__all__}
    families = {name for name, kind in kinds.items() if hasattr(kind, "dist")}
    aliases_and_bases = {"Continuous", "Discrete", "Distribution", "DensityDist", "Lognormal"}
    assert families - aliases_and_bases - covered <= {
        "Simulator",
        "PolyaGamma",
    }  # refused; not installed


def test_every_transform_has_a_case():
    used = set()
    for name, (build, _) in CASES.items():
        if name.startswith("transform/") or "LKJCorr" in name or "Wishart" in name:
            with pm.Model() as model:
                build()
            used |= set(map(type, model.rvs_to_transforms.values()))
    public = [getattr(transforms, name) for name in transforms.__all__]
    kinds = {x if isinstance(x, type) else type(x) for x in public} - {transforms.Transform}
    assert not [kind for kind in kinds if not any(issubclass(x, kind) for x in used)]


UNARY = [
    pt.tanh,
    pt.softplus,
    pt.sigmoid,
    pt.square,
    lambda x: pt.log(1 - pt.sigmoid(x)),
    lambda x: pt.log(pt.exp(x).sum(0, keepdims=True)) - x,
    lambda x: x[::-1],
    lambda x: x[[2, 0, 2, 1]],
    lambda x: x.cumsum(1),
    lambda x: x - x.max(0),
    lambda x: x[1:3].inc(x[0]),
    lambda x: pt.special.softmax(x, axis=1),
    lambda x: X * x / 3,
    lambda x: (WIDE @ x.T).T[:, :3],
    lambda x: x.T.reshape((4, 3)),
]
BINARY = [
    pt.add,
    pt.sub,
    pt.mul,
    pt.logaddexp,
    lambda a, b: a / (1 + b**2),
    lambda a, b: pt.switch(X > 0, a, b),
    lambda a, b: pt.switch(X > 0, pt.softplus(-a), pt.softplus(b)),
    lambda a, b: pt.switch(a > 0.1, -b, b),
    lambda a, b: a @ (b.T @ b) / 4,
    lambda a, b: pt.concatenate([a[:1], b[1:]]),
]


@pytest.mark.parametrize("seed", range(20))
def test_random_graphs(seed):
    rng = generator(seed)

    def build():
        made = [real("x", (4, 3)), X + real("m")]
        for _ in range(8):
            operations, n = (UNARY, 1) if rng.random() < 0.5 else (BINARY, 2)
            operands = (made[i] for i in rng.integers(len(made), size=n))
            made.append(operations[rng.integers(len(operations))](*operands))
        score(*made[-3:])

    compare(build)
