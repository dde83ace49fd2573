"""`sample_particles`: the paper's algorithms, as published, on a PyMC model."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.util import RandomGenerator, get_random_generator

from pymc_ssvn.checks.bias import BiasMeter
from pymc_ssvn.core.interface import Array, Points, States, Target
from pymc_ssvn.core.messages import describe, warning
from pymc_ssvn.core.problem import FailedWarmUpError, Init, Stage
from pymc_ssvn.core.threads import blas_threads, computing
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.density.calls import COUNTS
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.model import options
from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.model.engine.derivatives import Curvature
from pymc_ssvn.model.graph.layout import Layout, check_all_are_sampled
from pymc_ssvn.model.graph.points import InitialPoints, explain_bad_start, from_initvals
from pymc_ssvn.model.particle_options import check_initvals, dynamics_of, kernel_of
from pymc_ssvn.model.progress_bar import ProgressBar
from pymc_ssvn.model.result import to_arviz
from pymc_ssvn.modes.starts import near_modes
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.results.schema import FORMAT_VERSION, OF_BIAS
from pymc_ssvn.run.sample import Samples
from pymc_ssvn.stein.dynamics import NEWTON, Dynamics
from pymc_ssvn.warmup.starts import Starts

_log = logging.getLogger("pymc_ssvn")

FEATURES_PER_PARTICLE = 4
DIVERGED_LOSS = 1e6  # of logp, in multiples of its range at the start

Iteration = tuple[States, dict[str, int]]  # with its counts of calls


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
    point = InitialPoints(model)()
    layout = Layout(model, model.value_vars, point)
    options.check_dimension(layout.dim)
    floats = n_particles * (12 * layout.dim**2 + 3 * (draws + tune) * layout.dim + 8 * n_particles)
    floats += (kernel == "fourier") * 3 * n_particles**2 * layout.dim
    dense = method in ("ssvn", "svn") and solver == "cholesky"
    options.check_memory(n_particles, layout.dim, "cholesky" if dense else None, floats)
    rng = get_random_generator(random_seed)
    shape = (FEATURES_PER_PARTICLE * n_particles, layout.dim)
    chosen_kernel = kernel_of(kernel, metric, bandwidth, shape, rng)
    dynamics = dynamics_of(method, solver, chosen_kernel, step_size, damping, correction)
    position = None
    if initvals is not None:
        position = from_initvals(
            model, layout, [options.initvals_of(x, model) for x in initvals], rng
        )

    needed = curvature if dynamics.needs_curvature else None
    density = ModelDensity(model, layout.variables, point, needed, compile_kwargs)
    evaluator = Evaluator(density, executor)
    evaluator.calls.n_threads = blas_threads()
    started, iterations, meter = time.perf_counter(), list[Iteration](), BiasMeter()
    with computing(), suppress(KeyboardInterrupt), ProgressBar(progressbar) as progress:
        evaluator.begin_run(progress)
        progress.announce(Stage.SEARCHING)
        try:
            start = evaluator.audited(
                partial(_start, density, evaluator, dynamics, position, n_particles, rng)
            )
        except FailedWarmUpError as error:
            raise density.explained(error, evaluator, point) from None
        progress.announce(Stage.SAMPLING)
        for points in _flow(evaluator, dynamics, start, tune, draws, rng):
            iterations.append((points.states, evaluator.calls.take_counts()))
            if len(iterations) > tune:
                meter.add(points)
            progress.advance(len(iterations), tune + draws)
    if not iterations:
        raise KeyboardInterrupt
    _warn_if_overdamped(dynamics, points)
    with computing():
        verdict = _verdict(evaluator, points, meter)
    for name, count in evaluator.calls.take_counts().items():
        iterations[-1][1][name] += count
    groups = {"warmup_": iterations[:tune], "": iterations[tune:]}
    if discard_tuned_samples and len(iterations) > tune:
        del groups["warmup_"]
    samples = {prefix: _as_samples(part, verdict) for prefix, part in groups.items() if part}
    return to_arviz(density, samples, time.perf_counter() - started, rng)


def _as_samples(iterations: list[Iteration], verdict: dict[str, Any]) -> Samples:
    """Make a chain of each particle. Each bears an even share of the calls."""
    states, counts = zip(*iterations, strict=True)
    position, logp = (
        np.stack([vars(x)[key] for x in states], axis=1) for key in ("position", "logp")
    )
    particles = np.arange(len(logp))[:, None]
    stats = {name: ([x[name] for x in counts] + particles) // len(logp) for name in COUNTS}
    stats |= {name: np.full(logp.shape, value) for name, value in verdict.items()}
    return Samples(position, stats | {"lp": logp})


def _verdict(evaluator: Evaluator, points: Points, meter: BiasMeter) -> dict[str, Any]:
    """Warn of a faulty evaluation or a large bias, and return the statistics that record them."""
    found, stats, name = Trouble(0), OF_BIAS, None
    if evaluator.audit.objects_to(points):
        found |= Trouble.MISEVALUATED
    if len(meter):
        bias, labels = meter.estimate(), evaluator.density.labels
        stats, name = bias.stats(labels), labels[bias.axis]
        if bias.is_large:
            found |= Trouble.BIASED
    for trouble in found:
        _log.warning(warning(describe(trouble, name)))
    kind = {"format_version": FORMAT_VERSION, "interacting": True}
    return stats | kind | {"trouble": (found | Trouble.APPROXIMATE).value}


def _start(
    density: ModelDensity,
    evaluator: Evaluator,
    dynamics: Dynamics,
    position: Array | None,
    n: int,
    rng: np.random.Generator,
) -> Points:
    """Check and audit the particles' first positions, which by default are near the modes."""
    if position is None:
        jittered, _ = Starts(Init("jitter"), evaluator, density.graph.example, rng)(n)
        position = near_modes(evaluator, evaluator.expand(jittered), rng)
    evaluator.audit.require(points := dynamics.evaluate(evaluator, position))
    if not points.finite.all():
        index = int(points.finite.argmin())
        reason = explain_bad_start(density.model, density.layout.unflatten(position[index]))
        raise SamplingError(f"Particle {index} cannot start at its `initvals`: {reason}.")
    if dynamics.method in ("svgd", "svn", "svn-block") and (position == position[0]).all():
        raise ValueError(f"`initvals` are all equal, and {dynamics.method!r} cannot part them.")
    return points


def _flow(
    target: Target,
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
