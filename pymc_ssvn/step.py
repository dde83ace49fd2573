"""`SSVN`, the step method, with its two ways into the sampler."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import RandomGenerator, get_random_generator
from pymc.vartypes import discrete_types
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_ssvn.core.messages import describe
from pymc_ssvn.core.problem import FailedWarmUpError, Method, Settings
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.methods.laplace.tuning import check_structure
from pymc_ssvn.methods.mixture.adaptation import floats_needed
from pymc_ssvn.model import options, own_run, screen
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.model.engine.derivatives import Curvature
from pymc_ssvn.model.graph.changes import Definition
from pymc_ssvn.model.graph.layout import Layout, check_all_are_sampled, continuous_value_vars
from pymc_ssvn.model.graph.points import InitialPoints
from pymc_ssvn.model.pm_sample import forks
from pymc_ssvn.model.pm_sample.frame import Call, current_call
from pymc_ssvn.model.pm_sample.handover import Handover, declared_stats
from pymc_ssvn.model.pm_sample.sharing import SharedWarmUp
from pymc_ssvn.model.pm_sample.status import Status
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.stein.dynamics import CORRECTIONS
from pymc_ssvn.stein.solvers import SOLVERS
from pymc_ssvn.stein.update import SteinUpdate
from pymc_ssvn.warmup.survey import MOST_WITHOUT_GRADIENT

_log = logging.getLogger("pymc_ssvn")

EXACT = "metropolis"
MOVES = {"auto": None} | {method.name.lower(): method for method in Method}
PROGRESS_COLUMNS = {"jump_acceptance": "Accepted"}
OWN_BACKEND = (
    "SSVN evaluates the model its own way, so pm.sample's `backend` or `compile_kwargs` does not "
    'apply to it. To choose, pass SSVN(compile_kwargs={"mode": ...}).'
)
NOT_ALL = (
    "`SSVN.sample` needs a step for all the variables, and this one leaves out {names}. Use "
    "pm.sample(step=...), which gives those a step of their own."
)
CLIPPED = (
    "SSVN: PyMC applies the `transform=circular` of {names} on top of the default transform, which "
    "cuts off both ends of the range. Pass `default_transform=circular` instead."
)


class SSVN(BlockedStep):
    """An exact sampler that searches for modes, picks a method to suit, and checks its draws.

    Pass it to ``pm.sample``, or call its own `sample`. Small, curved or gradient-free models get
    proposals that stochastic Stein variational Newton (sSVN) particles have fitted. Larger ones get
    Hamiltonian Monte Carlo, or proposals from Laplace's approximation.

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
        From how many prior draws the search for modes maximises logp. By default 100 to 2,000:
        fewer as the model is costlier. A mode that a share p of them lead to needs about 3 / p.
        Under 100 asks for a short search, for which `diagnose` does not vouch.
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
        draws, or at both and every scale between ("auto"). The draws of an earlier result shorten
        tuning, and the search still starts from the prior too.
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
    stats_dtypes_shapes = declared_stats(is_exact=True, is_compound=False)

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
        self._definition, self._initial_points = Definition(model), InitialPoints(model)
        point = self._initial_points() if initial_point is None else initial_point
        layout, is_exact = Layout(model, self.vars, point), correction == EXACT
        options.check_dimension(layout.dim)
        options.check_climbs(n_climbs or 0, layout.dim)
        is_dense = not is_exact or moves == "mixture"
        dense = layout.dim if is_dense else min(layout.dim, MOST_WITHOUT_GRADIENT)
        used = "cholesky" if solver == "auto" and not is_exact else solver
        options.check_memory(n_particles, dense, used, floats_needed(n_particles, dense))

        unusual = _unusual(
            n_particles=n_particles,
            step_size=step_size,
            damping=damping,
            solver=solver,
            curvature=curvature,
        )
        self.settings = Settings(
            n_particles,
            SteinUpdate(step_size, damping, used, None if is_exact else correction, is_exact),
            n_climbs,
            MOVES[moves],
            options.init_of(init, init_spread, model, layout, point),
            is_exact,
            unusual=unusual,
        )
        self._density = density = ModelDensity(
            model, self.vars, point, curvature, compile_kwargs, rowwise=checkpoint is not None
        )
        self._evaluator = evaluator = Evaluator(density, executor, checkpoint)
        if moves == "laplace":
            structure = density.hierarchy, layout.dim, layout.angles, evaluator.is_conditional
            check_structure(evaluator, *structure)
        if not is_exact:
            _log.warning(f"SSVN: {describe(Trouble.APPROXIMATE)}")
        if layout.clipped:
            _log.warning(CLIPPED.format(names=layout.clipped))

        self._has_mode = (compile_kwargs or {}).get("mode") is not None
        self._shared = SharedWarmUp(evaluator)
        self._status = Status(self._shared.folder)
        self.stats_dtypes_shapes = declared_stats(is_exact, evaluator.is_conditional)
        self.stats_dtypes = [{name: kind[0] for name, kind in self.stats_dtypes_shapes.items()}]
        self.set_rng(rng if rng is None else get_random_generator(rng))

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        cores: int | None = None,
        random_seed: RandomGenerator = None,
        progressbar: bool = True,
        initvals: Mapping[Any, Any] | None = None,
    ) -> ArviZData:
        """Sample the model without ``pm.sample``, which is quicker, above all for refits.

        It warms up once, and moves all the chains in one batch. Ctrl-C keeps the finished draws.

        Parameters
        ----------
        draws, chains : int
            How many draws each chain makes, and how many chains there are.
        cores : int, optional
            The threads that share a large batch; by default up to 4. The draws do not depend on
            it. A black box is never called from threads, so give `SSVN` an `executor` for that.
        random_seed, progressbar, initvals
            As for ``pm.sample``. `initvals` is one dict.

        Returns
        -------
        ArviZ data
            The groups, variables and coordinates that ``pm.sample`` returns.

        Examples
        --------
        >>> step = SSVN(model=model)
        >>> for y in data_sets:
        ...     pm.set_data({"y": y}, model=model)
        ...     idata = step.sample()
        """
        options.check_count("draws", draws, least=1)
        options.check_count("chains", chains, least=1)
        options.check_count("cores", cores := own_run.usual_cores() if cores is None else cores, 1)
        self._definition.check(self._model)
        if self._density.graph.others.variables:
            check_all_are_sampled(self._model, "`SSVN.sample`")
            raise ValueError(NOT_ALL.format(names=self._density.graph.others.names))
        rng = get_random_generator(random_seed, copy=False)
        point = self._initial_points(options.initvals_of(initvals, self._model))
        if random_seed is None and (checkpoint := self._evaluator.calls.checkpoint):
            rng = checkpoint.resumed(rng)
        self._evaluator.calls.n_threads = cores
        return own_run.sample(
            self._density, self._evaluator, self.settings, point, draws, chains, rng, progressbar
        )

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a new chain. PyMC 5 calls this, and PyMC 6 calls `setup_chain`."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._handover: Handover | None = None
        self._lengths: dict[str, Any] = {}
        if self._status.is_in_main_process:  # any other has been told by `__getstate__`
            self._call = Call(has_seed=rng is not None)

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        self.set_rng(rng)
        self._lengths = {"tune": tune, "draws": draws}

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        try:
            if self._handover is None:
                self._check_model()
                if (
                    self._density.uses_jax
                    and forks.is_forked()
                    and not self._status.is_in_main_process
                ):
                    raise RuntimeError(forks.IN_A_FORK)
                call = (current_call() or self._call)._replace(**self._lengths)
                self._handover = Handover(
                    self._density,
                    self._evaluator,
                    self.settings,
                    self._shared,
                    self._status,
                    call,
                    self.rng,
                    point,
                )
            values, stats = self._handover.next_draw(point, self.tune)
        except FailedWarmUpError as error:
            raise self._density.explained(error, self._evaluator, point) from None
        return point | values, [stats]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        discrete = var.type.dtype in discrete_types
        return Competence.INCOMPATIBLE if discrete else Competence.COMPATIBLE

    def _check_model(self) -> None:
        """Refuse to sample if our model has changed, or `pm.sample` was given another."""
        self._definition.check(self._model)
        if (call := current_call()) and self._is_in(call.step):
            self._definition.check(call.model)

    def _is_in(self, step: Any) -> bool:
        return step is self or any(map(self._is_in, getattr(step, "methods", ())))

    def _begin_run(self) -> None:
        """Clear what the last run left, so that the chains from here on may share a warm-up."""
        self._check_model()
        if self._density.uses_jax:
            forks.sample_in_this_process()
        screen.begin_pm_sample()
        self._status.clear()
        self._shared.new_run()
        if (call := current_call()) and call.has_backend and not self._has_mode:
            _log.info(OWN_BACKEND)

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list[float]]]:
        self._begin_run()  # PyMC calls this as a run starts, even with no bar
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in PROGRESS_COLUMNS.items()
        ]
        first_values = {stat: [0.0] * n_chains for stat in PROGRESS_COLUMNS}
        return [*self._status.columns(), *columns], first_values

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
        call = (current_call() or self._call)._replace(step=None, model=None)
        return state | {"_handover": None, "_call": call}


def _unusual(**values: Any) -> tuple[str, ...]:
    """Name those of these options that are not at their defaults."""
    defaults = inspect.signature(SSVN.__init__).parameters
    return tuple(name for name, value in values.items() if value != defaults[name].default)
