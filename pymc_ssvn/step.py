"""`SSVN`, the step method: an adapter between `pm.sample` and the sampler."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import RandomGenerator, get_random_generator
from pymc.vartypes import discrete_types
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_ssvn.adapter import options, screen
from pymc_ssvn.adapter.initialisation import Initialisation
from pymc_ssvn.adapter.request import Request, current_request
from pymc_ssvn.adapter.run import Run
from pymc_ssvn.adapter.sharing import SharedWarmUp, warm_up_seed
from pymc_ssvn.adapter.status import Status
from pymc_ssvn.core.troubles import Trouble, describe, name_code
from pymc_ssvn.model.engine.derivatives import Curvature
from pymc_ssvn.model.graph.layout import Layout, continuous_value_vars
from pymc_ssvn.model.graph.priors import has_evidence, unverified_priors
from pymc_ssvn.model.graph.scales import levels_of
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.flow import FlowSampler
from pymc_ssvn.sampler.pool_adaptation import MOST_DIMENSIONS, floats_needed
from pymc_ssvn.sampler.problem import Problem
from pymc_ssvn.sampler.sampler import Sampler
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.warm_up import WarmUp, warm_up
from pymc_ssvn.search.start import NoFiniteStartError
from pymc_ssvn.stein.dynamics import CORRECTIONS
from pymc_ssvn.stein.solvers import SOLVERS
from pymc_ssvn.stein.update import SteinUpdate
from pymc_ssvn.stein.whitened import unattended

_log = logging.getLogger("pymc_ssvn")

EXACT = "metropolis"
PROGRESS_COLUMNS = {"jump_acceptance": "Jump accept"}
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
    n_particles : int, default 32
        The size of the ensemble. More find more modes and cover harder shapes.
    n_climbs : int, optional
        From how many prior draws the search for modes climbs. By default up to 2,000, and fewer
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
        What stands in for minus the Hessian of logp. "auto" tries it with and without the cross
        terms that make it indefinite. A callable maps the flat vector of unconstrained values, in
        the order of `vars`, to a matrix.
    solver : {"auto", "cholesky", "cg"}, default "auto"
        How the update's linear system is solved. "auto" takes the faster for the size.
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
    stats_dtypes_shapes: dict[str, tuple[type, list | None]] = {  # noqa: RUF012
        "lp": (np.float64, []),
        "jump_acceptance": (np.float64, []),
        "local_acceptance": (np.float64, []),
        "n_logp": (np.int64, []),
        "n_grad": (np.int64, []),
        "n_hessian": (np.int64, []),
        "draws_since_move": (np.int64, []),
        "diverging": (bool, []),
        "n_divergent": (np.int64, []),
        "log_excess": (np.float64, []),
        "log_mean_weight": (np.float64, []),
        "log_bridge_weight": (np.float64, []),
        "chain_kind": (np.int64, []),
        "ensemble_lp": (np.float64, []),
        "pool_size": (np.int64, []),
        "pool_efficiency": (np.float64, []),
        "pool_thin_mass": (np.float64, []),
        "mode": (np.int64, []),
        "n_modes": (np.int64, []),
        "n_climbs": (np.int64, []),
        "n_screened": (np.int64, []),
        "n_held": (np.int64, []),
        "missable_share": (np.float64, []),
        "trouble": (np.int64, []),
        "trouble_variable": (np.int64, []),
        "unverified_prior": (np.int64, []),
        "warning": (SamplerWarning, None),
    }

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        if vars is None:  # PyMC's default would include the discrete variables
            vars = continuous_value_vars(pm.modelcontext(options.get("model")), None)
        return super().__new__(cls, vars, **options)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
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
        options.check_number("step_size", step_size, most=1)
        options.check_number("damping", damping, zero=True)
        options.check_curvature(curvature, ["auto", "hessian", "gauss-newton"])
        options.check_choice("solver", solver, ["auto", *SOLVERS])
        self._model = model = pm.modelcontext(model)
        self.vars = continuous_value_vars(model, vars)
        point = model.initial_point(random_seed=0) if initial_point is None else initial_point
        layout = Layout(model, self.vars, point)
        options.check_dimension(layout.dim)
        self._dynamics = (
            None if correction == EXACT else unattended(correction, step_size, damping, solver)
        )
        dense = layout.dim if self._dynamics else min(layout.dim, MOST_DIMENSIONS)
        used = self._dynamics.solver if self._dynamics else solver
        options.check_memory(n_particles, dense, used, floats_needed(n_particles, dense))

        self.settings = Settings(n_particles, SteinUpdate(step_size, damping, solver), n_climbs)
        self._shared = SharedWarmUp()
        self._status = Status(self._shared.folder)
        self._initialisation = Initialisation(init, init_spread, model, layout, point)
        self._target = self._shared.target = ModelTarget(
            model,
            layout,
            point,
            curvature,
            executor,
            compile_kwargs,
            checkpoint,
            self._status.add_calls,
        )
        self._levels = levels_of(model, layout)
        self._fixed_stats = self._evidence_stats(point)
        if self._target.is_conditional:  # PyMC would stack it with NUTS's, which ArviZ cannot read
            self.stats_dtypes_shapes = dict(self.stats_dtypes_shapes)
            del self.stats_dtypes_shapes["diverging"]
            self.stats_dtypes = [{name: kind[0] for name, kind in self.stats_dtypes_shapes.items()}]
        if self._dynamics:
            _log.warning(" ".join(["SSVN:", *describe(Trouble.APPROXIMATE, None, False)]))
        if layout.clipped:
            _log.warning(CLIPPED.format(names=layout.clipped))
        self._process = os.getpid()
        self.set_rng(get_random_generator(rng))
        self._request = Request(has_seed=rng is not None, chain_threads=1, warm_up_threads=1)

    def _evidence_stats(self, point: PointType) -> dict[str, Any]:
        truncated = self._target.truncated_priors(point)
        if self._target.is_conditional or not has_evidence(self._model):
            return {"log_mean_weight": np.nan, "unverified_prior": 0}
        doubtful = [*unverified_priors(self._model), *truncated, None]
        return {"unverified_prior": name_code(doubtful[0])}

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a new chain. PyMC 5 calls this, and PyMC 6 calls `setup_chain`."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        if hasattr(self, "_request") and os.getpid() == self._process:
            self._request = current_request() or Request(rng is not None, 1, 1)
        self._run: Run | None = None

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        self.set_rng(rng)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        if self._run is None:
            sampler, in_main_process = self._new_sampler(point), os.getpid() == self._process
            self._run = Run(self._target, sampler, self._fixed_stats, in_main_process)
        try:
            values, stats = self._run.next_draw(point, self.tune)
        except NoFiniteStartError:
            raise self._initialisation.failure(self._target, point) from None
        if self._target.is_conditional:
            del stats["diverging"]
        return point | values, [stats]

    def _new_sampler(self, point: PointType) -> Sampler | FlowSampler:
        target, rng = self._target, self.rng
        target.begin_chain(point)
        self._request = request = current_request() or self._request
        target.calls.n_threads = request.chain_threads
        if target.calls.checkpoint is not None and not request.has_seed:
            rng = target.calls.checkpoint.resumed(rng)
        # Separate streams keep the ensemble independent of the chain.
        ensemble_rng, chain_rng = map(np.random.default_rng, rng.integers(2**63, size=(2, 2)))
        start = {name: value.copy() for name, value in point.items()}  # PyMC reuses its arrays
        seed, chain = warm_up_seed(rng, target.layout.flatten(start), not target.is_conditional)
        self._status.begin_chain(chain)
        if self._dynamics:
            problem = self._problem(start, ensemble_rng)
            return FlowSampler(problem, self.settings.n_particles, self._dynamics, ensemble_rng)
        meets = os.getpid() != self._process and not target.is_conditional
        warm_up = self._shared.reuse_or_run(seed, chain, meets, partial(self._warm_up, start, seed))
        rngs = ensemble_rng, chain_rng
        return Sampler(warm_up, rngs, chain, target.is_conditional, self._status.announce)

    def _warm_up(self, start: PointType, seed: np.random.SeedSequence) -> WarmUp:
        rng, calls = np.random.default_rng(seed), self._target.calls
        if not self._target.is_conditional:
            calls.n_threads = self._request.warm_up_threads
        adaptation = yield from warm_up(self._problem(start, rng), self.settings, rng)
        calls.n_threads = self._request.chain_threads
        return adaptation

    def _problem(self, start: PointType, rng: np.random.Generator) -> Problem:
        target, layout = self._target, self._target.layout
        target.begin_warm_up()
        return Problem(
            target,
            layout.dim,
            partial(self._initialisation.starts, target, start, rng),
            self._initialisation.prior(target, start, rng),
            target,
            self._initialisation.earlier_draws,
            layout.angles,
            *self._levels,
            target.is_conditional,
            self._status.announce,
            target.guard.protect,
        )

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        discrete = var.type.dtype in discrete_types
        return Competence.INCOMPATIBLE if discrete else Competence.COMPATIBLE

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list[float]]]:
        screen.FILTER.new_run()  # PyMC calls this as a run starts, even with no bar
        self._status.clear()
        self._shared.new_run()
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in PROGRESS_COLUMNS.items()
        ]
        return [*self._status.columns(), *columns], {
            stat: [0.0] * n_chains for stat in PROGRESS_COLUMNS
        }

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        def update(stats: dict) -> dict:
            return {stat: stats[stat] for stat in PROGRESS_COLUMNS} | {
                "failing": stats["trouble"] not in (0, Trouble.APPROXIMATE)
            }

        return (update,)

    # BlockedStep would pickle the constructor's arguments, and an executor cannot be pickled.
    def __getnewargs_ex__(self) -> tuple[tuple[Any], dict[str, Any]]:
        return (self.vars,), {"model": self._model}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not key.endswith("__newargs")}
        return state | {"_run": None, "_request": current_request() or self._request}
