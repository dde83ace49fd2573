"""The experiments of Leviyev et al. (2022), at the paper's settings. Saves figures in output/."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from paper_targets import double_banana, hybrid_rosenbrock
from pymc.exceptions import SamplingError

from pymc_ssvn import mmd, plot_moments, plot_pp, sample_particles

OUTPUT = Path("output")
NAMES = {"svgd": "SVGD", "ssvgd": "sSVGD", "svn": "SVN", "ssvn": "sSVN"}
MEAN_TOLERANCE, SD_TOLERANCE = 0.15, 0.2


def flow(model, exact, n_particles, iterations, seed, **options):
    """Run from U(-6, 6), keeping every iteration."""
    rng = np.random.default_rng(seed)
    initvals = [
        {name: rng.uniform(-6, 6, x.shape[1:]) for name, x in exact.items()}
        for _ in range(n_particles)
    ]
    options |= {"initvals": initvals, "random_seed": rng, "model": model, "progressbar": False}
    return sample_particles(iterations, tune=0, n_particles=n_particles, **options)


def as_matrix(draws, exact):
    """Return the particles with axes (particle, iteration, scalar), and the exact draws."""
    particles = np.dstack([draws.posterior[name].values for name in exact])
    return particles, np.column_stack(list(exact.values()))


def errors(particles, mean, sd):
    """The worst error of a mean, in standard deviations, and of a standard deviation."""
    mean_error = np.abs(particles.mean(axis=(0, 1)) - mean) / sd
    return mean_error.max(), np.abs(particles.std(axis=(0, 1)) / sd - 1).max()


def iterations_to_converge(particles, truth):
    """The first multiple of 10 at which the latest 100 iterations are accurate."""
    total, moments = particles.shape[1], (truth.mean(axis=0), truth.std(axis=0))
    for t in range(100, total + 1, 10):
        mean_error, sd_error = errors(particles[:, t - 100 : t], *moments)
        if mean_error < MEAN_TOLERANCE and sd_error < SD_TOLERANCE:
            return str(t)
    return f"over {total}"


def save(figure, name):
    figure.savefig(OUTPUT / f"{name}.png", dpi=75, bbox_inches="tight")
    plt.close(figure)


def two_dimensions(quick, seed):
    targets = {
        "Hybrid Rosenbrock": hybrid_rosenbrock(2, 1, 0.5, 0.5),
        "Double banana": double_banana(),
    }
    figure, rows = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for (paths, progress), (title, (model, exact)) in zip(rows, targets.items(), strict=True):
        reference = {name: x[:300] for name, x in exact.items()}
        for method, label in NAMES.items():
            idata = flow(
                model, exact, 100, 20 if quick else 200, seed, method=method, step_size=0.1
            )
            particles, truth = as_matrix(idata, exact)
            paths.plot(*particles[0].T, linewidth=0.8, label=label)
            distances = mmd(idata, reference, per_draw=True)
            progress.plot(distances, linewidth=1)
            print(f"{title}, {label}: MMD {distances[-20:].mean():.3f} over the last 20 iterations")
        paths.scatter(*truth[:3000].T, s=1, color="lightgrey", zorder=0)
        paths.set_title(f"{title}: one particle's path")
        progress.set(title="MMD from exact draws", xlabel="Iteration")
    rows[0, 0].legend()
    save(figure, "paper_2d")


def corner(particles, truth):
    """sSVN in red over exact draws in black."""
    grid = None
    for draws, color in [(truth, "black"), (particles.reshape(-1, truth.shape[1]), "red")]:
        kept = np.random.default_rng(0).permutation(draws)[:3000]
        data = xr.Dataset({f"z{i}": (["chain", "draw"], x[None]) for i, x in enumerate(kept.T, 1)})
        if az.__version__.startswith("0."):
            style = {"marginal_kwargs": {"color": color}, "marginals": True, "ax": grid}
            grid = az.plot_pair(data, scatter_kwargs={"color": color, "alpha": 0.2}, **style)
        else:
            visuals = {
                "scatter": {"color": color, "alpha": 0.2, "size": 2},
                "dist": {"color": color},
            }
            tree = xr.DataTree.from_dict({"posterior": data})
            grid = az.plot_pair(tree, visuals=visuals, plot_matrix=grid)
    plt.gcf().set_size_inches(1.2 * truth.shape[1] + 2, 1.2 * truth.shape[1] + 2)
    return plt.gcf()


def rosenbrock(name, target, n_particles, runs, seed, **shared):
    model, exact = target
    for label, (iterations, options) in runs.items():
        try:
            idata = flow(model, exact, n_particles, iterations, seed, **options, **shared)
        except SamplingError as error:
            print(f"{name}, {label}: {error}")
            continue
        particles, truth = as_matrix(idata, exact)
        mean_error, sd_error = errors(particles[:, -100:], truth.mean(axis=0), truth.std(axis=0))
        print(
            f"{name}, {label}: over the last 100 of {iterations} iterations, means within "
            f"{mean_error:.2f} sd and sds within {sd_error:.0%}; accurate after "
            f"{iterations_to_converge(particles, truth)} iterations of {n_particles} gradients"
        )
        moments = plot_moments(idata, exact)
        moments.suptitle(f"{name}, {label}")
        save(moments, f"paper_{name}_{label}_moments")
        if label == "sSVN":
            save(plot_pp(idata.isel(draw=slice(-100, None)), exact), f"paper_{name}_pp")
            save(corner(particles[:, -100:], truth), f"paper_{name}_corner")


def five_dimensions(quick, seed):
    runs = {
        "sSVN": (20 if quick else 200, {}),
        "sSVN-CG": (20 if quick else 200, {"solver": "cg"}),
        "sSVGD": (20 if quick else 20_000, {"method": "ssvgd", "step_size": 0.01}),
    }
    rosenbrock("5d", hybrid_rosenbrock(3, 2, 10, 30), 100, runs, seed)


def ten_dimensions(quick, seed):
    runs = {
        "sSVN": (8 if quick else 300, {}),
        "sSVGD": (20 if quick else 10_000, {"method": "ssvgd", "step_size": 0.01}),
        "sSVGD-half-step": (20 if quick else 10_000, {"method": "ssvgd", "step_size": 0.005}),
    }
    rosenbrock("10d", hybrid_rosenbrock(4, 3, 30, 20), 300, runs, seed, metric="identity")


def bias(quick, seed):
    """Not in the paper: how far its update is from a 10-d standard normal, with 30 particles."""
    with pm.Model():
        pm.Normal("x", shape=10)
        for correction in (None, "damping", "drift"):
            options = {"n_particles": 30, "random_seed": seed, "progressbar": False}
            draws, tune = (10, 10) if quick else (10_000, 500)
            idata = sample_particles(draws, tune=tune, correction=correction, **options)
            sd = idata.posterior["x"].std(["chain", "draw"]).values
            print(f"10-d normal, correction={correction}: sds {sd.min():.3f} to {sd.max():.3f}")


EXPERIMENTS = {"2d": two_dimensions, "5d": five_dimensions, "10d": ten_dimensions, "bias": bias}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="a few iterations, to try the code")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    az.rcParams["plot.max_subplots"] = 100
    for name in args.only:
        EXPERIMENTS[name](args.quick, args.seed)


if __name__ == "__main__":
    main()
