"""`SSVN`, the step method: an adapter between `pm.sample` and the sampler."""

import inspect
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pymc.util import RandomGenerator, get_random_generator
from pymc.vartypes import discrete_types
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_ssvn.adapter import options, screen
from pymc_ssvn.adapter.request import Request, current_request, sample_arguments
from pymc_ssvn.adapter.run import Run
from pymc_ssvn.adapter.samplers import Samplers
from pymc_ssvn.adapter.sharing import SharedWarmUp
from pymc_ssvn.adapter.starts import Init, failure_to_start
from pymc_ssvn.adapter.statistics import BIAS_STATS, OF_NUTS, STATS, ModelStats
from pymc_ssvn.adapter.status import Status
from pymc_ssvn.core.messages import describe
from pymc_ssvn.core.problem import Method, Settings
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.laplace.tuning import check_structure
from pymc_ssvn.mixture.adaptation import floats_needed
from pymc_ssvn.model.backend import Backend
from pymc_ssvn.model.engine.derivatives import Curvature
from pymc_ssvn.model.graph.hierarchy import hierarchy_of
from pymc_ssvn.model.graph.layout import Layout, continuous_value_vars
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.modes.starts import NoFiniteStartError
from pymc_ssvn.recipe import MOST_WITHOUT_GRADIENT
from pymc_ssvn.stein.dynamics import CORRECTIONS
from pymc_ssvn.stein.solvers import SOLVERS
from pymc_ssvn.stein.update import SteinUpdate

_log = logging.getLogger("pymc_ssvn")

EXACT = "metropolis"
MOVES = {"auto": None} | {method.name.lower(): method for method in Method}
PROGRESS_COLUMNS = {"jump_acceptance": "Accepted"}
OWN_BACKEND = (
    "SSVN evaluates the model its own way, so pm.sample's `backend` or `compile_kwargs` does not "
    'apply to it. To choose, pass SSVN(compile_kwargs={"mode": ...}).'
)
CLIPPED = (
    "SSVN: PyMC applies the `transform=circular` of {names} on top of the default transform, which "
    "cuts off both ends of the range. Pass `default_transform=circular` instead."
)


