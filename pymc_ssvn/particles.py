"""`sample_particles`: the paper's algorithms, as published, on a PyMC model."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.util import RandomGenerator, get_random_generator
from rich.progress import Progress, TextColumn

from pymc_ssvn.adapter import options
from pymc_ssvn.adapter.particle_options import check_initvals, dynamics_of, kernel_of
from pymc_ssvn.adapter.starts import Init, Starts, failure_to_start
from pymc_ssvn.adapter.statistics import NO_BIAS, bias_stats
from pymc_ssvn.adapter.trace import Iteration, to_arviz
from pymc_ssvn.checks.bias import BiasMeter
from pymc_ssvn.core.interface import Array, Points
from pymc_ssvn.core.messages import describe, warning
from pymc_ssvn.core.threads import blas_threads, single_blas_thread
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.model.backend import Backend
from pymc_ssvn.model.engine.derivatives import Curvature
from pymc_ssvn.model.graph.layout import Layout, Point, check_all_are_sampled, continuous_value_vars
from pymc_ssvn.model.graph.points import explain_bad_start, from_initvals
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.modes.starts import NoFiniteStartError, near_modes
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.stein.dynamics import NEWTON, Dynamics

_log = logging.getLogger("pymc_ssvn")

CALLS_COLUMN = TextColumn("{task.fields[calls]:,} calls")
JITTER = 2.0
FEATURES_PER_PARTICLE = 4
DIVERGED_LOSS = 1e6  # of logp, in multiples of its range at the start


def sample_particles(
    draws: int = 200,
    *,
    tune: int = 200,
    n_particles: int = 100,
    method: str = "ssvn",
    solver: str = "cholesky",
    step_size: float | None = None,
    damping: float = 0.01,
    correction: str | None = None,
    curvature: Curvature = "gauss-newton",
    kernel: str = "gaussian",
    metric: str = "curvature",
    bandwidth: float | str | None = None,
    initvals: Sequence[Mapping[Any, Any]] | None = None,
    random_seed: RandomGenerator = None,
    discard_tuned_samples: bool = True,
    progressbar: bool = True,
    executor: Any = None,
    model: pm.Model | None = None,
    compile_kwargs: dict[str, Any] | None = None,
) -> ArviZData:
    """Run a particle flow of Leviyev et al. (2022), arXiv:2204.09039.

    The draws are approximate, as no Metropolis test corrects them: with few particles, sSVN's are
    too wide. The particles interact, so they are not independent chains and R-hat does not apply.
    The bias is measured, a large one is warned of, and `diagnose` reports it. For exact draws use
    `SSVN`.

    Parameters
    ----------
    draws, tune : int
        The number of iterations to keep, and to run before those.
    n_particles : int
        Each becomes a chain of the result.
    method : {"ssvn", "svn", "svn-block", "ssvgd", "svgd"}
    solver : {"cholesky", "cg"}
        For "ssvn" and "svn". "cg" never forms the Stein Hessian.
    step_size : float, optional
        By default 0.1 for the Newton methods and 0.02 with ``correction="drift"``. For "svgd"
        and "ssvgd" the default follows the curvature.
    damping : float
        The Levenberg damping λ, in units of curvature.
    correction : {None, "damping", "drift"}
        For "ssvn". "damping" turns it into sSVGD over the second half of tuning. "drift" restores
        the term that the paper drops, at twice the cost.
    curvature : {"gauss-newton", "hessian"} or callable
        A callable maps the flat vector of unconstrained values to a matrix.
    kernel : {"gaussian", "fourier"}
        "fourier" approximates the Gaussian kernel by random Fourier features.
    metric : {"curvature", "identity"}
        The kernel's metric: the particles' mean curvature, or the identity.
    bandwidth : float or "median", optional
        By default the dimension.
    initvals : list of dict, optional
        One for each particle. By default the particles are optimised from around the initial
        point, and start scattered about the modes that they find.
    random_seed, discard_tuned_samples, progressbar, model, compile_kwargs
        As for ``pm.sample``.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads the evaluations of a costly model over workers.

    Returns
    -------
    ArviZ data
        What ``pm.sample`` returns, with a chain for each particle and a draw for each iteration.
    """
    options.check_count("draws", draws, least=1)
    options.check_count("tune", tune, least=0)
    options.check_count("n_particles", n_particles, least=2)
    options.check_curvature(curvature, ["gauss-newton", "hessian"])
    options.check_compile_kwargs(compile_kwargs)
    check_initvals(initvals, n_particles)
    model = pm.modelcontext(model)
    check_all_are_sampled(model, "`sample_particles`")
    point = model.initial_point(random_seed=0)
    layout = Layout(model, continuous_value_vars(model, None), point)
    floats = n_particles * (12 * layout.dim**2 + 3 * (draws + tune) * layout.dim + 8 * n_particles)
    floats += (kernel == "fourier") * 3 * n_particles**2 * layout.dim
    dense = method in ("ssvn", "svn") and solver == "cholesky"
    options.check_memory(n_particles, layout.dim, "cholesky" if dense else None, floats)
    rng = get_random_generator(random_seed)
    shape = (FEATURES_PER_PARTICLE * n_particles, layout.dim)
    chosen_kernel = kernel_of(kernel, metric, bandwidth, shape, rng)
    dynamics = dynamics_of(method, solver, chosen_kernel, step_size, damping, correction)
    position = None if initvals is None else from_initvals(model, layout, initvals, rng)

    needed = curvature if dynamics.needs_curvature else None
    progress = Progress(*Progress.get_default_columns(), CALLS_COLUMN, disable=not progressbar)
    task = progress.add_task("Searching", total=None, calls=0)

    def show_calls(n: int) -> None:
        progress.update(task, calls=progress.tasks[0].fields["calls"] + n)

    backend = Backend(model, layout, point, needed, executor, compile_kwargs, None, show_calls)
    target = ModelTarget(backend)
    target.begin_chain(point)
    target.calls.n_threads = blas_threads()

    def start() -> Points:
        found = (
            _near_modes(model, target, point, n_particles, rng) if position is None else position
        )
        return _checked_start(model, target, dynamics, found)

    started, iterations, meter = time.perf_counter(), list[Iteration](), BiasMeter()
    with single_blas_thread(), np.errstate(all="ignore"), suppress(KeyboardInterrupt), progress:
        points = _audited(target, start)
        for notice in target.notices:
            _log.log(*notice)
        progress.update(task, description=f"Sampling ({method})", total=tune + draws)
        flow = _flow(target, dynamics, points, tune, draws, rng)
        for points in flow:
            iterations.append((points.position, points.logp, target.calls.take_counts()))
            if len(iterations) > tune:
                meter.add(points)
            progress.advance(task)
    if not iterations:
        raise KeyboardInterrupt
    _warn_if_overdamped(dynamics, points)
    with np.errstate(all="ignore"):
        verdict = _verdict(target, points, meter)
    for name, count in target.calls.take_counts().items():
        iterations[-1][2][name] += count
    n_tune = min(tune, len(iterations))
    if discard_tuned_samples and len(iterations) > tune:
        iterations, n_tune = iterations[tune:], 0
    return to_arviz(model, layout, iterations, n_tune, time.perf_counter() - started, verdict)


def _verdict(target: ModelTarget, points: Points, meter: BiasMeter) -> dict[str, Any]:
    """Warn of a faulty evaluation or a large bias, and return the statistics that record them."""
    found, stats, name = Trouble(0), NO_BIAS, None
    if target.audit.review(points):
        found |= Trouble.MISEVALUATED
    if len(meter):
        bias, labels = meter.estimate(), target.layout.labels
        stats, name = bias_stats(bias, labels), labels[bias.axis]
        if bias.is_large:
            found |= Trouble.BIASED
    for trouble in found:
        _log.warning(warning(describe(trouble, name)))
    return stats | {"trouble": (found | Trouble.APPROXIMATE).value}


def _audited(target: ModelTarget, start: Callable[[], Points]) -> Points:
    """Find the starting points; and again with PyMC's own evaluation if ours differs."""
    try:
        points = start()
        if (discrepancy := target.audit.review(points)) is None:
            return points
    except SamplingError:
        if (discrepancy := target.audit.review_latest()) is None:
            raise
    target.defer_to_pymc(discrepancy)
    return start()


