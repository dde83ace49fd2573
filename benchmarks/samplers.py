"""Each sampler at its defaults on one core. Given a model, it returns a function of the seed."""

import time
from dataclasses import dataclass

import pymc as pm

from benchmarks.size import CHAINS, DRAWS, OWN_LOOP, sized
from pymc_ssvn import SSVN

LOGP_PRICE = 0.5  # in gradients; a Hessian costs d + 1
OPTIONS = {"chains": CHAINS, "progressbar": False}


@dataclass
class Run:
    draws: dict  # arrays with chain and draw as their first axes
    gradients: float
    seconds: float
    warned: bool


def new_step(model):
    return SSVN(model=model, **sized({}, {"n_climbs": 4, "n_particles": 8}))


def sample(model, seed, step=None, draws=DRAWS, cores=1, own_loop=OWN_LOOP, **for_pymc):
    step, options = step or new_step(model), OPTIONS | {"cores": cores, "random_seed": seed}
    if own_loop and len(step.vars) == len(model.value_vars):
        return step.sample(draws, **options)
    options |= for_pymc | {"compute_convergence_checks": False}
    return pm.sample(draws, step=step, model=model, **options)


def _draws(idata):
    return {name: values.values for name, values in idata.posterior.data_vars.items()}


def ssvn(model, step=None):
    step = step or new_step(model)
    dim = sum(value.size for value in model.initial_point().values())
    prices = {"n_logp": LOGP_PRICE, "n_grad": 1, "n_hessian": dim + 1}

    def run(seed):
        idata = sample(model, seed, step)
        gradients = sum(price * float(idata.sample_stats[x].sum()) for x, price in prices.items())
        warned = bool(idata.sample_stats["trouble"].any())
        return Run(_draws(idata), gradients, idata.sample_stats.attrs["sampling_time"], warned)

    return run


def nuts(model):
    """nutpie's, compiled once. The function also takes the kind of mass matrix."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "chains": CHAINS, "cores": 1, "progress_bar": False}
    options |= sized({}, {"tune": DRAWS})

    def run(seed, adaptation="diag"):
        start = time.perf_counter()
        idata = nutpie.sample(compiled, seed=seed, adaptation=adaptation, **options)
        seconds, diverged = time.perf_counter() - start, bool(idata.sample_stats["diverging"].any())
        n_steps = idata.warmup_sample_stats["n_steps"].sum() + idata.sample_stats["n_steps"].sum()
        return Run(_draws(idata), float(n_steps), seconds, diverged)

    return run
