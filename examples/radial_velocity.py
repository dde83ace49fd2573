"""Fit a planet's orbit to sparse radial velocities, with SSVN and with NUTS.

The star is seen on a few nights, months apart, so several periods fit. The data are simulated.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ssvn import SSVN

OUTPUT = Path("output")
NIGHTS = np.array([0.0, 3.1, 9.0, 17.2, 181.0, 186.9, 193.1, 204.0]) - 102
NOISE = 2.5  # m/s
PERIODS = (20.0, 45.0)  # days
TRUTH = {"period": 29.0, "amplitude": 14.0, "eccentricity": 0.15, "periastron": 1.0, "phase": 2.5}


def velocity(time, period, amplitude, eccentricity, periastron, phase, xp=pt):
    """A Keplerian orbit. `phase` is the mean longitude at time 0."""
    mean_anomaly = 2 * np.pi * time / period + phase - periastron
    anomaly = mean_anomaly + eccentricity * xp.sin(mean_anomaly)
    for _ in range(2):  # Newton's method on Kepler's equation, ample for an eccentricity below 0.5
        error = anomaly - eccentricity * xp.sin(anomaly) - mean_anomaly
        anomaly = anomaly - error / (1 - eccentricity * xp.cos(anomaly))
    root = xp.sqrt(1 - eccentricity**2)
    along = root * xp.cos(anomaly) * xp.cos(periastron) - xp.sin(anomaly) * xp.sin(periastron)
    return amplitude * root * along / (1 - eccentricity * xp.cos(anomaly))


def orbit_model(observed):
    with pm.Model() as model:
        orbit = velocity(
            NIGHTS,
            pm.Uniform("period", *PERIODS),
            pm.LogNormal("amplitude", np.log(10), 0.7),
            pm.Uniform("eccentricity", 0, 0.5),
            pm.VonMises("periastron", 0, 1e-6),  # uniform on the circle
            pm.VonMises("phase", 0, 1e-6),
        )
        pm.Normal("velocity", pm.Normal("offset", 0, 5) + orbit, NOISE, observed=observed)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    noise = np.random.default_rng(1).normal(0, NOISE, len(NIGHTS))
    with orbit_model(velocity(NIGHTS, **TRUTH, xp=np) + noise):
        options = {"draws": draws, "chains": 4, "random_seed": 1}
        runs = {
            "SSVN": pm.sample(step=SSVN(), **options),
            "NUTS": pm.sample(nuts_sampler="pymc", **options),
        }

    figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    for axes, (name, idata) in zip(panels, runs.items(), strict=True):
        print(f"\n{name}, {idata.sample_stats.attrs['sampling_time']:.1f} s")
        print(az.summary(idata, round_to=2)[["mean", "sd", "ess_bulk", "r_hat"]].to_string())
        for chain, periods in enumerate(idata.posterior["period"].values):
            axes.hist(
                periods, 125, range=PERIODS, density=True, histtype="step", label=f"chain {chain}"
            )
        axes.axvline(TRUTH["period"], color="black", linestyle="--", linewidth=1, label="truth")
        axes.set(title=name, xlabel="Period (days)")
    panels[0].set_ylabel("Density")
    panels[0].legend(fontsize="small")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "radial_velocity.png", dpi=90)


if __name__ == "__main__":
    main()
