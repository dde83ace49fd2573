"""The README's picture: one posterior of thin curved ridges, under SSVN and under NUTS."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_ssvn import SSVN


def main():
    with pm.Model():
        x, y = pm.Normal("x", 0, 1), pm.Normal("y", 0, 2)
        pm.Normal("reading", pm.math.sin(y - x**2), 0.03, observed=0)
        runs = {
            "SSVN": pm.sample(step=SSVN(), chains=4, random_seed=1),
            "NUTS": pm.sample(nuts_sampler="pymc", chains=4, random_seed=1),
        }

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    grid = np.linspace(-3.4, 3.4, 200)
    for axes, (name, idata) in zip(panels, runs.items(), strict=True):
        for ridge in range(-5, 3):
            axes.plot(grid, grid**2 + np.pi * ridge, color="0.85", linewidth=0.8, zorder=0)
        for chain in zip(idata.posterior["x"], idata.posterior["y"], strict=True):
            axes.plot(*chain, ".", markersize=2.5, alpha=0.5)
        rhat = max(float(az.rhat(idata)[variable]) for variable in "xy")
        axes.set(title=f"{name}: R-hat {rhat:.2f}", xlabel="x", xlim=grid[[0, -1]], ylim=(-7, 7))
    panels[0].set_ylabel("y")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/ridges.png", dpi=100)


if __name__ == "__main__":
    main()
