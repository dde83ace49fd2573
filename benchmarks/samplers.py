"""Each sampler at its defaults on one core. Given a model, it returns a function of the seed."""

import time
from dataclasses import dataclass
from functools import partial

import emcee
import numpy as np
import nutpie
import pymc as pm
from pymc.pytensorf import join_nonshared_inputs

from pymc_ssvn import SSVN

CHAINS, DRAWS = 4, 1000
LOGP_PRICE = 0.5  # in gradients; a Hessian costs d + 1
EMCEE_STEPS = 4000
OPTIONS = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


@dataclass
class Run:
    draws: dict  # arrays with chain and draw as their first axes
    gradients: float
    seconds: float
    warned: bool


def _total(idata, stat):
    return float(idata.warmup_sample_stats[stat].sum() + idata.sample_stats[stat].sum())


def _draws(idata):
    return {name: values.values for name, values in idata.posterior.data_vars.items()}


def _pm_sample(model, seed, **options):
    options |= {"discard_tuned_samples": False, "keep_warning_stat": True, **OPTIONS}
    return pm.sample(DRAWS, chains=CHAINS, model=model, random_seed=seed, **options)


def ssvn(model, step=None):
    step = step or SSVN(model=model)
    dim = sum(value.size for value in model.initial_point().values())
    prices = {"n_logp": LOGP_PRICE, "n_grad": 1, "n_hessian": dim + 1}

    def run(seed):
        idata = _pm_sample(model, seed, step=step)
        gradients = sum(price * _total(idata, stat) for stat, price in prices.items())
        warned = any(w is not None for w in idata.sample_stats["warning"].values.ravel())
        return Run(_draws(idata), gradients, idata.sample_stats.attrs["sampling_time"], warned)

    return run


def pymc_nuts(model):
    def run(seed):
        idata = _pm_sample(model, seed, nuts_sampler="pymc")
        return _nuts_run(idata, idata.sample_stats.attrs["sampling_time"])

    return run


def nutpie_nuts(model, adaptation):
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": CHAINS, "cores": 1, "progress_bar": False, "adaptation": adaptation}

    def run(seed):
        start = time.perf_counter()
        idata = nutpie.sample(compiled, draws=DRAWS, seed=seed, **options)
        return _nuts_run(idata, time.perf_counter() - start)

    return run


def _nuts_run(idata, seconds):
    diverged = bool(idata.sample_stats["diverging"].any())
    return Run(_draws(idata), _total(idata, "n_steps"), seconds, diverged)


def emcee_stretch(model):
    """Half the steps are warm-up. Walkers count as chains, which flatters the effective size."""
    point = model.initial_point()
    free = model.replace_rvs_by_values(model.free_RVs)
    [logp, *free], flat = join_nonshared_inputs(point, [model.logp(), *free], model.value_vars)
    logp, constrain = pm.compile([flat], logp, trust_input=True), pm.compile([flat], free)
    centre = np.concatenate([value.ravel() for value in point.values()])
    shape = (max(32, 4 * len(centre)), len(centre))
    logp(centre)

    def batch(positions):
        return np.nan_to_num([logp(row) for row in positions], nan=-np.inf, neginf=-np.inf)

    def run(seed):
        sampler = emcee.EnsembleSampler(*shape, batch, vectorize=True)
        start = centre + np.random.default_rng(seed).uniform(-2, 2, shape)
        state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
        began = time.perf_counter()
        sampler.run_mcmc(state, EMCEE_STEPS)
        seconds = time.perf_counter() - began
        kept = sampler.get_chain(discard=EMCEE_STEPS // 2, thin=10).swapaxes(0, 1)
        values = zip(*map(constrain, kept.reshape(-1, shape[1])), strict=True)
        draws = {
            rv.name: np.reshape(x, kept.shape[:2] + x[0].shape)
            for rv, x in zip(model.free_RVs, values, strict=True)
        }
        return Run(draws, LOGP_PRICE * shape[0] * EMCEE_STEPS, seconds, False)

    return run


SAMPLERS = {
    "SSVN": ssvn,
    "nutpie": partial(nutpie_nuts, adaptation="diag"),
    "nutpie, low rank": partial(nutpie_nuts, adaptation="low_rank"),
}
OTHERS = {"PyMC NUTS": pymc_nuts, "emcee": emcee_stretch}
