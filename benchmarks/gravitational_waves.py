"""The gravitational-wave example: beside dynesty and NUTS, and its calibration."""

import time
from pathlib import Path

import arviz as az
import dynesty
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
from scipy import stats

from benchmarks import table
from benchmarks.nested import kish_size, least_ess
from benchmarks.samplers import CHAINS, DRAWS, OPTIONS
from examples.gravitational_wave import PRIORS, TRUTH, binary_model, simulate, strain
from pymc_ssvn import SSVN, diagnose, log_evidence

N_SIGNALS = 50
LOW, HIGH = np.transpose(list(PRIORS.values()))
POWER = np.array([3 if name == "distance" else 1 for name in PRIORS])  # in which a prior is uniform
SHOWN = ("chirp_mass", "spin", "cos_inclination")


def from_cube(u):
    values = LOW**POWER + u * (HIGH**POWER - LOW**POWER)
    return np.where(POWER == 3, np.cbrt(values), values)


def _row(name, draws, calls, ess, rhat, seconds, evidence="-"):
    intervals = (
        " to ".join(f"{q:.2f}" for q in np.quantile(draws[x], [0.05, 0.95])) for x in SHOWN
    )
    table.row(name, float(calls), float(ess), rhat, seconds, evidence, *intervals)


def _chain_row(name, idata, calls, seconds, evidence="-"):
    rhat = max(float(az.rhat(idata, var_names=list(PRIORS))[x]) for x in PRIORS)
    ess = least_ess(idata, list(PRIORS))
    _row(name, idata.posterior, calls, ess, f"{rhat:.3f}", seconds, evidence)


def comparison():
    """A call is one logp or gradient, and a Hessian counts as 8."""
    observed = simulate(TRUTH, np.random.default_rng(1))
    model, rng = binary_model(observed), np.random.default_rng(1)
    table.header("sampler", "calls", "ESS", "R-hat", "seconds", "log evidence", *SHOWN)

    options = {"chains": CHAINS, "random_seed": 1, "discard_tuned_samples": False, **OPTIONS}
    idata = pm.sample(DRAWS, step=SSVN(model=model), model=model, **options)
    groups, found = (idata.sample_stats, idata.warmup_sample_stats), log_evidence(idata)
    calls = sum((g["n_logp"] + g["n_grad"] + 8 * g["n_hessian"]).sum() for g in groups)
    evidence = f"{found.value:.2f} ± {found.se:.2f}" + ("" if found.reliable else " (unreliable)")
    _chain_row("SSVN", idata, calls, idata.sample_stats.attrs["sampling_time"], evidence)

    compiled, start = nutpie.compile_pymc_model(model), time.perf_counter()
    idata = nutpie.sample(compiled, draws=DRAWS, chains=CHAINS, cores=1, progress_bar=False, seed=1)
    calls = idata.sample_stats["n_steps"].sum() + idata.warmup_sample_stats["n_steps"].sum()
    _chain_row("NUTS (nutpie)", idata, calls, time.perf_counter() - start)

    def likelihood(x):
        return -np.sum((observed - strain(*x, xp=np)) ** 2 + np.log(2 * np.pi)) / 2

    options = {"periodic": [list(PRIORS).index("phase")], "sample": "rwalk", "rstate": rng}
    for n_live in (500, 2000):
        start = time.perf_counter()
        sampler = dynesty.NestedSampler(likelihood, from_cube, len(PRIORS), n_live, **options)
        sampler.run_nested(print_progress=False)
        found, seconds = sampler.results, time.perf_counter() - start
        draws = dict(zip(PRIORS, found.samples_equal(rng).T, strict=True))
        ess = kish_size(found.importance_weights())
        evidence = f"{found.logz[-1]:.2f} ± {found.logzerr[-1]:.2f}"
        _row(f"dynesty, {n_live} live", draws, found.ncall.sum(), ess, "-", seconds, evidence)


def calibration():
    """Where each true value falls among the draws is uniform, if the posteriors are right."""
    rng, levels, ratios, quiet = np.random.default_rng(0), [], [], []
    with binary_model(simulate(TRUTH, rng)):
        step = SSVN()
        for seed in range(N_SIGNALS):
            truth = dict(zip(PRIORS, from_cube(rng.random(len(PRIORS))), strict=True))
            pm.set_data({"data": simulate(truth, rng)})
            idata = pm.sample(DRAWS, chains=CHAINS, step=step, random_seed=seed, **OPTIONS)
            levels.append([float((idata.posterior[x] < truth[x]).mean()) for x in PRIORS])
            ratios.append(np.linalg.norm(strain(**truth, xp=np)))
            quiet.append(diagnose(idata).ok)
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
