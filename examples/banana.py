"""Sample a curved posterior, print the summary beside the exact answer, and save plots."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

from pymc_ssvn import SSVN, plot_ensemble

OUTPUT = Path("output")


def main():
    with pm.Model():
        x = pm.Normal("x", 1, 1)
        pm.Normal("y", x**2, 0.1)
        idata = pm.sample(step=SSVN(), chains=4, random_seed=1)

    summary = az.summary(idata, round_to=3)[["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]]
    summary.insert(1, "exact mean", [1.0, 2.0])
    summary.insert(3, "exact sd", [1.0, round((6 + 0.1**2) ** 0.5, 3)])
    print(summary.to_string())

    OUTPUT.mkdir(exist_ok=True)
    for name, plot in {
        "trace": az.plot_trace,
        "pair": az.plot_pair,
        "ensemble": plot_ensemble,
    }.items():
        plot(idata)
        plt.savefig(OUTPUT / f"banana_{name}.png", bbox_inches="tight")
    print(f"Saved three plots in {OUTPUT}/")


if __name__ == "__main__":
    main()
