"""The gravitational-wave example: beside dynesty and NUTS, and its calibration."""

from pathlib import Path

import dynesty
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

from benchmarks import brute_force, table
from benchmarks.nested import kish_size
from benchmarks.samplers import new_step, nuts, sample
from benchmarks.scoring import LEVELS, least_ess
from benchmarks.size import SEEDS, sized
from examples.gravitational_wave import PRIORS, TRUTH, binary_model, simulate, strain
from pymc_ssvn import diagnose, log_evidence

N_SIGNALS = sized(50, 1)
LOW, HIGH = np.transpose(list(PRIORS.values()))
POWER = np.array([3 if name == "distance" else 1 for name in PRIORS])  # in which a prior is uniform


def from_cube(u):
    values = LOW**POWER + u * (HIGH**POWER - LOW**POWER)
    return np.where(POWER == 3, np.cbrt(values), values)


def _row(reference, name, draws, calls, ess, evidence=None):
    """A quantile's error is the most by which its probability is off, over 5, 50 and 95%."""
    errors = [
        np.mean(np.ravel(draws[x]) <= np.quantile(exact, level)) - level
        for x, exact in reference.draws.items()
        for level in LEVELS
        if x != "time"  # its grid is too coarse for that
    ]
    error = (
        "-"
        if evidence is None
        else f"{evidence[0] - reference.log_evidence:+.2f} ± {evidence[1]:.2f}"
    )
    table.row(
        name, float(calls), float(ess), float(calls / ess), f"{np.abs(errors).max():.3f}", error
    )


def _ess(draws):
    return least_ess(draws[name] for name in PRIORS)


def _ssvn(model, seed):
    """A call is one logp or gradient, and a Hessian counts as 8."""
    idata = sample(model, seed)
    counts, found = idata.sample_stats, log_evidence(idata)
    calls = (counts["n_logp"] + counts["n_grad"] + 8 * counts["n_hessian"]).sum()
    name = "SSVN" if diagnose(idata).ok else "SSVN !"
    return name, idata.posterior, calls, _ess(idata.posterior), (found.value, found.se)


def _nuts(model):
    with pm.Model() as priors_alone:  # the waveform takes nutpie most of a minute to compile
        for name, bounds in PRIORS.items():
            pm.Uniform(name, *bounds)
    run = nuts(sized(model, priors_alone))(1)
    return "nutpie", run.draws, run.gradients, _ess(run.draws)


def _dynesty(observed, rng):
    def likelihood(x):
        return -np.sum((observed - strain(*x, xp=np)) ** 2 + np.log(2 * np.pi)) / 2

    options = {"periodic": [list(PRIORS).index("phase")], "sample": "rwalk", "rstate": rng}
    sampler = dynesty.NestedSampler(likelihood, from_cube, len(PRIORS), **options)
    sampler.run_nested(maxcall=sized(None, 500), print_progress=False)
    found = sampler.results
    draws = dict(zip(PRIORS, found.samples_equal(rng).T, strict=True))
    ess = kish_size(found.importance_weights())
    return "dynesty", draws, found.ncall.sum(), ess, (found.logz[-1], found.logzerr[-1])


def comparison():
    observed, rng = simulate(TRUTH, np.random.default_rng(1)), np.random.default_rng(1)
    model, reference = binary_model(observed), brute_force.integrate(observed, rng)
    print(
        f"By brute force the log evidence is {reference.log_evidence:.2f} ± {reference.se:.2f}.\n"
    )
    table.header("sampler", "calls", "ESS", "calls / ESS", "quantiles: error", "evidence: error")
    for seed in SEEDS:
        _row(reference, *_ssvn(model, seed))
    _row(reference, *_nuts(model))
    _row(reference, *_dynesty(observed, rng))


def calibration():
    """Where each true value falls among the draws is uniform, if the posteriors are right."""
    rng, levels, ratios, quiet = np.random.default_rng(0), [], [], []
    with binary_model(simulate(TRUTH, rng)) as model:
        step = new_step(model)
        for seed in range(N_SIGNALS):
            truth = dict(zip(PRIORS, from_cube(rng.random(len(PRIORS))), strict=True))
            pm.set_data({"data": simulate(truth, rng)})
            idata = sample(model, seed, step)
            levels.append([float((idata.posterior[x] < truth[x]).mean()) for x in PRIORS])
            ratios.append(np.linalg.norm(strain(**truth, xp=np)))
            quiet.append(diagnose(idata).ok)
            if not quiet[-1]:
                print(f"Ratio {ratios[-1]:.0f}: {diagnose(idata).problems[0]}", flush=True)
    p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(levels)]
    table.header("", *(name.replace("_", " ") for name in PRIORS), "combined")
    table.row("p", *map(float, p_values), float(stats.combine_pvalues(p_values).pvalue))
    print(
        f"\n{N_SIGNALS} signals, with signal-to-noise ratios from {min(ratios):.0f} to "
        f"{max(ratios):.0f} (median {np.median(ratios):.0f}). diagnose passed {sum(quiet)}."
    )
    _plot(np.sort(levels, axis=0))


def _plot(levels):
    figure, axes = plt.subplots(figsize=(4.6, 4.4), layout="constrained")
    grid, n = np.linspace(0, 1, 200), len(levels)
    for share in (0.68, 0.95, 0.997):
        band = np.divide(stats.binom.interval(share, n, grid), n)
        axes.fill_between(grid, *band, color="black", alpha=0.08, linewidth=0)
    for name, column in zip(PRIORS, levels.T, strict=True):
        axes.ecdf(column, label=name.replace("_", " "), linewidth=1)
    axes.set(xlabel="Posterior probability below the truth", ylabel="Share of signals", xlim=(0, 1))
    axes.legend(fontsize="small", frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/calibration.png", dpi=90)