def _near_modes(
    model: pm.Model, target: ModelTarget, point: Point, n: int, rng: np.random.Generator
) -> Array:
    init = Init("jitter", JITTER, model, target.layout, point)
    try:
        position, _ = Starts(init, target, point, rng)(n)
    except NoFiniteStartError:
        raise failure_to_start(target, point) from None
    return near_modes(target, target.expand(position), rng)


def _checked_start(
    model: pm.Model, target: ModelTarget, dynamics: Dynamics, position: Array
) -> Points:
    points = dynamics.evaluate(target, position)
    if not points.finite.all():
        index = int(points.finite.argmin())
        reason = explain_bad_start(model, target.layout.unflatten(position[index]))
        raise SamplingError(f"Particle {index} cannot start at its `initvals`: {reason}.")
    if dynamics.method in ("svgd", "svn", "svn-block") and (position == position[0]).all():
        raise ValueError(f"`initvals` are all equal, and {dynamics.method!r} cannot part them.")
    return points


def _flow(
    target: ModelTarget,
    dynamics: Dynamics,
    points: Points,
    tune: int,
    draws: int,
    rng: np.random.Generator,
) -> Iterator[Points]:
    lowest = points.logp.min() - DIVERGED_LOSS * (np.ptp(points.logp) + points.position.shape[1])
    for t in range(tune + draws):
        try:
            displacement = dynamics.displacement(target, points, min((t + 1) / (tune + 1), 1), rng)
        except np.linalg.LinAlgError:
            displacement = np.full(points.position.shape, np.nan)
        points = dynamics.evaluate(target, points.position + displacement)
        if not (points.logp > lowest).all():
            raise SamplingError(
                f"The particles diverged at iteration {t + 1}. Use a smaller `step_size`, or more "
                "`damping`. If the posterior has hard walls, use pm.sample with SSVN."
            )
        yield points


def _warn_if_overdamped(dynamics: Dynamics, points: Points) -> None:
    if dynamics.method in NEWTON:
        softest = np.linalg.eigvalsh(points.curvature.mean(axis=0))[0]
        if dynamics.damping > 3 * softest:
            _log.warning(
                f"damping={dynamics.damping:g} exceeds the posterior's least curvature, "
                f"{softest:.2g}, so the particles barely move in that direction. Lower `damping`."
            )