class SSVN(BlockedStep):
    """An exact sampler whose proposals come from a stochastic Stein variational Newton ensemble.

    Parameters
    ----------
    vars : list of variables, optional
        The continuous variables to sample. By default, all of them.
    moves : {"auto", "mixture", "hmc", "laplace"}, default "auto"
        What makes the draws: independence steps from a mixture that the sSVN particles fit,
        Hamiltonian Monte Carlo, or one-block updates of a multilevel model by Laplace's method.
        "auto" follows a fixed recipe.
    n_particles : int, default 32
        The size of the ensemble. More find more modes and cover harder shapes.
    n_climbs : int, optional
        From how many prior draws the search for modes optimises. By default up to 2,000, and fewer
        as the model is costlier. A mode that a share p of them lead to needs about 3 / p.
    correction : {"metropolis", None, "drift", "damping"}, default "metropolis"
        The default gives exact draws. With the others, which are those of `sample_particles`,
        each draw is one sSVN update, the chain is one fixed particle, and the result is
        approximate.
    step_size : float, default 0.2
        The time step of the ensemble's sSVN update, at most 1. "drift" takes a tenth of it.
    damping : float, default 1e-4
        The update's Levenberg damping, relative to the ensemble's mean curvature.
    curvature : {"auto", "hessian", "gauss-newton"} or callable, default "auto"
        What stands in for minus the Hessian of logp. "auto" takes differences of gradients. A
        callable maps the flat vector of unconstrained values, in the order of `vars`, to a matrix.
    solver : {"auto", "cholesky", "cg"}, default "auto"
        How the update's linear system is solved. "auto" takes Cholesky up to 1,024 particles times
        dimensions, and wherever it costs less than the particles' gradients.
    init : {"auto", "jitter", "prior"} or an earlier result, default "auto"
        Where the search for modes starts: around the chain's initial point ("jitter"), at prior
        draws, at both and every scale between ("auto"), or at the draws of an earlier result.
    init_spread : float, default 2
        The half-width of the jitter, in the unconstrained space.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads the evaluations of a costly model over workers. Use it with ``cores=1``.
    checkpoint : path, optional
        A file that keeps every evaluation, so that a killed run resumes when it is run again.
    model : pymc.Model, optional
        By default, the model in context.
    rng : int or numpy.random.Generator, optional
        Only for calling `step` yourself; ``pm.sample`` uses its `random_seed`.
    compile_kwargs : dict, optional
        Passed on to PyTensor.
    initial_point : dict, optional
        A point that gives the variables' shapes. The model is not evaluated there.
    blocked : bool, default True
        If false, each variable gets an `SSVN` of its own.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=SSVN())
    """

    name = "ssvn"
    default_tune_steps = 100
    stats_dtypes_shapes = STATS

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        # PyMC's default would include the discrete variables.
        vars = continuous_value_vars(pm.modelcontext(options.get("model")), vars)
        return super().__new__(cls, vars, **options)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        moves: str = "auto",
        n_particles: int = 32,
        n_climbs: int | None = None,
        correction: str | None = EXACT,
        step_size: float = 0.2,
        damping: float = 1e-4,
        curvature: Curvature = "auto",
        solver: str = "auto",
        init: Any = "auto",
        init_spread: float = 2.0,
        executor: Any = None,
        checkpoint: str | os.PathLike | None = None,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: PointType | None = None,
        blocked: bool = True,
    ) -> None:
        options.check_count("n_particles", n_particles, least=2)
        if n_climbs is not None:
            options.check_count("n_climbs", n_climbs, least=1)
            if isinstance(init, str) and init == "jitter":
                raise ValueError('`n_climbs` counts prior draws, which init="jitter" does not use.')
        options.check_choice("correction", correction, [EXACT, *CORRECTIONS])
        options.check_choice("moves", moves, MOVES)
        if correction != EXACT and moves != "auto":
            raise ValueError(
                f"`moves` cannot apply with correction={correction!r}: each draw is an sSVN update."
            )
        options.check_number("step_size", step_size, most=1)
        options.check_number("damping", damping, zero=True)
        options.check_curvature(curvature, ["auto", "hessian", "gauss-newton"])
        options.check_choice("solver", solver, ["auto", *SOLVERS])
        options.check_compile_kwargs(compile_kwargs)
        self._model = model = pm.modelcontext(model)
        options.check_initial_point(initial_point, model)
        self.vars = continuous_value_vars(model, vars)
        point = model.initial_point(random_seed=0) if initial_point is None else initial_point
        layout = Layout(model, self.vars, point)
        options.check_dimension(layout.dim)
        options.check_climbs(n_climbs or 0, layout.dim)
        is_exact = correction == EXACT
        is_dense = not is_exact or moves == "mixture"
        dense = layout.dim if is_dense else min(layout.dim, MOST_WITHOUT_GRADIENT)
        used = "cholesky" if solver == "auto" and not is_exact else solver
        options.check_memory(n_particles, dense, used, floats_needed(n_particles, dense))

        self._has_mode = (compile_kwargs or {}).get("mode") is not None
        update = SteinUpdate(step_size, damping, used, None if is_exact else correction, is_exact)
        self.settings = Settings(n_particles, update, n_climbs, MOVES[moves])
        of_particles = {
            "n_particles": n_particles,
            "step_size": step_size,
            "damping": damping,
            "solver": solver,
            "curvature": curvature,
        }
        defaults = inspect.signature(SSVN.__init__).parameters
        given = [name for name, value in of_particles.items() if value != defaults[name].default]
        starts, shared = Init(init, init_spread, model, layout, point), SharedWarmUp()
        status = Status(shared.folder)
        backend = Backend(
            model, layout, point, curvature, executor, compile_kwargs, checkpoint, status.add_calls
        )
        self._target = shared.target = ModelTarget(backend)
        hierarchy = hierarchy_of(model, layout)
        if moves == "laplace":
            check_structure(self._target, hierarchy, layout.dim, layout.angles, backend.has_context)
        self._samplers = Samplers(self._target, starts, hierarchy, given, shared, status)
        self._model_stats = ModelStats(model, self._target, point)
        self._left_out = OF_NUTS if backend.has_context else set()
        if self._left_out or not is_exact:
            stats = STATS if is_exact else STATS | BIAS_STATS
            self.stats_dtypes_shapes = {x: stats[x] for x in stats if x not in self._left_out}
            self.stats_dtypes = [{name: kind[0] for name, kind in self.stats_dtypes_shapes.items()}]
        if not is_exact:
            _log.warning(f"SSVN: {describe(Trouble.APPROXIMATE)}")
        if layout.clipped:
            _log.warning(CLIPPED.format(names=layout.clipped))
        self.set_rng(rng if rng is None else get_random_generator(rng))

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a new chain. PyMC 5 calls this, and PyMC 6 calls `setup_chain`."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._run: Run | None = None
        self._lengths: dict[str, Any] = {}
        if self._samplers.in_main_process:  # any other has been told by `__getstate__`
            self._request = Request(has_seed=rng is not None)

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        self.set_rng(rng)
        self._lengths = {"tune": tune, "draws": draws}

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        if self._run is None:
            request = (current_request() or self._request)._replace(**self._lengths)
            self._target.begin_chain(point)
            self._run = Run(
                self._target,
                partial(self._samplers.new, settings=self.settings, rng=self.rng, request=request),
                point,
                self._model_stats.for_each_draw(),
                self._samplers.in_main_process,
                request.draws,
                lambda: self._samplers.chain == 0,
            )
        try:
            values, stats = self._run.next_draw(point, self.tune)
        except NoFiniteStartError:
            raise failure_to_start(self._target, point) from None
        for name in self._left_out:
            del stats[name]
        caller = sys._getframe(1)
        is_compound = isinstance(caller.f_locals.get("self"), CompoundStep)
        earlier = caller.f_locals.get("stats", []) if is_compound else []
        return point | values, [self._run.in_compound(stats, earlier)]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        discrete = var.type.dtype in discrete_types
        return Competence.INCOMPATIBLE if discrete else Competence.COMPATIBLE

    def _begin_run(self) -> None:
        """Clear what the last run left, so that the chains from here on may share a warm-up."""
        screen.FILTER.new_run()
        self._samplers.status.clear()
        self._samplers.shared.new_run()
        asked = sample_arguments().get("compile_kwargs") or {}
        if asked.get("mode") is not None and not self._has_mode:
            _log.info(OWN_BACKEND)

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list[float]]]:
        self._begin_run()  # PyMC calls this as a run starts, even with no bar
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in PROGRESS_COLUMNS.items()
        ]
        first_values = {stat: [0.0] * n_chains for stat in PROGRESS_COLUMNS}
        return [*self._samplers.status.columns(), *columns], first_values

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        def update(stats: dict) -> dict:
            is_failing = stats["trouble"] not in (0, Trouble.APPROXIMATE)
            return {stat: stats[stat] for stat in PROGRESS_COLUMNS} | {"failing": is_failing}

        return (update,)

    # BlockedStep would pickle the constructor's arguments, and an executor cannot be pickled.
    def __getnewargs_ex__(self) -> tuple[tuple[Any], dict[str, Any]]:
        return (self.vars,), {"model": self._model}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not key.endswith("__newargs")}
        return state | {"_run": None, "_request": current_request() or self._request}
